"""Solving one step's equations: by the quickest method whose answer stands up to the evidence."""

from collections.abc import Callable

import numpy as np

from fracfem.forms.nonlinearity import nonlinearity_of
from fracfem.forms.rewriting import Rewritten
from fracfem.solvers.chord import FAR, Chord
from fracfem.solvers.evidence.branch import Branch
from fracfem.solvers.evidence.judge import Judge
from fracfem.solvers.evidence.poles import Poles
from fracfem.solvers.exact import Exact
from fracfem.solvers.failures import LinearFailure, StepFailure
from fracfem.solvers.hard.continuation import Continuation
from fracfem.solvers.hard.damped import Damped
from fracfem.solvers.hard.tracking import Tracking
from fracfem.solvers.linear.algebra import Algebra
from fracfem.solvers.plain import Snes
from fracfem.solvers.polish import Polish
from fracfem.solvers.recycling import Recycling
from fracfem.solvers.renewal import Renewal
from fracfem.solvers.rough import Rough

# A guess that leaves so few corrections was the root. Any other may have led to a false one, if it
# moved a subfield by more than this share of its spread.
GOOD_GUESS, BOLD = 2, 0.2

# Gives a guess at the increment, and perhaps one at the terms that would have to be assembled.
type Guess = Callable[[], tuple[np.ndarray, np.ndarray | None]]


