"""Following the branch of a hard step from the last state to its root.

If the step cannot be solved at once, a drag is added to its time derivatives, which makes it act as
a shorter step does. Each root found becomes the anchor of the next drag, and the drag falls to 0.
So the iterates follow a flow that can end only at a stable root.
"""

import numpy as np

from fracfem.assembly.equations.system import Drag
from fracfem.solvers.evidence.branch import Branch
from fracfem.solvers.failures import StepFailure
from fracfem.solvers.hard.damped import Damped, Outcome
from fracfem.solvers.hard.tracking import Tracking
from fracfem.solvers.linear.algebra import Algebra

# The drag changes by this factor after a failure or a success, and is dropped below the least.
DRAG_FACTOR, LEAST_DRAG = 4.0, 0.2
# The stages that may fail. One that has used up all its iterations counts as several.
MOST_FAILURES, LONG_FAILURE = 24, 8
# The stages on the way need only this accuracy.
STAGE_TOLERANCE = 1e-5
# Where the step could be shortened instead, only so many stages are tried.
FEW_STAGES = 12
# All stages together may take so many times the iterations that one may.
MOST_WORK = 4
# A flow whose residual has grown so many times is running away.
RUNAWAY = 1e30


class Continuation:
    """Solves a hard step in stages, with a drag that falls to 0. Its methods are collective."""

    def __init__(
        self, algebra: Algebra, branch: Branch, damped: Damped, tracking: Tracking | None
    ) -> None:
        self._tracking = tracking
        self._algebra, self._branch, self._damped = algebra, branch, damped
        # It is False where the caller could shorten the step instead.
        self.patient = True

    def solve(self, increment: np.ndarray, tolerance: float) -> None:
        """Solve for `increment`, which on entry leaves the free dofs as the last step did."""
        algebra = self._algebra
        start, trusted = increment.copy(), self._branch.trusted.copy()
        if algebra.numbering.anywhere(~np.isfinite(algebra.residual(increment))):
            raise StepFailure("the residual is not finite")
        try:
            if not self._follow(increment, tolerance):
                increment[:], self._branch.trusted = start, trusted.copy()
                if not (
                    self.patient and self._tracking and self._tracking.solve(increment, tolerance)
                ):
                    raise StepFailure("Newton's method found no solution that joins the last state")
        except BaseException:
            self._branch.trusted = trusted
            raise
        finally:
            algebra.system.drag = None
        algebra.linearise(increment)
        self._branch.settle()

    def _follow(self, increment: np.ndarray, tolerance: float) -> bool:
        """Solve stage after stage, with more drag after a failure, and tell whether that ended."""
        algebra, branch, system = self._algebra, self._branch, self._algebra.system
        anchor = increment.copy()
        drag = 0.0
        failures = 0
        limit = algebra.iterations + MOST_WORK * self._damped.most_iterations
        forces, depths = self._survey(anchor)
        first = algebra.subfields.largest(forces)[0]
        for _ in range(self._damped.most_iterations if self.patient else FEW_STAGES):
            if algebra.iterations > limit:
                break
            needed = algebra.subfields.largest(depths * ~branch.trusted).max()
            drag = max(drag, 2 * needed + LEAST_DRAG) if needed else drag
            system.drag = Drag(drag, anchor) if drag else None
            increment[:] = anchor
            accuracy = max(tolerance, STAGE_TOLERANCE / (1 + drag)) if drag else tolerance
            outcome = self._damped.solve(increment, accuracy, lenient=failures > 1)
            if outcome is not Outcome.SOLVED or not self._joins(anchor, increment):
                failures += LONG_FAILURE if outcome is Outcome.UNCONVERGED else 1
                drag = max(DRAG_FACTOR * drag, 1.0)
                if failures > (MOST_FAILURES if self.patient else 1) or not system.bends:
                    break
                continue
            if not drag:
                return True
            anchor = increment.copy()
            earlier, was_flipped = forces, depths > 0
            forces, depths = self._survey(anchor)
            # Alone, a flipped row would run away. One whose residual falls is held by the others.
            branch.trusted |= was_flipped & (depths > 0) & (forces <= earlier)
            drag = drag / DRAG_FACTOR if drag > DRAG_FACTOR * LEAST_DRAG else 0.0
            if ((algebra.subfields.largest(forces)[0] > RUNAWAY * first) & (first > 0)).any():
                break
        return False

    def _joins(self, anchor: np.ndarray, root: np.ndarray) -> bool:
        """Tell whether the flow from the anchor may lead to this root."""
        algebra, branch = self._algebra, self._branch
        if not branch.is_straight(anchor, root):
            return False
        if algebra.subfields.count > 1 or not algebra.numbering.anywhere(branch.trusted):
            return True
        # Trusted rows may flip, but no root lies against the flow.
        return algebra.numbering.sum((root - anchor) * branch.signs @ algebra.residual(anchor)) <= 0

    def _survey(self, increment: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the size of each row's residual with no drag, and how deeply it is flipped."""
        algebra = self._algebra
        algebra.system.drag = None
        residual = algebra.linearise(increment)
        return np.abs(residual), np.maximum(-self._branch.margins(), 0.0) * algebra.system.bends
