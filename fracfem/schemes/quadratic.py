"""The exact derivative of a piecewise quadratic interpolant, which L2 and Alikhanov share.

On each past interval the quadratic also passes through the next time; on the newest interval,
through the one before.
"""

import numpy as np
from scipy.special import exprel, gammainc

from fracfem.schemes.grids import TIE_MARGIN, Timeline
from fracfem.schemes.kernels import Kernel
from fracfem.schemes.l1 import LinearRule

# A formula that leans on a much shorter step magnifies its errors by the ratio of the two.
LARGEST_GROWTH = 4.0 * TIE_MARGIN
# Below this decay over a step, a mode's moment is taken from its series, since the formula cancels.
SLOW_DECAY = 1e-5


class QuadraticRule(LinearRule):
    """Adds each interval's curvature to the linear rule, after the first `linear_steps`."""

    def __init__(self, timeline: Timeline, place: float, linear_steps: int) -> None:
        super().__init__(timeline, place)
        self._linear_steps = linear_steps

    def forgets(self, kernel: Kernel) -> bool:
        return False

    def weights(self, kernel: Kernel, steps: np.ndarray, first: int) -> np.ndarray:
        start = max(first - 1, 1)
        gap, length, share = self.pieces(steps, start)
        intervals, now = np.arange(start, steps[-1] + 1), steps[:, None]
        sizes = self.timeline.sizes(intervals)
        means = kernel.mean(gap, length)
        moments = share * (share * kernel.moment(gap, length) + (share - 1) * means)
        moments *= now > self._linear_steps
        weights = means * share
        _bend(weights, moments[..., :-1] * (intervals[:-1] < now), sizes)
        growth = sizes[1:] / sizes[:-1]
        newest = moments[..., 1:] * ((intervals[1:] == now) & (growth <= LARGEST_GROWTH))
        newest *= growth / (1 + growth)
        weights[..., 1:] += newest
        weights[..., :-1] -= newest * growth
        return weights[..., first - start :]

    def absorb(self, poles: np.ndarray, base: int, later: int) -> np.ndarray:
        start = max(base, 1)
        times = self.timeline.times
        intervals = np.arange(start, later + 2)
        sizes, rates = self.timeline.sizes(intervals), poles[:, None]
        decay = np.exp(rates * (times[intervals[:-1]] - times[later]))
        x = rates * sizes[:-1]
        large = np.maximum(x, SLOW_DECAY)
        moments = np.where(
            x < SLOW_DECAY, x / 6 * (1 - x / 2), exprel(-x) - 2 * gammainc(2, large) / large / large
        )
        weights = np.zeros((len(poles), len(intervals)))
        weights[:, :-1] = decay * exprel(-x)
        _bend(weights, decay * moments, sizes)
        return weights[:, base + 1 - start : -1]


def _bend(weights: np.ndarray, moments: np.ndarray, sizes: np.ndarray) -> None:
    """Add each interval's curvature, which is a difference of its slope and the next one."""
    bent = moments * (sizes[:-1] / (sizes[:-1] + sizes[1:]))
    weights[..., :-1] -= bent
    weights[..., 1:] += bent * (sizes[:-1] / sizes[1:])