class Newton:
    """Solves the equations of a step, trying the cheapest method first. Collective.

    That is the corrections of earlier steps, or one exact solve, where they are enough; then the
    chord method (or SNES, if `plain`); and last continuation. The dofs `held` have no equation of
    their own.
    """

    def __init__(
        self, algebra: Algebra, rewritten: Rewritten, held: np.ndarray, *, plain: bool
    ) -> None:
        self.algebra, self._held, self._system = algebra, held, algebra.system
        kind = nonlinearity_of(rewritten)
        judge = Judge(algebra, has_corners=kind.has_corners)
        self._renewal = Renewal(algebra)
        self._branch = Branch(algebra, Poles(rewritten, algebra))
        self._exact = Exact(algebra, self._renewal, judge.sizes)
        self._recycling = Recycling(algebra, judge, self._renewal)
        self._rough = Rough(algebra, self._renewal, self._recycling, plain=plain)
        self._polish = Polish(algebra, judge, self._renewal)
        self.chord = Chord(algebra, judge, self._branch, self._renewal)
        self._snes = Snes(algebra, judge) if plain else None
        damped = Damped(algebra, judge, self._branch, rewritten)
        # Tracking is for smooth systems. In a single field, a flipped row does mean a fold.
        tracks = algebra.subfields.count > 1 and not kind.has_corners
        tracking = Tracking(algebra, judge, self._branch) if tracks else None
        self.continuation = Continuation(algebra, self._branch, damped, tracking)
        self.sizes = judge.sizes
        # A step that takes one exact solve has no use for a guess, and the plain solver takes none.
        self.wants_guess = False
        # Whether the last step was solved from the corrections of earlier ones.
        self._recycled = False

    def solve(self, increment: np.ndarray, tolerance: float, guess: Guess | None = None) -> None:
        """Solve the posed step for `increment`, or raise `StepFailure`.

        On entry, `increment` meets the constraints and leaves the free dofs as they were.
        """
        algebra, state = self.algebra, self._system.state
        self._renewal.begin_step()
        algebra.reconsider()
        exact = self._exact.applies(tolerance)
        recycles = not self._snes and self._recycling.applies(exact=exact)
        self.wants_guess = not (exact or recycles or self._snes)
        self._recycled = False
        if exact and not recycles:
            self._exact.solve(increment, self._held)
            return
        self.sizes.start(state.offset)
        self._branch.poles.begin_step()
        start = increment.copy()
        self._recycled = recycles and self._recycling.solve(increment, tolerance, exact=exact)
        if not self._recycled:
            increment[:] = start
            if not self._solve_quickly(increment, start, tolerance, guess):
                increment[:] = start
                self._solve_carefully(increment, tolerance)
        if self._polish.is_needed(tolerance):
            self._polish.improve(increment, tolerance)
        if algebra.nullspace:
            algebra.check_balance(increment)
            algebra.nullspace.normalise(increment, state.offset)
        self.sizes.keep()

    def correction_at(self, increment: np.ndarray) -> tuple[np.ndarray, bool]:
        """Return a rough correction near the step just solved, and whether it needs no other.

        Rows that are not finite there are left out.
        """
        return self._rough.correction_at(increment, recycled=self._recycled)

    def renew_at(self, increment: np.ndarray) -> None:
        """Give the solver the Jacobian at this increment, for the corrections that follow."""
        self.algebra.linearise(increment)
        self._renewal.install()

    def forget(self) -> None:
        """Drop the Jacobian, which an interruption may have left half made."""
        self._renewal.forget()
        self._recycling.forget()
        self._system.drag = None
        self.algebra.solver.reset()

    def close(self) -> None:
        if self._snes:
            self._snes.close()

    def _solve_quickly(
        self, increment: np.ndarray, start: np.ndarray, tolerance: float, guess: Guess | None
    ) -> bool:
        """Try the chord method or SNES, and tell whether it found a root on the right branch."""
        algebra, branch = self.algebra, self._branch
        try:
            if self._snes:
                solved, far = self._snes.solve(increment, tolerance), True
            else:
                solved = self._solve_by_chord(increment, start, tolerance, guess)
                far = self.chord.corrections > FAR or self._has_leapt()
        except LinearFailure:
            if self._system.linear:
                raise
            return False
        if not solved or algebra.numbering.anywhere(branch.poles.crossed(start, increment)):
            return False
        return not far or branch.is_straight(start, increment)

    def _has_leapt(self) -> bool:
        """Tell whether the first correction was so long that it may have hit another root."""
        # In most systems this would be true at every step, of a subfield that is only rounding.
        telling = self.algebra.subfields.count == 1 or bool(self._system.amounts)
        return telling and self.chord.first_correction > BOLD

    def _solve_by_chord(
        self, increment: np.ndarray, start: np.ndarray, tolerance: float, guess: Guess | None
    ) -> bool:
        """Start from the guess, and again from the last state if it proves both bold and poor."""
        if guess is None:
            return self.chord.solve(increment, tolerance)
        change, predicted = guess()
        increment += self.algebra.numbering.spread(change)
        solved = self.chord.solve(increment, tolerance, predicted)
        if not self._system.bends or (solved and self.chord.corrections <= GOOD_GUESS):
            return solved
        if (self.algebra.subfields.largest(change)[0] <= BOLD * self.sizes.past_spreads).all():
            return solved
        increment[:] = start
        self._renewal.forget()
        return self.chord.solve(increment, tolerance)

    def _solve_carefully(self, increment: np.ndarray, tolerance: float) -> None:
        """Solve by continuation, with a sturdier linear solver if an iterative one fails."""
        algebra, start = self.algebra, increment.copy()
        self._renewal.forget()
        if not self._system.bends:  # with a constant Jacobian, the linear solver is the suspect
            self._inspect(start)
        while True:
            try:
                return self.continuation.solve(increment, tolerance)
            except StepFailure:
                increment[:] = start
                if algebra.solver.direct or not algebra.solver.give_way():
                    self._inspect(start)
                    raise

    def _inspect(self, increment: np.ndarray) -> None:
        """Raise the cause, if it lies in the data or in a singular matrix."""
        algebra = self.algebra
        if algebra.numbering.anywhere(~np.isfinite(algebra.residual(increment))):
            raise StepFailure("the residual is not finite")
        algebra.assemble()
        algebra.install()
        algebra.inspect()
