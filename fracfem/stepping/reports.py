"""What a run tells of a step: its record if it was taken, and the cause if it failed."""

from dataclasses import dataclass, field

import numpy as np

from fracfem.errors import RunError
from fracfem.parallel import max_norm
from fracfem.solvers.failures import StepFailure
from fracfem.stepping.posing.equation import Equation
from fracfem.stepping.settings import Settings


@dataclass(frozen=True)
class Step:
    """The record of one step, which a `Run` yields when u holds the solution at its end.

    Attributes
    ----------
    index : int
        The number n of the step, counted from 1.
    t : float
        The time t_n at its end.
    size : float
        Its length, t_n − t_(n−1).
    iterations : int
        The nonlinear iterations that it took, those of rejected tries included.

    Examples
    --------
    >>> import fracfem, ufl
    >>> from dolfinx import fem, mesh
    >>> from mpi4py import MPI
    >>> V = fem.functionspace(mesh.create_unit_interval(MPI.COMM_WORLD, 4), ("Lagrange", 1))
    >>> u, v = fem.Function(V), ufl.TestFunction(V)
    >>> u.x.array[:] = 1
    >>> problem = fracfem.Problem((fracfem.Caputo(u, 0.5) + u) * v * ufl.dx, u)
    >>> [(step.index, step.t, step.size) for step in fracfem.march(problem, [0.25, 1.0])]
    [(1, 0.25, 0.25), (2, 1.0, 0.75)]
    """

    index: int
    t: float
    size: float
    iterations: int = field(default=0, compare=False)


def explained(
    cause: StepFailure, equation: Equation, settings: Settings, start: float, target: float
) -> RunError:
    """Return the error for a failed step, with its times, its cause and a cure."""
    size = max_norm(equation.comm, equation.u)
    boundary = equation.boundary_values(target)
    equation.clock.set(start)
    if equation.numbering.anywhere(~np.isfinite(boundary)):
        return RunError(f"A Dirichlet value is not finite at t = {target:.6g}. Check its formula.")
    cure = cause.cure or (
        f"The largest |u| before it was {size:.3g}. If the solution blows up, end the run "
        "earlier. Otherwise take more steps, and check that the data are finite there."
    )
    if settings.petsc_options:
        cure += " The PETSc options may be at fault: try without them."
    return RunError(f"The step from t = {start:.6g} to {target:.6g} failed: {cause}. {cure}")
