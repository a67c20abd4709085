"""The march through time."""

import os
from collections.abc import Callable
from typing import Literal, TypedDict, Unpack

from fracfem.errors import InputError
from fracfem.schemes.grids import Automatic, Grid
from fracfem.schemes.l1 import L1
from fracfem.schemes.polynomial.rule import Polynomials
from fracfem.schemes.rules import Scheme
from fracfem.solvers.linear.options import PetscOptions
from fracfem.stepping.control.automatic.course import Course
from fracfem.stepping.control.automatic.tolerances import COARSEST_SOLVE, kernel_tolerance
from fracfem.stepping.iterator import Run
from fracfem.stepping.posing.problem import Problem
from fracfem.stepping.settings import DEFAULT_TOLERANCE, Settings


class MarchOptions(TypedDict, total=False):
    """The keywords of `march`."""

    history: Literal["compressed", "direct"]
    history_tolerance: float | None
    tolerance: float | None
    petsc_options: PetscOptions | None
    resume: str | os.PathLike | None
    plain: bool
    update: Callable[[float], object] | None


def march(
    problem: Problem,
    grid: Grid,
    scheme: Scheme | None = None,
    *,
    history: Literal["compressed", "direct"] = "compressed",
    history_tolerance: float | None = None,
    tolerance: float | None = None,
    petsc_options: PetscOptions | None = None,
    resume: str | os.PathLike | None = None,
    plain: bool = False,
    update: Callable[[float], object] | None = None,
) -> Run:
    """Check and compile a problem, and return an iterator that takes its steps one at a time.

    The run starts at t = 0 from what u holds. After each step u holds the solution, and the loop
    may measure it, change coefficients or save the run. Under MPI, every rank makes the same calls.

    Parameters
    ----------
    problem : Problem
        The weak form, its unknown and its boundary conditions.
    grid : Automatic, Uniform, Graded, Adaptive or list of float
        The times. Those in a list increase, and need not include 0.
    scheme : Scheme, default L1()
        How the derivatives are discretised, such as `L2()` or `BDF(3)`. `Automatic` takes none.
    history : "compressed" or "direct", default "compressed"
        A few dozen vectors hold a compressed past. A direct one is exact, and has one a step.
    history_tolerance : float, default 1e-8
        The relative error of the compressed kernel, from about 1e-13 to 0.1. Its default, and
        that of `tolerance`, follows the accuracy of `Automatic` steps.
    tolerance : float, default 1e-8
        The accuracy of each step's solve. A step is accepted only when every row of its true
        residual is below what that row's time derivative would give if its own field or component
        moved by `tolerance` times its size (or its spread over the run, if less), plus rounding.
    petsc_options : dict, optional
        Options for PETSc's solvers, which win over the automatic choice.
    resume : path, optional
        A checkpoint that `Run.save` wrote for the same problem, grid and scheme. It sets u.
    plain : bool, default False
        Whether to solve the same equations by PETSc's SNES, with no shortcut, as a check.
    update : function, optional
        `update(t)` sets the form's and the conditions' `Function`s and `Constant`s to their values
        at time t, before the equations are formed there. It may be called for a time twice, or
        out of order. Its changes count as smooth, and what it raises is raised on every rank.
        If other ranks still wait inside it ten seconds later, the job is aborted. It sees u as it
        was before the step, and may change neither u nor a coefficient under a time derivative.

    Returns
    -------
    Run
        An iterator of `Step`s. Use it in a `with` block if you may leave the loop early.

    Raises
    ------
    InputError
        If the problem, an option, the checkpoint, or the pairing of scheme and grid is refused.
    RunError
        If a form cannot be built or, from the loop, if a step fails.

    Examples
    --------
    With α = 1/2, the solution of Dᵅu + u = 0 from u = 1 is exp(t) erfc(√t).

    >>> import fracfem, ufl
    >>> from dolfinx import fem, mesh
    >>> from mpi4py import MPI
    >>> V = fem.functionspace(mesh.create_unit_interval(MPI.COMM_WORLD, 4), ("Lagrange", 1))
    >>> u, v = fem.Function(V), ufl.TestFunction(V)
    >>> u.x.array[:] = 1
    >>> problem = fracfem.Problem((fracfem.Caputo(u, 0.5) + u) * v * ufl.dx, u)
    >>> for step in fracfem.march(problem, fracfem.Uniform(2.0, 80), fracfem.BDF(3)):
    ...     if step.index % 40 == 0:
    ...         print(f"u({step.t}) = {u.x.array[0]:.3f}")
    u(1.0) = 0.428
    u(2.0) = 0.336
    """
    if not isinstance(problem, Problem):
        raise InputError(
            f"Give a `fracfem.Problem(F, u, bcs)`, and not a {type(problem).__name__}."
        )
    chosen = grid.chosen_for if isinstance(grid, Course) else grid
    defaults = DEFAULT_TOLERANCE, DEFAULT_TOLERANCE
    if isinstance(chosen, Automatic):
        if scheme not in (None, Polynomials()):
            raise InputError(
                "`Automatic` steps choose their own order, and take no `scheme`. Leave it out, or "
                "give a grid of fixed steps."
            )
        scheme, defaults = Polynomials(), (kernel_tolerance(chosen.accuracy), COARSEST_SOLVE)
    elif scheme is None:
        scheme = L1()
    if history_tolerance is None:
        history_tolerance = DEFAULT_TOLERANCE if history == "direct" else defaults[0]
    settings = Settings(
        history=history,
        history_tolerance=history_tolerance,
        tolerance=defaults[1] if tolerance is None else tolerance,
        follows_accuracy=tolerance is None,
        petsc_options=petsc_options,
        plain=plain,
    )
    return Run(problem, grid, scheme, settings, resume, update)


def solve(
    problem: Problem, grid: Grid, scheme: Scheme | None = None, **options: Unpack[MarchOptions]
) -> Run:
    """Take all the steps of a problem, and leave its solution at the end time in u.

    Parameters
    ----------
    problem : Problem
        The weak form, its unknown and its boundary conditions.
    grid : Automatic, Uniform, Graded, Adaptive or list of float
        The times. Those in a list increase, and need not include 0.
    scheme : Scheme, default L1()
        How the derivatives are discretised, such as `L2()` or `BDF(3)`. `Automatic` takes none.
    **options
        Those of `march`: `history`, `history_tolerance`, `tolerance`, `petsc_options`, `resume`,
        `plain` and `update`.

    Returns
    -------
    Run
        The finished run, with its counts and timings.

    Raises
    ------
    InputError
        If `march` refuses the problem or an option.
    RunError
        If a step fails. u is then left at the last good one.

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
    >>> run = fracfem.solve(problem, fracfem.Graded(end=1.0, steps=500, exponent=3))
    >>> print(f"{u.x.array[0]:.4f}")
    0.4276
    """
    with march(problem, grid, scheme, **options) as run:
        for _ in run:
            pass
    return run
