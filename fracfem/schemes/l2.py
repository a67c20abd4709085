"""The L2 scheme."""

from collections.abc import Sequence
from dataclasses import dataclass

from fracfem.schemes.grids import Timeline
from fracfem.schemes.quadratic import QuadraticRule
from fracfem.schemes.rules import Rule, Scheme


@dataclass(frozen=True)
class L2(Scheme):
    """The L2 scheme: the exact derivative of u's piecewise quadratic interpolant in time.

    Its order is 3 − α on steps graded with (3 − α)/α, for nonlinear problems too. It takes any
    fixed grid, and orders up to 1. The first step is one of `L1`, as are the first four of a
    strong grading.

    Examples
    --------
    With α = 1/2, the solution of Dᵅu + u = 0 from u = 1 is exp(t) erfc(√t): 0.42758 at t = 1.

    >>> import fracfem, ufl
    >>> from dolfinx import fem, mesh
    >>> from mpi4py import MPI
    >>> V = fem.functionspace(mesh.create_unit_interval(MPI.COMM_WORLD, 4), ("Lagrange", 1))
    >>> u, v = fem.Function(V), ufl.TestFunction(V)
    >>> u.x.array[:] = 1
    >>> problem = fracfem.Problem((fracfem.Caputo(u, 0.5) + u) * v * ufl.dx, u)
    >>> scheme = fracfem.L2()
    >>> run = fracfem.solve(problem, fracfem.Graded(1.0, 100, scheme.grading(0.5)), scheme)
    >>> print(f"{u.x.array[0]:.4f}")
    0.4276
    """

    name = "l2"

    def order(self, alpha: float) -> float:
        return 3 - alpha

    def grading(self, alpha: float) -> float:
        return (3 - alpha) / alpha

    def rule(self, timeline: Timeline, orders: Sequence[float]) -> Rule:
        # The first steps of a strong grading differ so much that L1 is the more accurate there.
        graded = timeline.steps > 4 and timeline.size(2) > 4 * timeline.size(1)
        return QuadraticRule(timeline, 1.0, linear_steps=4 if graded else 1)
