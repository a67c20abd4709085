"""The L2 scheme."""

from collections.abc import Sequence
from dataclasses import dataclass

from fracfem.schemes.grids import Timeline
from fracfem.schemes.quadratic import QuadraticRule
from fracfem.schemes.rules import Rule, Scheme


@dataclass(frozen=True)
class L2(Scheme):
    """Piecewise quadratic, of order 3 − α on steps graded with (3 − α)/α."""

    name = "l2"

    def order(self, alpha: float) -> float:
        return 3 - alpha

    def grading(self, alpha: float) -> float:
        return (3 - alpha) / alpha

    def rule(self, timeline: Timeline, orders: Sequence[float]) -> Rule:
        # The first steps of a strong grading differ so much that L1 is the more accurate there.
        graded = timeline.steps > 4 and timeline.size(2) > 4 * timeline.size(1)
        return QuadraticRule(timeline, 1.0, linear_steps=4 if graded else 1)
