"""Taking one step after another with one scheme: `prepare`, `attempt`, and `accept` or `undo`.

A step joins the history only when the next one begins. So a step can be rejected, and whatever
the user does to u between steps is remembered too.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from fracfem.schemes.rules import Anchor
from fracfem.stepping.guess import Extrapolation
from fracfem.stepping.histories import Histories
from fracfem.stepping.posing.algebraic import AlgebraicFields
from fracfem.stepping.posing.equation import Equation
from fracfem.stepping.start.coupled import CoupledStart
from fracfem.stepping.start.first_forces import FirstForces


class Stepper:
    """Takes the steps of one scheme, starting from the present u.

    `rate` gives u_t(0), where a derivative needs it. Its methods are collective.
    """

    def __init__(
        self,
        equation: Equation,
        histories: Histories,
        tolerance: float,
        rate: Callable[[], np.ndarray] | None = None,
        algebraic: AlgebraicFields | None = None,
    ) -> None:
        self._equation, self._histories, self._algebraic = equation, histories, algebraic
        self._rule = histories.rule
        self._timeline = self._rule.timeline
        self._tolerance = tolerance
        equation.fill_ghosts()
        self.index = 0
        self.initial = equation.u.copy()
        # The increment of the last step, which is `pending` until it has joined the history.
        self.increment = np.zeros_like(self.initial)
        self.pending = False
        self._boundary = self.initial[equation.fixed]
        equation.previous[:] = equation.older[:] = self.initial
        anchors: dict[Anchor, np.ndarray] = {"value": self.initial}
        if rate is not None:
            anchors["rate"] = rate()
        histories.allocate(equation.layout, anchors)
        self.forces = self._first_forces()
        self._start = CoupledStart(equation, histories, self.initial, tolerance, Stepper)
        self._extrapolation = Extrapolation(equation, self._timeline)

    @property
    def coupled_changes(self) -> np.ndarray:
        """The change in u from t = 0 to each coupled step, once one of them has been taken."""
        assert self._start.changes is not None
        return self._start.changes

    def resume(self, index: int, *, pending: bool) -> None:
        """Go on from vectors that have been read from a checkpoint."""
        self.index, self.pending = index, pending
        self.forces = self._first_forces()

    def prepare(self, changed: bool = False) -> bool:
        """Close the last step at the present u. Return whether the problem has been changed."""
        with self._equation.timers.history:
            self._equation.fill_ghosts()
            if 0 < self.index < self._rule.coupled:
                changed |= self._is_edited()
            if self.pending:
                self._commit()
            elif self.index:
                self._amend()
        if changed:
            self._start.forget(midway=self.index > 0)
        return changed

    def attempt(self, tolerance: float = 1.0, forecasts: np.ndarray | None = None) -> None:
        """Solve the next step for `increment`. It leaves u undefined, until `accept` or `undo`.

        A control that can foretell the increment gives its `forecasts`, as for `Extrapolation`.
        """
        equation, rule = self._equation, self._rule
        step = self.index + 1
        self._boundary = equation.boundary_values(self._timeline.times[step])
        if step <= rule.coupled:
            self.increment[:] = self._start.increment(step, self._boundary)
            return
        with equation.timers.history:
            self._histories.load(step)
        equation.pose(rule, step, self.forces.force(step))
        shift = self.forces.boundary_shift(step)
        boundary = self._boundary if shift is None else self._boundary + shift
        tolerance = min(tolerance, self._tolerance)
        guess = partial(self._extrapolation.guess, step, tolerance, forecasts)
        equation.solve(self.increment, boundary, tolerance * rule.share_of_tolerance(step), guess)
        if self._algebraic:
            self._algebraic.finish(self.increment, self._boundary, step, self._tolerance)

    def accept(self) -> None:
        """Put the solved step into u and t."""
        equation = self._equation
        np.add(equation.previous, self.increment, out=equation.u)
        equation.u[equation.fixed] = self._boundary
        self.index += 1
        self.pending = True
        if self._algebraic:
            self._algebraic.accept()
        self._histories.reach(self._remembered())
        equation.show(self._timeline.times[self.index])

    def undo(self) -> None:
        """Put u and t back to the last step accepted."""
        equation = self._equation
        shift = self.forces.boundary_shift(self.index)
        if not self.pending:
            equation.u[:] = equation.previous
            if shift is not None:
                equation.u[equation.fixed] -= shift
        equation.show(self._timeline.times[self.index])

    def _commit(self) -> None:
        """Add the last step to the history, with whatever the user has done to u since."""
        equation = self._equation
        state, previous = self._remembered(), equation.previous
        if equation.extrapolates:
            equation.older[:] = previous
        if equation.system.needs_digits:  # add only the user's edit, lest a tiny increment be lost
            self.increment += state - (previous + self.increment)
        else:
            np.subtract(state, previous, out=self.increment)
        previous[:] = state
        self._histories.push(self.increment, state)
        self._extrapolation.push(self.increment)
        self.pending = False

    def _amend(self) -> None:
        """Take up an edit that came after the last step had joined the history."""
        state, previous = self._remembered(), self._equation.previous
        self._histories.amend(state - previous, state)
        previous[:] = state

    def _remembered(self) -> np.ndarray:
        """Return the present u as the history holds it."""
        state = self._equation.u
        shift = self.forces.boundary_shift(self.index)
        if shift is not None:
            state = state.copy()
            state[self._equation.fixed] += shift
        return state

    def _is_edited(self) -> bool:
        """Tell whether the user has changed a free value of u since the last step."""
        equation, numbering = self._equation, self._equation.numbering
        expected = equation.previous + self.increment if self.pending else equation.previous
        return numbering.anywhere((equation.u != expected) & numbering.free)

    def _first_forces(self) -> FirstForces:
        """Return the scheme's correction of its first steps, and leave u as it was."""
        equation = self._equation
        state = equation.u.copy()
        consistent = self.initial
        try:
            if self._algebraic and (self._rule.correction(1) or self._rule.correction(2)):
                consistent = consistent + self._algebraic.determine(consistent, 0, self._tolerance)
            return FirstForces(equation, self._rule, consistent)
        finally:
            equation.u[:] = state
