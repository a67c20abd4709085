"""L1 with the equation averaged over each step, for Riemann-Liouville derivatives and waves.

Either derivative is d/dt of a fractional integral, so its mean over a step is a difference of two
values of that integral, which are exact for piecewise linear u. At order 1 this is Crank-Nicolson,
and it rings as that does. So the first steps are damped: there u jumps to its new value at once.
"""

from collections.abc import Sequence

import numpy as np
from scipy.special import exprel

from fracfem.schemes.grids import TIE_MARGIN, Timeline
from fracfem.schemes.kernels import Kernel
from fracfem.schemes.l1 import LinearRule
from fracfem.schemes.rules import Anchor

# Gauss's rule on a step, as pairs of a fraction and its weight.
TWO_POINTS = ((0.5 - 12**-0.5, 0.5), (0.5 + 12**-0.5, 0.5))
# So many first steps are damped on any grid, unless they are more than a quarter of it.
LEAST_DAMPED = 3


class AveragedRule(LinearRule):
    """Gives the mean of each derivative over a step. The first `damped` steps are implicit."""

    def __init__(self, timeline: Timeline, *, waves: bool) -> None:
        super().__init__(timeline, 0.5)
        self.damped = LEAST_DAMPED
        self._waves = waves
        if timeline.fixed:
            # Damping is of first order, which costs nothing on a stretch of length end/steps².
            stretch = TIE_MARGIN * timeline.end / timeline.steps**2
            free = np.searchsorted(timeline.times[1:], stretch)
            self.damped = min(LEAST_DAMPED + int(free), timeline.steps // 4)
        # A jump in u has no derivative of order above 1.
        self._jumps = 0 if waves else self.damped

    def fraction(self, step: int) -> float:
        return 1.0 if step <= self.damped else 0.5

    def data_rule(self, step: int) -> Sequence[tuple[float, float]]:
        return TWO_POINTS

    def weights(self, kernel: Kernel, steps: np.ndarray, first: int) -> np.ndarray:
        times, now = self.timeline.times, steps[:, None]
        intervals = np.arange(first, steps[-1] + 1)
        size = self.timeline.sizes(now)
        gap = np.maximum(times[now - 1] - times[intervals], 0.0)
        weights = kernel.double_mean(gap, size, self.timeline.sizes(intervals))
        weights = np.where(intervals == now, kernel.scaled(2, size), weights)
        if first <= self._jumps:
            since = np.maximum(times[now - 1] - times[intervals - 1], 0.0)
            weights = np.where(intervals <= self._jumps, kernel.mean(since, size), weights)
        return weights * (intervals <= now)

    def share_of_tolerance(self, step: int) -> float:
        # In a wave, an error in u is one in its rate, which lasts to the end.
        return self.timeline.size(step) / self.timeline.end if self._waves else 1.0

    def anchor_weights(self, anchor: Anchor, kernel: Kernel, steps: np.ndarray) -> np.ndarray:
        times, now = self.timeline.times, steps[:, None]
        if anchor == "value":
            return kernel.mean(times[now - 1], self.timeline.sizes(now))
        means = kernel.mean(times[now - 1], self.timeline.sizes(now), level=1) * times[now]
        return -means * (kernel.alpha > 1)

    def absorb(self, poles: np.ndarray, base: int, later: int) -> np.ndarray:
        weights = super().absorb(poles, base, later)
        if base < self._jumps:
            times = self.timeline.times
            ages = times[later] - times[base : min(self._jumps, later)]
            weights[:, : len(ages)] = np.exp(-poles[:, None] * ages)
        return weights

    def emit(self, poles: np.ndarray, base: int, steps: np.ndarray) -> np.ndarray:
        times, now = self.timeline.times, steps[:, None]
        decay = np.exp(poles * (times[base] - times[now - 1]))
        return decay * exprel(-poles * self.timeline.sizes(now))
