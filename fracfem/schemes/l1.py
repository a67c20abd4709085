"""The L1 scheme: the exact derivative of the piecewise linear interpolant."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import exprel

from fracfem.schemes.banks import LatticeBank
from fracfem.schemes.exponentials import Lattice
from fracfem.schemes.grids import Timeline
from fracfem.schemes.kernels import Kernel
from fracfem.schemes.rules import Bank, Rule, Scheme


@dataclass(frozen=True)
class L1(Scheme):
    """Order 2 − α on graded steps (Kopteva, §2), for any grid and every kind of memory."""

    name = "l1"
    adapts = anchors = True

    def order(self, alpha: float) -> float:
        return 2 - alpha if alpha <= 1 else 3 - alpha

    def grading(self, alpha: float) -> float:
        return (2 - alpha) / alpha if alpha <= 1 else 1.0

    def rule(self, timeline: Timeline, orders: Sequence[float]) -> Rule:
        return LinearRule(timeline)


class LinearRule(Rule):
    """The derivative at the fraction `place` of each step."""

    def __init__(self, timeline: Timeline, place: float = 1.0) -> None:
        super().__init__(timeline)
        self.place = place

    def fraction(self, step: int) -> float:
        return self.place

    def forgets(self, kernel: Kernel) -> bool:
        return kernel.local

    def weights(self, kernel: Kernel, steps: np.ndarray, first: int) -> np.ndarray:
        gap, length, share = self.pieces(steps, first)
        return kernel.mean(gap, length) * share

    def pieces(self, steps: np.ndarray, first: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For each step and interval: the gap to it, and the length and share of it now past."""
        times, now = self.timeline.times, steps[:, None]
        intervals = np.arange(first, steps[-1] + 1)
        gap = times[now - 1] - times[intervals] + self.place * self.timeline.sizes(now)
        share = (intervals < now) + self.place * (intervals == now)
        length = self.timeline.sizes(intervals) * np.where(intervals == now, self.place, 1.0)
        return np.where(intervals < now, gap, 0.0), length, share

    def banks(self, kernels: Sequence[Kernel], lattice: Lattice, window: int) -> list[Bank]:
        if all(kernel.local for kernel in kernels):
            return []
        tempering = kernels[0].tempering
        return [LatticeBank(self.timeline, lattice, tempering, window, self.absorb, self.emit)]

    def reading(self, bank: Bank) -> Bank:
        return replace(bank, emit=self.emit) if isinstance(bank, LatticeBank) else bank

    def absorb(self, poles: np.ndarray, base: int, later: int) -> np.ndarray:
        times, intervals, rates = (
            self.timeline.times,
            np.arange(base + 1, later + 1),
            poles[:, None],
        )
        decay = np.exp(rates * (times[intervals] - times[later]))
        return decay * exprel(-rates * self.timeline.sizes(intervals))

    def emit(self, poles: np.ndarray, base: int, steps: np.ndarray) -> np.ndarray:
        times = self.timeline.times
        ages = times[steps - 1] - times[base] + self.place * self.timeline.sizes(steps)
        return np.exp(-ages[:, None] * poles)
