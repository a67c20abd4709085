"""The march through time."""

import os
import weakref
from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import dataclass, field
from functools import partial
from typing import Any, Literal, Self

import numpy as np

from fracfem.assembly.clock import MeshWatch, Watch
from fracfem.errors import InputError, RunError
from fracfem.parallel import max_norm
from fracfem.schemes.checks import require_positive
from fracfem.schemes.grids import Adaptive, Grid, Timeline
from fracfem.schemes.l1 import L1
from fracfem.schemes.rules import Scheme
from fracfem.solvers.failures import StepFailure
from fracfem.solvers.linear.options import PetscOptions
from fracfem.stepping.algebraic import algebraic_fields
from fracfem.stepping.control.adaptive import Controller
from fracfem.stepping.equation import Equation
from fracfem.stepping.histories import Memory
from fracfem.stepping.pairing import rule_for
from fracfem.stepping.problem import Problem
from fracfem.stepping.restart import Checkpoints
from fracfem.stepping.start.initial_data import check_initial, initial_rate
from fracfem.stepping.stepper import Stepper
from fracfem.stepping.wholeness import Wholeness
from fracfem.threads import SingleThread

# What is assumed of adaptive steps: the largest ratio of a time to the step that ends there.
ADAPTIVE_SPAN = 1e8


@dataclass(frozen=True)
class Step:
    """The step with this `index`, counted from 1, has ended at `t`."""

    index: int
    t: float
    size: float
    # The nonlinear iterations that it took, those of rejected tries included.
    iterations: int = field(default=0, compare=False)


class Run:
    """What `march` returns: an iterator of steps, which can be left, saved and taken up again."""

    def __init__(
        self,
        problem: Problem,
        grid: Grid,
        scheme: Scheme,
        history_tolerance: float | None,
        tolerance: float,
        petsc_options: PetscOptions | None,
        resume: str | os.PathLike | None,
        plain: bool = False,
    ) -> None:
        self._resources, self._closed = ExitStack(), False
        self._stepper: Stepper | None = None
        self._has_options = bool(petsc_options)
        self.notes: dict[str, Any] = {}
        timeline = self._timeline = Timeline(grid)
        span = (
            (timeline.times[1:] / np.diff(timeline.times)).max()
            if timeline.fixed
            else ADAPTIVE_SPAN
        )
        with ExitStack() as resources:
            resources.callback(weakref.finalize(self, SingleThread().release))
            equation = self._equation = Equation(
                problem, span, history_tolerance or 1e-13, resources
            )
            rule = rule_for(scheme, timeline, [part.reading for part in equation.derivatives])
            self._rate = initial_rate(equation)
            self._memory = Memory(equation.derivatives, rule, history_tolerance)
            self._memory.check_room(equation.numbering)
            check_initial(equation)
            equation.compile(rule, petsc_options, plain=plain)
            self._algebraic = algebraic_fields(equation, rule)
            self._watching = bool(Watch.among(equation.coefficients))
            self._mesh = MeshWatch(equation.space.mesh)
            self._wholeness = Wholeness(equation.numbering.comm)
            self._controller = None
            if isinstance(grid, Adaptive):
                self._controller = Controller(equation, self._memory, grid, petsc_options)
            self._tolerance = tolerance
            self._checkpoints = Checkpoints(equation, self._memory, grid, scheme, self._controller)
            if resume is not None:
                self.notes = self._checkpoints.load(resume, self._started())
            equation.clock.set(self.t)
            self._resources = resources.pop_all()

    @property
    def index(self) -> int:
        """The steps taken since t = 0."""
        return self._stepper.index if self._stepper else 0

    @property
    def t(self) -> float:
        return float(self._timeline.times[self.index])

    @property
    def finished(self) -> bool:
        return self.t == self._timeline.end

    @property
    def rejected(self) -> int:
        """The adaptive steps that were tried and not kept."""
        return self._controller.rejected if self._controller else 0

    @property
    def history_vectors(self) -> int:
        """The most solution-sized vectors that the history has held at once."""
        return self._memory.vectors

    @property
    def iterations(self) -> dict[str, int]:
        """The `nonlinear` and `linear` iterations so far, and the linear solver's `setups`."""
        return self._equation.iterations

    @property
    def seconds(self) -> dict[str, float]:
        """The time spent on assembly, on solves and on the history."""
        return self._equation.timers.seconds()

    def __iter__(self) -> Self:
        return self

    def __next__(self) -> Step:
        if self.finished:
            self.close()
            raise StopIteration
        if self._closed:
            raise InputError(
                "This run has been closed. Resume it from a checkpoint, or start anew."
            )
        self._wholeness.require()
        self._mesh.check()
        with np.errstate(all="ignore"):  # what is not finite is caught, on all ranks alike
            with self._wholeness.changing():
                changed = self._take_changes()
                if self.index == 0:  # the user may have set other initial data since
                    self._stepper = None
                stepper = self._started()
                changed = stepper.prepare(changed)
            iterations = self._equation.newton.algebra.iterations
            self._wholeness.attempt(partial(self._step, stepper, changed), self._undo)
        iterations = self._equation.newton.algebra.iterations - iterations
        return Step(stepper.index, self.t, self._timeline.size(stepper.index), iterations)

    def save(self, path: str | os.PathLike, notes: dict[str, Any] | None = None) -> None:
        """Write a checkpoint for `march(..., resume=path)`, which gives back the JSON `notes`."""
        self._wholeness.require()
        self._mesh.check()
        with self._wholeness.changing():
            header = self._checkpoints.header(self._started(), notes or {})
        self._checkpoints.save(path, self._started(), header)

    def close(self) -> None:
        """Free the solver. This happens by itself after the last step. Collective."""
        self._closed = True
        self._resources.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _started(self) -> Stepper:
        if self._stepper is None:
            with np.errstate(all="ignore"):
                self._stepper = Stepper(
                    self._equation, self._memory, self._tolerance, self._rate, self._algebraic
                )
        return self._stepper

    def _take_changes(self) -> bool:
        """Take up the coefficients and orders that the user has changed. True if there are any."""
        if not self._watching:
            return False
        system = self._equation.system
        with self._equation.timers.assembly:
            new_order = self._memory.take_changes()
            system.revision += new_order
            return system.take_changes() or new_order

    def _step(self, stepper: Stepper, changed: bool) -> None:
        try:
            if self._controller is None:
                stepper.attempt()
            else:
                self._controller.advance(stepper, changed)
        except StepFailure as failure:
            stepper.undo()
            raise self._failure(failure) from None
        stepper.accept()

    def _undo(self) -> bool:
        """Go back to the last whole step, if that is possible."""
        if self._equation.borrowed:
            return False
        self._started().undo()
        self._memory.replan()
        self._equation.forget_jacobians()
        if self._controller:
            self._controller.estimator.recover()
        return True

    def _failure(self, cause: StepFailure) -> RunError:
        comm, target = self._equation.numbering.comm, self._timeline.times[self.index + 1]
        size = max_norm(comm, self._equation.u)
        with np.errstate(all="ignore"):
            boundary = self._equation.constraints.values(target)
        self._equation.clock.set(self.t)
        if not all(comm.allgather(bool(np.isfinite(boundary).all()))):
            return RunError(
                f"A Dirichlet value is not finite at t = {target:.6g}. Check its formula."
            )
        cure = cause.cure or (
            f"The largest |u| before it was {size:.3g}. If the solution blows up, end the run "
            "earlier. Otherwise take more steps, and check that the data are finite there."
        )
        if self._has_options:
            cure += " The PETSc options may be at fault: try without them."
        return RunError(f"The step from t = {self.t:.6g} to {target:.6g} failed: {cause}. {cure}")


