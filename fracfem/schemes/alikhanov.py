"""Alikhanov's L2-1σ scheme."""

from collections.abc import Sequence
from dataclasses import dataclass

from fracfem.schemes.grids import Timeline
from fracfem.schemes.quadratic import QuadraticRule
from fracfem.schemes.rules import Rule, Scheme


@dataclass(frozen=True)
class Alikhanov(Scheme):
    """Alikhanov's L2-1σ scheme, of order 2 on steps graded with the exponent 2/α.

    It imposes the equation at the fraction σ = 1 − α/2 of each step, with the exact derivative of
    a piecewise quadratic interpolant of u. It takes any fixed grid, and orders up to 1.

    At that σ the newest interval's curvature has no weight. With several orders it has, and is
    kept; σ then follows the smallest order, which damps the most.

    References
    ----------
    Alikhanov, "A new difference scheme for the time fractional diffusion equation".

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
    >>> scheme = fracfem.Alikhanov()
    >>> run = fracfem.solve(problem, fracfem.Graded(1.0, 200, scheme.grading(0.5)), scheme)
    >>> print(f"{u.x.array[0]:.4f}")
    0.4276
    """

    name = "alikhanov"

    def order(self, alpha: float) -> float:
        return 2.0

    def grading(self, alpha: float) -> float:
        return 2 / alpha

    def rule(self, timeline: Timeline, orders: Sequence[float]) -> Rule:
        return QuadraticRule(timeline, 1 - min(orders) / 2, linear_steps=1)
