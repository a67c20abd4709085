"""How one derivative reads the history: its orders, and how they mix into channels."""

import math
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial.chebyshev import chebpts1, chebvander
from scipy.special import rgamma

from fracfem.schemes.grids import Timeline
from fracfem.schemes.kernels import Kernel
from fracfem.schemes.rules import Anchor


class Terms(NamedTuple):
    """The parts of a derivative at one step. Each channel is known @ rows + lead · increment.

    `reference` is the time by which a `VaryingReading` has scaled them.
    """

    known: np.ndarray
    rows: np.ndarray
    lead: np.ndarray
    reference: float = 1.0


@dataclass(frozen=True)
class Reading:
    """Says how a derivative reads the history: as the sum of a kernel's orders, by `shares`.

    That sum is its one channel.
    """

    kernel: Kernel
    shares: tuple[float, ...]
    # The initial vector that joins the derivative: u(0), u_t(0) or neither.
    anchor: Anchor | None = None

    @property
    def channels(self) -> int:
        return 1

    @property
    def mean_order(self) -> float:
        return float(np.average(self.kernel.orders, weights=self.shares))

    def mean_order_over(self, duration: float) -> float:
        """Return the mean order, each counted by the size of its term over such a run.

        The shares alone hold the unit of time, each to its own power.
        """
        orders = np.array(self.kernel.orders)
        sizes = np.array(self.shares) * duration**-orders
        return float(orders @ (sizes / sizes.sum()))

    def leading_power(self, duration: float) -> float:
        """Return the power of t with which this derivative makes a solution begin."""
        order = self.mean_order_over(duration)
        return 1 - order if self.anchor == "value" else order

    def summed(self, weights: np.ndarray) -> np.ndarray:
        """Reduce weights by order, step and row as far as can be done for all steps at once."""
        if self.shares == (1.0,):
            return weights
        return np.einsum("o,osr->sr", self.shares, weights)[None]

    def terms(self, weights: np.ndarray, rows: np.ndarray, timeline: Timeline, step: int) -> Terms:
        """Return the derivative from a step's `summed` weights. The last is the new increment's."""
        return Terms(weights[:, :-1], rows, weights[:, -1])


@dataclass(frozen=True)
class VaryingReading(Reading):
    """Reads an order that varies in space. Its channels are Chebyshev coefficients in the order.

    At a point of order α the derivative is reference^(−α) Σₚ Tₚ(α) channelₚ, with α scaled to
    [−1, 1]. The reference time takes out the trend of the weights, so that few channels suffice.
    """

    low: float = 0.0
    high: float = 1.0

    @classmethod
    def between(
        cls,
        low: float,
        high: float,
        *,
        tempering: float,
        anchor: Anchor | None,
        span: float,
        tolerance: float,
    ) -> "VaryingReading":
        """Return the reading with the fewest channels that serves orders from `low` to `high`.

        `span` is the largest ratio of a time to the step that ends there.
        """
        ages = np.exp(np.array([[-1.0], [1.0]]) * (math.log(span) / 2 + 1))
        places = np.linspace(-1, 1, 101)

        def weight(place: np.ndarray) -> np.ndarray:
            order = low + (high - low) * (place + 1) / 2
            return ages**-order * rgamma(2 - order)

        for count in range(2, 48):
            nodes = chebpts1(count)
            fitted = chebvander(places, count - 1) @ _fitting(count) @ weight(nodes).T
            if np.abs(fitted.T / weight(places) - 1).max() < max(tolerance / 2, 1e-13):
                break
        orders = tuple((low + (high - low) * (nodes + 1) / 2).tolist())
        return cls(Kernel(orders, tempering), (1.0,) * count, anchor, low, high)

    @property
    def channels(self) -> int:
        return len(self.shares)

    @property
    def mean_order(self) -> float:
        return self.low

    def mean_order_over(self, duration: float) -> float:
        return self.low

    def summed(self, weights: np.ndarray) -> np.ndarray:
        return weights

    def terms(self, weights: np.ndarray, rows: np.ndarray, timeline: Timeline, step: int) -> Terms:
        # Midway between the step and the time in their logarithms, and rounded so as to last.
        middle = (math.log(timeline.size(step)) + math.log(timeline.times[step])) / 2
        reference = math.exp(round(middle))
        mixed = (_fitting(self.channels) * reference ** np.array(self.kernel.orders)) @ weights
        return Terms(mixed[:, :-1], rows, mixed[:, -1], reference)


@cache
def _fitting(count: int) -> np.ndarray:
    """Return the matrix that takes values at Chebyshev points to Chebyshev coefficients."""
    return np.linalg.inv(chebvander(chebpts1(count), count - 1))
