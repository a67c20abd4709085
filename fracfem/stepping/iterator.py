"""A run in progress: the iterator of steps that `march` returns."""

import os
import weakref
from contextlib import ExitStack
from dataclasses import dataclass, field
from functools import partial
from typing import Any, Self

import numpy as np

from fracfem.assembly.watching import MeshWatch, Watch
from fracfem.errors import InputError, RunError
from fracfem.parallel import max_norm
from fracfem.schemes.grids import Grid, Timeline
from fracfem.schemes.rules import Scheme
from fracfem.solvers.failures import StepFailure
from fracfem.stepping.control.registry import control_for
from fracfem.stepping.histories import Histories
from fracfem.stepping.pairing import rule_for
from fracfem.stepping.posing.algebraic import algebraic_fields
from fracfem.stepping.posing.equation import Equation
from fracfem.stepping.posing.problem import Problem
from fracfem.stepping.restarts.saving import Checkpoints, shares_rules
from fracfem.stepping.restarts.wholeness import Wholeness
from fracfem.stepping.settings import Settings
from fracfem.stepping.start.initial_data import check_initial, initial_rate
from fracfem.stepping.stepper import Stepper
from fracfem.storage.checkpoints.vectors import verify
from fracfem.threads import SingleThread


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
        The adaptive steps that were tried and not kept.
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
    >>> run.index, run.t, run.finished
    (1, 0.25, False)
    """

    def __init__(
        self,
        problem: Problem,
        grid: Grid,
        scheme: Scheme,
        settings: Settings,
        resume: str | os.PathLike | None,
    ) -> None:
        self._settings = settings
        self._timeline = Timeline(grid)
        self._closed = False
        self._stepper: Stepper | None = None
        self.notes: dict[str, Any] = {}
        with ExitStack() as resources:
            resources.callback(weakref.finalize(self, SingleThread().release))
            if resume is not None:
                resume = verify(problem.u.function_space.mesh.comm, resume)
            equation = self._equation = Equation(
                problem, settings, self._timeline.span, resources, shared_rules=shares_rules(resume)
            )
            rule = rule_for(scheme, self._timeline, [part.reading for part in equation.derivatives])
            self._rate = initial_rate(equation)
            histories = self._histories = Histories(
                equation.derivatives, rule, settings.compression
            )
            histories.check_room(equation.layout)
            check_initial(equation)
            equation.compile(rule)
            self._algebraic = algebraic_fields(equation, rule)
            self._watching = bool(Watch.among(equation.coefficients))
            self._mesh = MeshWatch(equation.space.mesh)
            self._wholeness = Wholeness(equation.comm)
            self._control = control_for(grid)(equation, histories, grid, settings)
            self._checkpoints = Checkpoints(
                equation, histories, scheme, self._control, self._algebraic
            )
            if resume is not None:
                self.notes = self._checkpoints.load(resume, self._started())
            equation.clock.set(self.t)
            self._resources = resources.pop_all()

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
        with np.errstate(all="ignore"):  # what is not finite is caught, on all ranks alike
            with self._wholeness.changing():
                changed = self._take_changes()
                if self.index == 0:  # the user may have set other initial data since
                    self._stepper = None
                stepper = self._started()
                changed = stepper.prepare(changed)
            self._wholeness.attempt(partial(self._step, stepper, changed), self._undo)
        iterations = self._equation.iterations["nonlinear"] - before
        return Step(stepper.index, self.t, self._timeline.size(stepper.index), iterations)

    def __iter__(self) -> Self:
        return self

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
        """The adaptive steps that were tried and not kept."""
        return self._control.rejected

    @property
    def history_vectors(self) -> int:
        """The most solution-sized vectors that the history has held at once."""
        return self._histories.vectors

    @property
    def iterations(self) -> dict[str, int]:
        """The `nonlinear` and `linear` iterations so far, and the linear solver's `setups`."""
        return self._equation.iterations

    @property
    def seconds(self) -> dict[str, float]:
        """The time spent on assembly, on solves and on the history."""
        return self._equation.timers.seconds()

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
        """Return the stepper, which is made from the present u at first use."""
        if self._stepper is None:
            tolerance = float(self._settings.tolerance)
            with np.errstate(all="ignore"):
                self._stepper = Stepper(
                    self._equation, self._histories, tolerance, self._rate, self._algebraic
                )
        return self._stepper

    def _take_changes(self) -> bool:
        """Take up the coefficients and orders that the user has changed, and tell if any were."""
        if not self._watching:
            return False
        system = self._equation.system
        with self._equation.timers.assembly:
            if new_order := self._histories.take_changes():
                system.revision += 1
            return system.take_changes() or new_order

    def _step(self, stepper: Stepper, changed: bool) -> None:
        try:
            self._control.advance(stepper, changed)
        except StepFailure as failure:
            stepper.undo()
            raise self._explained(failure) from None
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

    def _explained(self, cause: StepFailure) -> RunError:
        """Return the error for a failed step, with its times, its cause and a cure."""
        equation = self._equation
        target = self._timeline.times[self.index + 1]
        size = max_norm(equation.comm, equation.u)
        boundary = equation.boundary_values(target)
        equation.clock.set(self.t)
        if equation.numbering.anywhere(~np.isfinite(boundary)):
            return RunError(
                f"A Dirichlet value is not finite at t = {target:.6g}. Check its formula."
            )
        cure = cause.cure or (
            f"The largest |u| before it was {size:.3g}. If the solution blows up, end the run "
            "earlier. Otherwise take more steps, and check that the data are finite there."
        )
        if self._settings.petsc_options:
            cure += " The PETSc options may be at fault: try without them."
        return RunError(f"The step from t = {self.t:.6g} to {target:.6g} failed: {cause}. {cure}")
