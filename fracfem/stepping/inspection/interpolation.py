"""Values inside the last step, from those at the ends of the last few.

From the start, and after each jump in the data, a solution is a series in a fractional power of
the time since. A stiff part of it falls like the inverse of that power. Polynomials in each of
those, and in the time itself, are tried, and the one whose last term is smallest is taken.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from fracfem.schemes.grids import SAME_TIME

# A polynomial may magnify the errors of its points so many times.
MOST_GAIN = 16.0

# Returns the largest absolute value of each of some weighted sums of the points' values.
type Sizes = Callable[[np.ndarray], np.ndarray]


class Weights(NamedTuple):
    """Two ways to weigh the points: the most accurate, and one with no negative weight."""

    best: np.ndarray
    convex: np.ndarray


def weights_at(
    time: float, times: np.ndarray, jumps: np.ndarray, power: float, sizes: Sizes, *, leaps: bool
) -> Weights:
    """Return the weights of the values at these rising `times`, for a time in the last step.

    `jumps` has 0 and the last time before each jump in the data. What `leaps`, as a flux does, is
    not continuous there.
    """
    count = len(times)
    last = np.eye(count)[-1]
    start = jumps[jumps.searchsorted(time) - 1]
    own = np.flatnonzero(times > start * (1 + SAME_TIME) if leaps else times >= start)
    within = jumps[(jumps > times[-2]) & (jumps < times[-1])]
    if len(within) and time <= within[0]:  # the step's end has felt what this time has not
        return _fitted(time, times, own[:-1][-3:], start, power, sizes) or Weights(last, last)
    if len(within) and not leaps:
        before = weights_at(within[0], times, jumps, power, sizes, leaps=False)
        share = ((time - within[0]) / (times[-1] - within[0])) ** (power if len(within) == 1 else 1)
        return Weights(*((1 - share) * part + share * last for part in before))
    return _fitted(time, times, own, start, power, sizes) or Weights(last, last)


def _fitted(
    time: float, times: np.ndarray, own: np.ndarray, start: float, power: float, sizes: Sizes
) -> Weights | None:
    """Return the weights of the best polynomial through the latest of the points `own`."""
    if not len(own):
        return None
    families = list(_families(time, times, own, start, power))
    trials = [(family, k) for family in families for k in range(2, len(family))]
    trials = [(family, k) for family, k in trials if np.abs(family[k]).sum() <= MOST_GAIN]
    family, degree = families[0], min(len(own) - 1, 1)
    if trials:
        terms = sizes(np.array([family[k] - family[k - 1] for family, k in trials]))
        family, degree = trials[int(np.argmin(np.nan_to_num(terms, nan=np.inf)))]
    line = family[min(degree, 1)]
    return Weights(family[degree], line if line.min() >= 0 else family[0])


def _families(
    time: float, times: np.ndarray, own: np.ndarray, start: float, power: float
) -> Iterator[list[np.ndarray]]:
    """Yield for each variable the weights of the polynomials of degree 0, 1, … in it."""
    for exponent in dict.fromkeys((power, 1.0, -power)):
        points = own if exponent > 0 else own[times[own] - start > SAME_TIME * time]
        places = ((times[points] - start) / (time - start)) ** exponent
        family = []
        for count in range(1, len(points) + 1):
            family.append(np.zeros(len(times)))
            family[-1][points[-count:]] = _lagrange(places[-count:].tolist())
        yield family


def _lagrange(places: Sequence[float]) -> list[float]:
    """Return the values at 1 of the Lagrange polynomials of these places."""
    weights = [1.0] * len(places)
    for i, own in enumerate(places):
        for j, other in enumerate(places):
            if i != j:
                weights[i] *= (1 - other) / (own - other) if own != other else np.inf
    return weights
