"""The errors of one level of a study: against an exact solution, a reference or a finer run."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from fracfem.assembly.norms import Exact, NodalError, gradient_norm, l2_norm
from fracfem.cases.building.builder import Setup, build
from fracfem.cases.case import Case
from fracfem.cases.measures.instruments import Instruments
from fracfem.cases.measures.track import Track
from fracfem.errors import InputError
from fracfem.geometry.transfer import Transfer
from fracfem.parallel import largest
from fracfem.schemes.grids import SAME_TIME, Automatic, Grid, Timeline, Uniform
from fracfem.stepping.control.automatic.course import course_of
from fracfem.stepping.iterator import Step

# Each level of a study in time divides an accuracy by this.
FINER = 10


class Errors(NamedTuple):
    steps: int
    l2: float
    max: float
    max_all_times: float | None
    h1: float
    measures: dict[str, float]  # no errors, but their values at the end


def refined(case: Case, *, time: int = 0, space: int = 0) -> Case:
    """Return the case with its steps and its cells doubled so many times.

    In place of more steps, an accuracy is divided by FINER each time.
    """
    if case.time.accuracy is not None:
        case = replace(case, time=replace(case.time, accuracy=case.time.accuracy / FINER**time))
    if case.time.steps is not None:
        case = replace(case, time=replace(case.time, steps=case.time.steps * 2**time))
    return replace(case, mesh=replace(case.mesh, refine=case.mesh.refine + space))


def against_exact(setup: Setup, exact: Exact) -> Errors:
    """Run a level, and measure it against the exact solution."""
    u, comm = setup.problem.u, setup.domain.mesh.comm
    error_at = NodalError(u.function_space, exact)
    nodal = worst = 0.0
    measures: dict[str, float] = {}
    for step in _steps(setup, measures=measures):
        nodal = error_at(u.x.array, step.t)
        worst = np.maximum(worst, nodal)
    l2 = l2_norm(u.function_space, u.x.array, exact, step.t, setup.symmetry)
    h1 = gradient_norm(u.function_space, u.x.array, setup.exact_gradient, step.t, setup.symmetry)
    return Errors(step.index, l2, largest(comm, nodal), largest(comm, worst), h1, measures)


def against_reference(setup: Setup, reference: Setup) -> Errors:
    """Run a level, and measure it at the end against a run that is done."""
    measures: dict[str, float] = {}
    steps = sum(1 for _ in _steps(setup, measures=measures))
    u, accurate = setup.problem.u, reference.problem.u
    gap = u.x.array - Transfer(accurate.function_space, u.function_space)(accurate.x.array)
    nodal = largest(setup.domain.mesh.comm, np.abs(gap).max(initial=0.0))
    l2, h1 = (
        norm(u.function_space, gap, weight=setup.symmetry) for norm in (l2_norm, gradient_norm)
    )
    return Errors(steps, l2, nodal, None, h1, measures)


def against_finer(case: Case, setup: Setup, *, time: bool, space: bool) -> Errors:
    """Measure a level against a finer run. They go in lockstep, so neither's past is stored."""
    comm = setup.domain.mesh.comm
    finer = build(refined(case, time=int(time and not case.time.steps), space=int(space)), comm)
    grid, fine_grid = _paired_grids(case, setup, finer, time=time)
    u, fine = setup.problem.u, finer.problem.u
    sample = Transfer(fine.function_space, u.function_space)
    fine_steps, reached, worst = _steps(finer, fine_grid), 0.0, 0.0
    measures: dict[str, float] = {}
    # Automatic steps of two accuracies are compared only at the times that are asked for.
    shared = {*grid.landings, grid.end} if isinstance(grid, Automatic) else None
    for step in _steps(setup, grid, measures):
        if shared is not None and step.t not in shared:
            continue
        while reached < step.t * (1 - (SAME_TIME if case.time.steps else 0)):
            reached = next(fine_steps).t
        gap = u.x.array - sample(fine.x.array)
        nodal = np.abs(gap).max(initial=0.0)
        worst = max(worst, nodal)
    next(fine_steps, None)  # lets it close
    l2 = l2_norm(u.function_space, gap, weight=setup.symmetry)
    if space:
        # Between the coarse nodes lies most of the gradient's error, which only the fine mesh sees.
        gap = Transfer(u.function_space, fine.function_space)(u.x.array) - fine.x.array
    h1 = gradient_norm((fine if space else u).function_space, gap, weight=setup.symmetry)
    return Errors(step.index, l2, largest(comm, nodal), largest(comm, worst), h1, measures)


def _paired_grids(case: Case, setup: Setup, finer: Setup, *, time: bool) -> tuple[Grid, Grid]:
    """Return the steps of a level and of its finer run, which differ only in a `time` study."""
    if case.time.steps is not None:
        return setup.grid, bisected(setup.grid) if time else setup.grid
    if time:
        return setup.grid, finer.grid
    # A first run chooses them. Automatic ones must be stable on the finer mesh.
    if case.time.accuracy is None:
        times = [0.0, *(step.t for step in _steps(setup))]
        return times, times
    with finer.march() as run:
        for _ in run:
            pass
        return course_of(run), course_of(run)


def bisected(grid: Grid) -> Grid:
    """Cut every step in two. A graded grid of twice the steps is not that, and has other errors."""
    times = Timeline(grid).times
    sizes = np.diff(times)
    if np.ptp(sizes) <= 1e-12 * times[-1]:
        return Uniform(float(times[-1]), 2 * len(sizes))
    return np.insert(times, np.arange(1, len(times)), times[:-1] + sizes / 2)


def solve_reference(case: Case, steps: int, order: float, comm: MPI.Comm) -> tuple[Setup, str]:
    """Run the most accurate scheme that the equation takes. `order` is that of the case's own."""
    own = replace(case.time, steps=steps, accuracy=None, scheme=case.time.scheme or "l1")
    plain = replace(own, nonlinearity="implicit", theta=None, corrections=None, start_substeps=None)
    # At the end time, a grading of 3 is enough for the full order of either scheme.
    choices = [replace(plain, scheme="l2", grading=3.0), replace(plain, scheme="l1", grading=None)]
    for time in choices if order < 3 or case.time.accuracy else ():
        with suppress(InputError):
            return _solved(replace(case, time=time), comm)
    return _solved(replace(case, time=own), comm)


def _solved(case: Case, comm: MPI.Comm) -> tuple[Setup, str]:
    setup = build(case, comm)
    for _ in _steps(setup):
        pass
    return setup, setup.scheme.name


def _steps(
    setup: Setup, grid: Grid | None = None, measures: dict[str, float] | None = None
) -> Iterator[Step]:
    """Yield the steps of a run. If `measures` is given, put the case's last ones into it."""
    wanted = setup.setting.case.measures
    with setup.march(grid) as run:
        if measures is None or not wanted.named:
            yield from run
            return
        track = Track(setup, Instruments(wanted, setup), run, ())
        track.advance()
        for step in run:
            track.advance()
            yield step
        measures.update(zip(wanted.named, track.results, strict=True))
