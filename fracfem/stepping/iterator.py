"""A run in progress: the iterator of steps that `march` returns."""

import os
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial, wraps
from typing import Any, Concatenate, Self

import numpy as np

from fracfem.assembly.clock import Clock
from fracfem.assembly.updating import Update, UpdateFailure
from fracfem.assembly.watching import MeshWatch, Watch
from fracfem.errors import InputError
from fracfem.schemes.grids import Grid, Timeline
from fracfem.schemes.rules import Scheme
from fracfem.solvers.failures import StepFailure
from fracfem.stepping.control.registry import control_for
from fracfem.stepping.histories import Histories
from fracfem.stepping.pairing import rule_for
from fracfem.stepping.posing.algebraic import algebraic_fields
from fracfem.stepping.posing.equation import Equation
from fracfem.stepping.posing.problem import Problem
from fracfem.stepping.reports import Step, explained
from fracfem.stepping.restarts.saving import Checkpoints, shares_rules
from fracfem.stepping.restarts.wholeness import Wholeness
from fracfem.stepping.settings import Settings
from fracfem.stepping.start.initial_data import check_initial, initial_rate
from fracfem.stepping.stepper import Stepper
from fracfem.storage.checkpoints.vectors import verify
from fracfem.threads import ThreadLimit

# Where the steps are not known, `update` is first called for this share of the end time.
EARLY = 1e-6


def _computing[**P, T](
    method: Callable[Concatenate["Run", P], T],
) -> Callable[Concatenate["Run", P], T]:
    """Make a method limit the threads while it runs, and raise what the user's `update` raised."""

    @wraps(method)
    def limited(run: "Run", /, *arguments: P.args, **keywords: P.kwargs) -> T:
        try:
            run._threads.hold()
            return method(run, *arguments, **keywords)
        except UpdateFailure as failure:
            error = failure.error
        finally:
            run._threads.release()
        raise error

    return limited