def march(
    problem: Problem,
    grid: Grid,
    scheme: Scheme = L1(),  # noqa: B008 (it is frozen)
    *,
    history: Literal["compressed", "direct"] = "compressed",
    history_tolerance: float = 1e-8,
    tolerance: float = 1e-8,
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
    if history not in ("compressed", "direct"):
        raise InputError(f'`history` must be "compressed" or "direct", but is {history!r}.')
    require_positive("history_tolerance", history_tolerance)
    require_positive("tolerance", tolerance)
    if tolerance >= 1:
        raise InputError(
            f"The solver's `tolerance` is relative, so it must be below 1, not {tolerance}."
        )
    if history == "direct" and history_tolerance != 1e-8:
        raise InputError("A direct history is exact, and has no `history_tolerance`. Leave it out.")
    if petsc_options is not None and not isinstance(petsc_options, Mapping):
        raise InputError('`petsc_options` must be a dictionary, such as {"pc_type": "gamg"}.')
    if not isinstance(plain, bool | np.bool_):
        raise InputError(f"`plain` must be True or False, but is {plain!r}.")
    compression = float(history_tolerance) if history == "compressed" else None
    return Run(
        problem, grid, scheme, compression, float(tolerance), petsc_options, resume, bool(plain)
    )


def solve(problem: Problem, grid: Grid, scheme: Scheme = L1(), **options: Any) -> Run:  # noqa: B008
    """Take all the steps of `march`, whose options it has, and leave u at the end time."""
    with march(problem, grid, scheme, **options) as run:
        for _ in run:
            pass
    return run
