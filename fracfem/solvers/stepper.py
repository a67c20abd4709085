"""Taking one step after another with one scheme.

A step joins the history only when the next one begins. So a step can be rejected, and whatever
the user does to u between steps is remembered too.
"""

from collections.abc import Callable
from copy import copy

import numpy as np

from fracfem.history.readings import Anchor
from fracfem.schemes.convolution import ConvolutionRule
from fracfem.schemes.grids import Timeline, Uniform
from fracfem.solvers.clock import Watch
from fracfem.solvers.corrections import Corrections
from fracfem.solvers.equation import Equation
from fracfem.solvers.guess import Extrapolation
from fracfem.solvers.memory import Memory
from fracfem.solvers.starting import coupled_start


class Stepper:
    def __init__(
        self,
        equation: Equation,
        memory: Memory,
        tolerance: float,
        rate: Callable[[], np.ndarray] | None = None,
    ) -> None:
        """It starts from the present u."""
        self.equation, self.memory, self.rule = equation, memory, memory.rule
        self.index, self.tolerance = 0, tolerance
        equation.problem.u.x.scatter_forward()
        self.initial = equation.u.copy()
        equation.previous[:] = equation.older[:] = self.initial
        anchors: dict[Anchor, np.ndarray] = {"value": self.initial}
        memory.allocate(len(self.initial), anchors if rate is None else anchors | {"rate": rate()})
        try:
            self._corrections = Corrections(equation, self.rule, self.initial)
        finally:
            equation.u[:] = self.initial
        # The increment of the last step, which is `pending` until it has joined the history.
        self.increment, self.pending = np.zeros_like(self.initial), False
        orders = [
            1 - r.mean_order if r.anchor == "value" else r.mean_order
            for r in (f.reading for f in equation.derivatives)
        ]
        self._extrapolation = Extrapolation(len(self.initial), min(1.0, *orders))
        self._start: np.ndarray | None = None
        self._disturbed = False
        self._watching = bool(Watch.among(equation.coefficients))

    def resume(self, index: int, *, pending: bool) -> None:
        """Go on from vectors that have been read from a checkpoint."""
        self.index, self.pending, state = index, pending, self.equation.u.copy()
        self._corrections = Corrections(self.equation, self.rule, self.initial)
        self.equation.u[:] = state

    def prepare(self) -> bool:
        """Close the last step, and take up what the user has changed since. True if anything."""
        equation = self.equation
        with equation.timers.history:
            if self.pending:
                self._commit()
        if not self._watching:
            return False
        with equation.timers.assembly:
            changed = any([self.memory.take_changes(), equation.system.take_changes()])
        if changed:
            equation.newton.forget()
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
        if not equation.newton.exact:
            miss = equation.newton.first_correction / tolerance
            self._extrapolation.guess(rule.timeline.times, step, miss, self.increment)
        self._boundary = equation.constraints.values(rule.timeline.times[step])
        shift = self._corrections.boundary_shift(step)
        if equation.system.waves:  # an error in u is one in its rate, which lasts to the end
            tolerance *= rule.timeline.size(step) / rule.timeline.end
        equation.solve(
            self.increment, self._boundary if shift is None else self._boundary + shift, tolerance
        )

    def accept(self) -> None:
        equation = self.equation
        np.add(equation.previous, self.increment, out=equation.u)
        equation.u[equation.constraints.fixed] = self._boundary
        self.index, self.pending = self.index + 1, True
        equation.clock.set(self.rule.timeline.times[self.index])

    def undo(self) -> None:
        """Put u and t back to the last step accepted."""
        equation, shift = self.equation, self._corrections.boundary_shift(self.index)
        if not self.pending:
            equation.u[:] = equation.previous
            if shift is not None:
                equation.u[equation.constraints.fixed] -= shift
        equation.clock.set(self.rule.timeline.times[self.index])

    def _commit(self) -> None:
        equation, shift = self.equation, self._corrections.boundary_shift(self.index)
        state, previous = equation.u, equation.previous
        if shift is not None:
            state = state.copy()
            state[equation.constraints.fixed] += shift
        if equation.rewritten.extrapolates:
            equation.older[:] = previous
        if equation.system.waves:  # a tiny increment must keep its digits: add only the user's edit
            self.increment += state - (previous + self.increment)
        else:
            np.subtract(state, previous, out=self.increment)
        previous[:] = state
        self.memory.push(self.increment)
        if equation.newton.exact and self.rule.timeline.uniform:
            self._extrapolation.clear()
        else:
            self._extrapolation.push(self.increment)
        self.pending = False

    def _take_start(self, step: int) -> None:
        equation, rule = self.equation, self.rule
        assert isinstance(rule, ConvolutionRule)
        if self._start is None:
            kept = equation.previous.copy(), equation.older.copy()
            try:
                if rule.scheme.start_substeps and not self._disturbed:
                    self._start = self._substepped_start(rule, rule.scheme.start_substeps)
                else:
                    taken = self.memory.histories[0].first_increments()
                    taken = taken if self._disturbed else taken[:0]
                    self._start = coupled_start(equation, rule, self.initial, taken, self.tolerance)
            finally:
                equation.previous[:], equation.older[:] = kept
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
