"""Alikhanov's L2-1σ scheme."""

from collections.abc import Sequence
from dataclasses import dataclass

from fracfem.schemes.grids import Timeline
from fracfem.schemes.quadratic import QuadraticRule
from fracfem.schemes.rules import Rule, Scheme


@dataclass(frozen=True)
class Alikhanov(Scheme):
    """Imposes the equation at the fraction σ = 1 − α/2 of each step. Order 2 with grading 2/α.

    At that σ the newest interval's curvature has no weight. With several orders it has, and is
    kept; σ then follows the smallest order, which damps the most.
    """

    name = "alikhanov"

    def order(self, alpha: float) -> float:
        return 2.0

    def grading(self, alpha: float) -> float:
        return 2 / alpha

    def rule(self, timeline: Timeline, orders: Sequence[float]) -> Rule:
        return QuadraticRule(timeline, 1 - min(orders) / 2, linear_steps=1)
