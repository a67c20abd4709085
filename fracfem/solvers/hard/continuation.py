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
from fracfem.solvers.linear.algebra import Algebra

# The drag changes by this factor after a failure or a success, and is dropped below the least.
DRAG_FACTOR, LEAST_DRAG = 4.0, 0.2
# The stages that may fail. One that has used up all its iterations counts as several.
MOST_FAILURES, LONG_FAILURE = 24, 8
# The stages on the way need only this accuracy.
STAGE_TOLERANCE = 1e-5
# A flipped row whose residual grows by less than this from stage to stage is taken to be stable.
GROWTH = 1.1
# A flow whose residual has grown so many times is running away.
RUNAWAY = 1e30


class Continuation:
    """Its methods are collective."""

    def __init__(self, algebra: Algebra, branch: Branch, damped: Damped) -> None:
        self._algebra, self._branch, self._damped = algebra, branch, damped

    def solve(self, increment: np.ndarray, tolerance: float) -> None:
        """From `increment`, which leaves the free dofs as they were at the last step."""
        algebra, trusted = self._algebra, self._branch.trusted.copy()
        if algebra.numbering.anywhere(~np.isfinite(algebra.residual(increment))):
            raise StepFailure("the residual is not finite")
        try:
            self._follow(increment, tolerance)
        except BaseException:
            self._branch.trusted = trusted
            raise
        finally:
            algebra.system.drag = None
        algebra.residual(increment)
        algebra.assemble()
        self._branch.settle()

    def _follow(self, increment: np.ndarray, tolerance: float) -> None:
        algebra, branch, system = self._algebra, self._branch, self._algebra.system
        anchor, drag, failures = increment.copy(), 0.0, 0
        forces, depths = self._survey(anchor)
        first = algebra.subfields.largest(forces)[0]
        for _ in range(self._damped.most_iterations):
            needed = algebra.subfields.largest(depths * ~branch.trusted).max()
            drag = max(drag, 2 * needed + LEAST_DRAG) if needed else drag
            system.drag = Drag(drag, anchor) if drag else None
            increment[:] = anchor
            accuracy = max(tolerance, STAGE_TOLERANCE / (1 + drag)) if drag else tolerance
            outcome = self._damped.solve(increment, accuracy, lenient=failures > 1)
            if outcome is not Outcome.SOLVED or not branch.is_straight(anchor, increment):
                failures += LONG_FAILURE if outcome is Outcome.UNCONVERGED else 1
                drag = max(DRAG_FACTOR * drag, 1.0)
                if failures > MOST_FAILURES or not system.bends:
                    break
                continue
            if not drag:
                return
            anchor, earlier = increment.copy(), forces
            forces, depths = self._survey(anchor)
            branch.trusted |= (depths > 0) & (forces <= GROWTH * earlier)
            drag = drag / DRAG_FACTOR if drag > DRAG_FACTOR * LEAST_DRAG else 0.0
            if ((algebra.subfields.largest(forces)[0] > RUNAWAY * first) & (first > 0)).any():
                break
        raise StepFailure("Newton's method found no solution that joins the last state")

    def _survey(self, increment: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The size of each row's residual with no drag, and how deeply the row is flipped."""
        algebra = self._algebra
        algebra.system.drag = None
        residual = algebra.residual(increment)
        algebra.assemble()
        return np.abs(residual), np.maximum(-self._branch.margins(), 0.0) * algebra.system.bends
