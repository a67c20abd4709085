"""The polynomial that stands for u on each step, as weights of the latest increments.

On a step, x runs from 0 to 1. Increments are counted back from the newest, which is that step's.
"""

import math
from collections.abc import Callable, Hashable
from functools import lru_cache
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from fracfem.schemes.grids import Timeline

# Backward differences of a higher degree are too unstable.
TOP_DEGREE = 5
# The estimate of the error takes one degree more, and so this many increments.
WIDTH = TOP_DEGREE + 1
POWERS = np.arange(1, WIDTH + 1)
LOWER = np.tri(WIDTH + 1)
# Two steps count as equal if they differ by so many roundings of the time, and by this share.
ROUNDINGS, SAME_SIZE = 4, 1e-10


class Stencil(NamedTuple):
    """What follows from the sizes of the latest steps. The first axis is the degree, from 0."""

    # The coefficients of x, x², … in the polynomial through the new value and those before it.
    polynomials: np.ndarray
    # The error that a step of this degree makes in an ordinary differential equation.
    errors: np.ndarray
    # The increment that the polynomial through the earlier values foretells.
    forecasts: np.ndarray
    # The second derivative by x.
    curvature: np.ndarray


@lru_cache(maxsize=64)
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
    return Stencil(polynomials, misses * shares[:, None], forecasts, 2 * differences[1])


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

    `own` has the polynomials of the scheme, and `sharper` those of one degree more.
    """

    def __init__(self, timeline: Timeline) -> None:
        self.timeline = timeline
        room = len(timeline.times)
        self.degrees, self.depths = np.zeros((2, room), int)
        self.sizes = np.zeros(room)
        self.own, self.sharper = np.zeros((2, room, WIDTH, WIDTH))
        self._shared: dict[Hashable, np.ndarray] = {}

    def shared(self, key: Hashable, find: Callable[[], np.ndarray]) -> np.ndarray:
        """Return what `find` gives for the step being tried. Several histories ask for the same."""
        found = self._shared.get(key)
        if found is None:
            found = self._shared[key] = find()
        return found

    def propose(self, step: int, time: float, degree: int, depth: int) -> Stencil:
        """Set a step's end and degree. u is smooth over `depth` steps, this one included."""
        if step == len(self.sizes):
            for name in ("degrees", "depths", "sizes", "own", "sharper"):
                kept = getattr(self, name)
                setattr(self, name, np.concatenate([kept, np.zeros_like(kept)]))
        self.timeline.propose(step, time)
        size, before = self.timeline.size(step), float(self.sizes[step - 1])
        # Equal steps get equal weights to the last bit, and so share a matrix.
        if abs(size - before) <= min(ROUNDINGS * math.ulp(time), SAME_SIZE * size):
            size = before
        self.sizes[step], self.degrees[step], self.depths[step] = size, degree, depth
        stencil = stencil_of(tuple((self.sizes[step - depth + 1 : step][::-1] / size).tolist()))
        self.own[step] = stencil.polynomials[degree]
        self.sharper[step] = stencil.polynomials[min(degree + 1, depth)]
        self._shared.clear()
        return stencil

    def slopes(self, steps: slice | int) -> np.ndarray:
        """Return the weights of the increments in the rate at the end of each of these steps."""
        return POWERS @ self.own[steps] / self.sizes[steps, None]
