"""The polynomial that stands for u on each step, as weights of the latest increments.

On a step, x runs from 0 to 1. Increments are counted back from the newest, which is that step's.
"""

import math
from collections.abc import Callable, Hashable
from enum import IntEnum
from functools import lru_cache
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np

from fracfem.schemes.grids import Timeline

# Backward differences of a higher degree are too unstable.
TOP_DEGREE = 5
# That degree hardly damps what a drift carries at the mesh's own scale. This one does.
CALM_DEGREE = 4
# The estimate of the error takes one degree more, and so this many increments.
WIDTH = TOP_DEGREE + 1
POWERS = np.arange(1, WIDTH + 1)
LOWER = np.tri(WIDTH + 1)
# Two steps count as equal if they differ by so many roundings of the time, and by this share.
ROUNDINGS, SAME_SIZE = 4, 1e-10
# Most sizes are a power of this times one length, and their ratios are that to the second figure.
RUNG, ON_RUNG = 2 ** (1 / 8), 1e-12
# The power of a ratio of ages by which the further degree counts: 0 suits a smooth u, and 0.8 one
# that is singular at the last break.
DISTRUST = 0.3


class Kind(IntEnum):
    """The scheme's own polynomials, those of one degree more, or those of `CALM_DEGREE` at most."""

    OWN, SHARPER, CALMER = range(3)


class Stencil(NamedTuple):
    """What follows from the sizes of the latest steps. The first axis is the degree, from 0."""

    # The coefficients of x, x², … in the polynomial through the new value and those before it.
    polynomials: np.ndarray
    # The error that a step of this degree makes in an ordinary differential equation.
    errors: np.ndarray
    # The increment that the polynomial through the earlier values foretells.
    forecasts: np.ndarray
    # The second derivative by x, as one row.
    curvature: np.ndarray


@lru_cache(maxsize=1024)
def stencil_of(ratios: tuple[float, ...]) -> Stencil:
    """Return the stencil of a step, given the sizes of the earlier ones as shares of its own."""
    count = len(ratios) + 1
    listed = [1.0, 0.0, *(-age for age in accumulate(ratios))]
    places = np.array(listed)
    gaps = places[:, None] - places
    gaps.flat[:: count + 2] = 1.0
    # Row d has the divided difference of order d + 1.
    differences, misses = np.zeros((2, WIDTH, WIDTH))
    of_values = LOWER[: count + 1, : count + 1] / gaps.cumprod(axis=1).T
    differences[:count, :count] = of_values.cumsum(axis=1)[1:, :-1] * LOWER[:count, :count]
    polynomials = np.zeros((WIDTH + 1, WIDTH, WIDTH))
    (_products(listed[:count])[:, :, None] * differences[:, None]).cumsum(0, out=polynomials[1:])
    misses[:count] = differences[:count] / differences[:count, :1]
    reaches, shares = 1 - places[1:], np.ones(WIDTH)
    shares[1:count] = 1 / (reaches[1:] * (1 / reaches).cumsum()[:-1])
    forecasts = -misses
    forecasts[:, 0] = 0.0
    return Stencil(polynomials, misses * shares[:, None], forecasts, 2 * differences[1:2])


def _on_rung(ratio: float) -> float:
    """Return the power of `RUNG` that a ratio is but for rounding, so that stencils recur."""
    nearest = RUNG ** round(math.log(ratio, RUNG))
    return nearest if abs(ratio - nearest) < ON_RUNG * ratio else ratio


def _products(places: list[float]) -> np.ndarray:
    """Return in row d the coefficients of x, x², … in the product of x less places 0 to d."""
    rows, product = [[0.0] * WIDTH] * WIDTH, [1.0] + [0.0] * WIDTH
    for row, place in enumerate(places):
        for power in range(row + 1, 0, -1):
            product[power] = product[power - 1] - place * product[power]
        product[0] *= -place
        rows[row] = product[1:]
    return np.array(rows)


class Pieces:
    """Holds the degree and the polynomials of every step so far, and of the one being tried.

    `polynomials` goes by step, power, `Kind` and the age of an increment.
    """

    def __init__(self, timeline: Timeline, *, waves: bool = False) -> None:
        self.timeline, self.waves = timeline, waves
        room = len(timeline.times)
        self.degrees, self.depths = np.zeros((2, room), int)
        self.sizes = np.zeros(room)
        self.polynomials = np.zeros((room, WIDTH, len(Kind), WIDTH))
        # The time of the last break, once two steps have followed it.
        self._origin = 0.0
        self._shared: dict[Hashable, Any] = {}

    def shared[T](self, key: Hashable, find: Callable[[], T]) -> T:
        """Return what `find` gives for the step being tried. Several histories ask for the same."""
        found = self._shared.get(key)
        if found is None:
            found = self._shared[key] = find()
        return found

    def propose(self, step: int, time: float, degree: int, depth: int) -> Stencil:
        """Set a step's end and degree. u is smooth over `depth` steps, this one included."""
        if step == len(self.sizes):
            for name in ("degrees", "depths", "sizes", "polynomials"):
                kept = getattr(self, name)
                setattr(self, name, np.concatenate([kept, np.zeros_like(kept)]))
        self.timeline.propose(step, time)
        size, before = self.timeline.size(step), float(self.sizes[step - 1])
        # Equal steps get equal weights to the last bit, and so share a matrix.
        if abs(size - before) <= min(ROUNDINGS * math.ulp(time), SAME_SIZE * size):
            size = before
        self.sizes[step], self.degrees[step], self.depths[step] = size, degree, depth
        earlier = self.sizes[step - depth + 1 : step].tolist()
        stencil = stencil_of(tuple([_on_rung(each / size) for each in reversed(earlier)]))
        own, further = stencil.polynomials[degree], stencil.polynomials[min(degree + 1, depth)]
        kinds = self.polynomials[step].swapaxes(0, 1)
        kinds[Kind.OWN], kinds[Kind.CALMER] = own, stencil.polynomials[min(degree, CALM_DEGREE)]
        kinds[Kind.SHARPER] = own + self._trust(step) * (further - own)
        self._shared.clear()
        return stencil

    def _trust(self, step: int) -> float:
        """Return the share by which a step's polynomial is sharpened.

        The further degree rests on an older value. Soon after a break u is rougher there than in
        the step, and the whole of it would overrate the error. A wave begins smoothly.
        """
        times, degree = self.timeline.times, int(self.degrees[step])
        if self.depths[step] == 1:
            self._origin = float(times[max(step - 2, 0)])
        if self.depths[step] <= degree:
            return 0.0
        power = 0.0 if self.waves else DISTRUST
        oldest, newest = float(times[step - degree - 1]), float(times[step])
        return (max(oldest - self._origin, 0.0) / (newest - self._origin)) ** power

    def slopes(self, steps: slice | int) -> np.ndarray:
        """Return the weights of the increments in the rate at the end of each of these steps."""
        return POWERS @ self.polynomials[steps, :, Kind.OWN] / self.sizes[steps, None]
