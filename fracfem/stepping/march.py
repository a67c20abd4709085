"""The march through time."""

import os
from typing import Literal, TypedDict, Unpack

from fracfem.errors import InputError
from fracfem.schemes.grids import Grid
from fracfem.schemes.l1 import L1
from fracfem.schemes.rules import Scheme
from fracfem.solvers.linear.options import PetscOptions
from fracfem.stepping.iterator import Run
from fracfem.stepping.posing.problem import Problem
from fracfem.stepping.settings import DEFAULT_TOLERANCE, Settings

DEFAULT_SCHEME = L1()


class MarchOptions(TypedDict, total=False):
    """The keywords of `march`."""

    history: Literal["compressed", "direct"]
    history_tolerance: float
    tolerance: float
    petsc_options: PetscOptions | None
    resume: str | os.PathLike | None
    plain: bool


def march(
    problem: Problem,
    grid: Grid,
    scheme: Scheme = DEFAULT_SCHEME,
    *,
    history: Literal["compressed", "direct"] = "compressed",
    history_tolerance: float = DEFAULT_TOLERANCE,
    tolerance: float = DEFAULT_TOLERANCE,
    petsc_options: PetscOptions | None = None,
    resume: str | os.PathLike | None = None,
    plain: bool = False,
) -> Run:
    """Check and compile the problem, and return its steps. After each, u holds the solution.

    `grid` is `Uniform`, `Graded`, `Adaptive` or a list of times. `history_tolerance` bounds the
    relative error of the compressed kernel, and `tolerance` the estimated error of each step's
    solve, relative to the size of u. `petsc_options` win over the automatic choice of linear
    solver. `resume` names a checkpoint that `Run.save` wrote for the same problem. `plain` solves
    the same equations by PETSc's SNES, with no shortcut.
    """
    if not isinstance(problem, Problem):
        raise InputError(
            f"Give a `fracfem.Problem(F, u, bcs)`, and not a {type(problem).__name__}."
        )
    settings = Settings(
        history=history,
        history_tolerance=history_tolerance,
        tolerance=tolerance,
        petsc_options=petsc_options,
        plain=plain,
    )
    return Run(problem, grid, scheme, settings, resume)


def solve(
    problem: Problem, grid: Grid, scheme: Scheme = DEFAULT_SCHEME, **options: Unpack[MarchOptions]
) -> Run:
    """Take all the steps of `march`, whose options it has, and leave u at the end time."""
    with march(problem, grid, scheme, **options) as run:
        for _ in run:
            pass
    return run
