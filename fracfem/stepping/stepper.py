"""Taking one step after another with one scheme.

A step joins the history only when the next one begins. So a step can be rejected, and whatever
the user does to u between steps is remembered too.
"""

from collections.abc import Callable
from copy import copy
from functools import partial

import numpy as np

from fracfem.history.readings import Anchor
from fracfem.schemes.convolution import ConvolutionRule
from fracfem.schemes.grids import Timeline, Uniform
from fracfem.stepping.algebraic import AlgebraicFields
from fracfem.stepping.equation import Equation
from fracfem.stepping.guess import Extrapolation
from fracfem.stepping.histories import Memory
from fracfem.stepping.start.coupled import coupled_start
from fracfem.stepping.start.first_forces import Corrections


class Stepper:
    def __init__(
        self,
        equation: Equation,
        memory: Memory,
        tolerance: float,
        rate: Callable[[], np.ndarray] | None = None,
        algebraic: AlgebraicFields | None = None,
    ) -> None:
        """It starts from the present u."""
        self.equation, self.memory, self.rule = equation, memory, memory.rule
        self.index, self.tolerance = 0, tolerance
        equation.problem.u.x.scatter_forward()
        self.initial = equation.u.copy()
        equation.previous[:] = equation.older[:] = self.initial
        anchors: dict[Anchor, np.ndarray] = {"value": self.initial}
        memory.allocate(len(self.initial), anchors if rate is None else anchors | {"rate": rate()})
        self._algebraic = algebraic
        self._correct_from_initial()
        # The increment of the last step, which is `pending` until it has joined the history.
        self.increment, self.pending = np.zeros_like(self.initial), False
        self._trend = np.zeros_like(self.initial) if algebraic else None
        orders = [
            1 - r.mean_order if r.anchor == "value" else r.mean_order
            for r in (f.reading for f in equation.derivatives)
        ]
        predicts = bool(equation.system.tangents) and not equation.system.plain
        self._extrapolation = Extrapolation(len(self.initial), min(1.0, *orders), predicts=predicts)
        self._start: np.ndarray | None = None
        self._disturbed = False

    def resume(self, index: int, *, pending: bool) -> None:
        """Go on from vectors that have been read from a checkpoint."""
        self.index, self.pending = index, pending
        self._correct_from_initial()

    def prepare(self, changed: bool = False) -> bool:
        """Close the last step at the present u. True if the user has changed it, or anything."""
        equation = self.equation
        with equation.timers.history:
            if equation.numbering.comm.size > 1:  # the user may have set the owned values alone
                equation.problem.u.x.scatter_forward()
            if self.index < self.rule.coupled and self.index:
                changed |= self._is_edited()
            if self.pending:
                self._commit()
            elif self.index:
                self._amend()
        if changed:
            self._start, self._disturbed = None, self.index > 0
        return changed

    def attempt(self, tolerance: float = 1.0) -> None:
        """Solve the next step for `increment`. It leaves u undefined, until `accept` or `undo`."""
        equation, rule, step = self.equation, self.rule, self.index + 1
        if step <= rule.coupled:
            self._take_start(step)
            return
        with equation.timers.history:
            self.memory.load(step)
        equation.pose(rule, step, self._corrections.force(step))
        tolerance = min(tolerance, self.tolerance)
        self._boundary = equation.constraints.values(rule.timeline.times[step])
        shift = self._corrections.boundary_shift(step)
        boundary = self._boundary if shift is None else self._boundary + shift
        guess = partial(self._guess, tolerance)
        if equation.system.waves:  # an error in u is one in its rate, which lasts to the end
            tolerance *= rule.timeline.size(step) / rule.timeline.end
        equation.solve(self.increment, boundary, tolerance, guess)
        if self._algebraic and rule.looks_elsewhere(step):
            self._finish_algebraic_fields(self._algebraic, step)

    def accept(self) -> None:
        equation = self.equation
        np.add(equation.previous, self.increment, out=equation.u)
        equation.u[equation.constraints.fixed] = self._boundary
        self.index, self.pending = self.index + 1, True
        self._show()

    def undo(self) -> None:
        """Put u and t back to the last step accepted."""
        equation, shift = self.equation, self._corrections.boundary_shift(self.index)
        if not self.pending:
            equation.u[:] = equation.previous
            if shift is not None:
                equation.u[equation.constraints.fixed] -= shift
        self._show()

    def _show(self) -> None:
        """Bring what the user sees beside the array of u up to date."""
        self.equation.clock.set(self.rule.timeline.times[self.index])
        # PETSc keeps norms until it is told of a change. DOLFINx makes this vector at first use.
        if vector := getattr(self.equation.problem.u.x, "_petsc_x", None):
            vector.stateIncrease()

    def _guess(self, tolerance: float) -> tuple[np.ndarray, np.ndarray | None]:
        chord, times = self.equation.newton.chord, self.rule.timeline.times
        miss = chord.first_correction / tolerance
        return self._extrapolation.guess(times, self.index + 1, miss, predict=chord.corrections < 3)

    def _correct_from_initial(self) -> None:
        equation, state, consistent = self.equation, self.equation.u.copy(), self.initial
        try:
            if self._algebraic and (self.rule.correction(1) or self.rule.correction(2)):
                consistent = consistent + self._algebraic.determine(consistent, 0.0, self.tolerance)
            self._corrections = Corrections(equation, self.rule, self.initial, consistent)
        finally:
            equation.u[:] = state

    def _finish_algebraic_fields(self, algebraic: AlgebraicFields, step: int) -> None:
        equation, timeline = self.equation, self.rule.timeline
        assert self._trend is not None
        trend = self._trend * (timeline.size(step) / timeline.size(max(step - 1, 1)))
        algebraic.extend(self.increment, self.rule.fraction(step), trend)
        state = equation.previous + self.increment
        state[equation.constraints.fixed] = self._boundary
        self.increment += algebraic.determine(state, float(timeline.times[step]), self.tolerance)

    def _remembered(self) -> np.ndarray:
        """The present u, as the history holds it."""
        state, shift = self.equation.u, self._corrections.boundary_shift(self.index)
        if shift is not None:
            state = state.copy()
            state[self.equation.constraints.fixed] += shift
        return state

    def _is_edited(self) -> bool:
        equation = self.equation
        expected = equation.previous + self.increment if self.pending else equation.previous
        return equation.numbering.anywhere((equation.u != expected) & equation.numbering.free)

    def _commit(self) -> None:
        equation, state, previous = self.equation, self._remembered(), self.equation.previous
        if equation.rewritten.extrapolates:
            equation.older[:] = previous
        if equation.system.keeps_digits:  # add only the user's edit, lest a tiny increment be lost
            self.increment += state - (previous + self.increment)
        else:
            np.subtract(state, previous, out=self.increment)
        previous[:] = state
        self.memory.push(self.increment)
        if self._trend is not None:
            self._trend[:] = self.increment
        if equation.newton.was_exact:
            self._extrapolation.clear()
        else:
            self._extrapolation.push(self.increment, equation.system.nonlinear_residual())
        self.pending = False

    def _amend(self) -> None:
        """Take up an edit that came after the last step had joined the history."""
        state, previous = self._remembered(), self.equation.previous
        self.memory.amend(state - previous)
        previous[:] = state

    def _take_start(self, step: int) -> None:
        equation, rule = self.equation, self.rule
        assert isinstance(rule, ConvolutionRule)
        if self._start is None:
            kept = equation.previous.copy(), equation.older.copy()
            equation.borrowed = True
            try:
                if rule.scheme.start_substeps and not self._disturbed:
                    self._start = self._substepped_start(rule, rule.scheme.start_substeps)
                else:
                    taken = self.memory.histories[0].first_increments()
                    taken = taken if self._disturbed else taken[:0]
                    self._start = coupled_start(equation, rule, self.initial, taken, self.tolerance)
            finally:
                equation.previous[:], equation.older[:] = kept
                equation.borrowed = False
        self.increment[:] = self._start[step - 1] - (self._start[step - 2] if step > 1 else 0.0)
        self._boundary = equation.constraints.values(rule.timeline.times[step])

    def _substepped_start(self, rule: ConvolutionRule, substeps: int) -> np.ndarray:
        """(2.8) of Zhang et al.: shorter steps, with the first starting weight alone."""
        equation, scheme = self.equation, copy(rule.scheme)
        object.__setattr__(scheme, "corrections", scheme.exponents[:1])
        object.__setattr__(scheme, "start_substeps", None)
        timeline = Timeline(Uniform(rule.coupled * rule.size, rule.coupled * substeps))
        finer = scheme.rule(timeline, [field.reading.mean_order for field in equation.derivatives])
        equation.u[:] = self.initial
        memory = Memory(equation.derivatives, finer, self.memory.tolerance)
        stepper, changes = Stepper(equation, memory, self.tolerance), []
        for _ in range(timeline.steps):
            stepper.prepare()
            stepper.attempt()
            stepper.accept()
            if stepper.index % substeps == 0:
                changes.append(equation.u - self.initial)
        return np.array(changes)