class Run:
    """An iterator of `Step`s, which can be left, saved and taken up again. `march` makes it.

    It frees its solver after the last step, at the end of a `with` block, or on `close`.

    Attributes
    ----------
    index : int
        The steps taken since t = 0.
    t : float
        The time reached.
    finished : bool
        Whether that is the end time.
    rejected : int
        The chosen steps that were tried and not kept.
    estimated_error : float or None
        With `Automatic` steps, the largest error in time at the times asked for so far, as a share
        of the spread of u.
    history_vectors : int
        The most solution-sized vectors that the history has held at once.
    iterations : dict
        The `nonlinear` and `linear` iterations so far, and the linear solver's `setups`.
    seconds : dict
        The time spent on `assembly`, `solves` and `history`.
    notes : dict
        Those of the checkpoint that the run resumed from.

    Raises
    ------
    RunError
        If a step fails. u is left at the last good one, and `save` still works.
    InputError
        If a step is asked of a closed run, or after a change that cannot be followed.

    Examples
    --------
    >>> import fracfem, ufl
    >>> from dolfinx import fem, mesh
    >>> from mpi4py import MPI
    >>> V = fem.functionspace(mesh.create_unit_interval(MPI.COMM_WORLD, 4), ("Lagrange", 1))
    >>> u, v = fem.Function(V), ufl.TestFunction(V)
    >>> u.x.array[:] = 1
    >>> problem = fracfem.Problem((fracfem.Caputo(u, 0.5) + u) * v * ufl.dx, u)
    >>> with fracfem.march(problem, fracfem.Uniform(1.0, 4)) as run:
    ...     step = next(run)
    >>> run
    <fracfem run, closed: step 1 of 4, t = 0.25 of 1, l1, 5 unknowns>
    """

    def __init__(
        self,
        problem: Problem,
        grid: Grid,
        scheme: Scheme,
        settings: Settings,
        resume: str | os.PathLike | None,
        update: Callable[[float], object] | None = None,
    ) -> None:
        self._settings, self._scheme = settings, scheme
        self._timeline = Timeline(grid)
        self._closed = False
        self._stepper: Stepper | None = None
        self.notes: dict[str, Any] = {}
        self._threads = ThreadLimit()
        self._update: Update | None = None
        # Whether the user has changed the problem since the last step began.
        self._changed = False
        self._set_up(problem, grid, resume, update)

    @_computing
    def _set_up(
        self,
        problem: Problem,
        grid: Grid,
        resume: str | os.PathLike | None,
        update: Callable[[float], object] | None,
    ) -> None:
        settings, scheme, timeline = self._settings, self._scheme, self._timeline
        with ExitStack() as resources:
            if resume is not None:
                resume = verify(problem._unknowns[0].function_space.mesh.comm, resume)
            if update is not None:
                first = timeline.times[1] if timeline.fixed else EARLY * timeline.end
                Clock(problem.t).set(first)  # the function may evaluate an expression in t
                self._update = Update(update, problem._unknowns, self._threads, first)
            equation = self._equation = Equation(
                problem, settings, self._timeline.span, resources, shared_rules=shares_rules(resume)
            )
            if self._update is not None:
                equation.clock.update = self._update
                self._update.keep_steady(equation.rewritten.remembered)
            rule = rule_for(scheme, grid, timeline, [part.reading for part in equation.derivatives])
            self._rate = initial_rate(equation)
            histories = self._histories = Histories(
                equation.derivatives, rule, settings.compression
            )
            histories.check_room(equation.layout)
            check_initial(equation)
            equation.compile(rule)
            self._algebraic = algebraic_fields(equation, rule)
            self._watching = bool(Watch.among(equation.coefficients))
            self._mesh = MeshWatch(*equation.unknowns.meshes)
            self._wholeness = Wholeness(equation.comm)
            self._control = control_for(grid)(equation, histories, grid, settings)
            self._checkpoints = Checkpoints(
                equation, histories, scheme, self._control, self._algebraic
            )
            if resume is not None:
                self.notes = self._checkpoints.load(resume, self._started())
            equation.clock.set(self.t)
            self._resources = resources.pop_all()

    @_computing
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
        before = self._equation.iterations["nonlinear"]
        if self._update is not None:
            self._update.begin()
        with np.errstate(all="ignore"):  # what is not finite is caught, on all ranks alike
            with self._wholeness.changing():
                self._take_changes()
                if self.index == 0:  # the user may have set other initial data since
                    self._stepper = None
                stepper = self._started()
                changed, self._changed = self._control.prepare(stepper, self._changed), False
            self._wholeness.attempt(partial(self._step, stepper, changed), self._undo)
        if self.finished:
            self._control.finish()
        iterations = self._equation.iterations["nonlinear"] - before
        return Step(stepper.index, self.t, self._timeline.size(stepper.index), iterations)

    def __iter__(self) -> Self:
        return self

    def __repr__(self) -> str:
        state = "finished" if self.finished else "closed" if self._closed else "open"
        steps = f" of {self._timeline.steps:,}" if self._timeline.fixed else ""
        return (
            f"<fracfem run, {state}: step {self.index:,}{steps}, t = {self.t:.6g} of "
            f"{self._timeline.end:.6g}, {self._scheme.name}, "
            f"{self._equation.layout.total:,} unknowns>"
        )

    @property
    def index(self) -> int:
        """The steps taken since t = 0."""
        return self._stepper.index if self._stepper else 0

    @property
    def t(self) -> float:
        """The time reached."""
        return float(self._timeline.times[self.index])

    @property
    def finished(self) -> bool:
        """Whether the end time has been reached."""
        return self.t == self._timeline.end

    @property
    def rejected(self) -> int:
        """The chosen steps that were tried and not kept."""
        return self._control.rejected

    @property
    def history_vectors(self) -> int:
        """The most solution-sized vectors that the history has held at once."""
        return self._histories.vectors + self._control.count_of_vectors

    @property
    def estimated_error(self) -> float | None:
        """The estimate of `Automatic` steps for their error, as a share of the spread of u."""
        return self._control.estimated_error

    @property
    def iterations(self) -> dict[str, int]:
        """The `nonlinear` and `linear` iterations so far, and the linear solver's `setups`."""
        return self._equation.iterations

    @property
    def seconds(self) -> dict[str, float]:
        """The time spent on assembly, on solves and on the history."""
        return self._equation.timers.seconds()

    @_computing
    def save(self, path: str | os.PathLike, notes: dict[str, Any] | None = None) -> None:
        """Write a checkpoint, from which `march(..., resume=path)` goes on. Collective.

        It holds u and its past, but not the coefficients of the form.

        Parameters
        ----------
        path : path
            The file to write.
        notes : dict, optional
            Anything that JSON can hold. The resumed run has it as `notes`.

        Raises
        ------
        RunError
            If the file cannot be written, or the run was interrupted in the middle of a step.
        InputError
            If the mesh has moved.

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
        >>> grid = fracfem.Graded(1.0, 500, 3)
        >>> with fracfem.march(problem, grid) as run:
        ...     step = next(run)
        ...     run.save("state.bin", notes={"stage": "early"})
        >>> fracfem.solve(problem, grid, resume="state.bin").notes
        {'stage': 'early'}
        >>> print(f"{u.x.array[0]:.4f}")
        0.4276
        """
        self._wholeness.require()
        self._mesh.check()
        with self._wholeness.changing():
            if self._update is not None:
                self._update.begin()
                self._take_changes()  # before the update is called, or they would pass for its own
            header = self._checkpoints.header(self._started(), notes or {})
            self._equation.clock.set(self.t, () if self.index else None)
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
        """Return the stepper, which is made from the present u at first use."""
        if self._stepper is None:
            tolerance = float(self._settings.tolerance)
            with np.errstate(all="ignore"):
                self._stepper = Stepper(
                    self._equation, self._histories, tolerance, self._rate, self._algebraic
                )
        return self._stepper

    def _take_changes(self) -> None:
        """Take up the coefficients and orders that the user has changed in the loop."""
        if self._watching:
            with self._equation.timers.assembly:
                self._histories.take_changes()
                self._changed |= self._equation.system.take_changes()

    def _step(self, stepper: Stepper, changed: bool) -> None:
        try:
            self._control.advance(stepper, changed)
        except StepFailure as failure:
            stepper.undo()
            target = self._timeline.times[self.index + 1]
            raise explained(failure, self._equation, self._settings, self.t, target) from None
        if self._update is not None:  # the loop is to see the data of the step's end
            self._equation.clock.set(self._timeline.times[stepper.index + 1], ())
            self._mesh.check()
        stepper.accept()

    def _undo(self) -> bool:
        """Go back to the last whole step, and tell whether that was possible."""
        if self._equation.borrowed:
            return False
        self._started().undo()
        self._histories.replan()
        self._equation.forget_jacobians()
        self._control.recover()
        return True
