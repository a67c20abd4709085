"""The polynomial that stands for u on each step, as weights of the latest increments.

On a step, x runs from 0 to 1. Increments are counted back from the newest, which is that step's.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from fracfem.schemes.grids import Timeline

# Backward differences of a higher degree are too unstable.
TOP_DEGREE = 5
# The estimate of the error takes one degree more, and so this many increments.
WIDTH = TOP_DEGREE + 1
POWERS = np.arange(1, WIDTH + 1)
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
    places = np.concatenate([[1.0, 0.0], -np.cumsum(ratios)])
    gaps = places[:, None] - places + np.eye(count + 1)
    # Row d has the divided difference of order d + 1.
    differences = np.zeros((WIDTH, WIDTH))
    of_values = np.tril(1 / np.cumprod(gaps, axis=1).T)
    differences[:count, :count] = np.tril(np.cumsum(of_values, axis=1)[1:, :-1])
    # Row d has the coefficients of the product of x less each of the first d + 1 places.
    products = np.zeros((WIDTH, WIDTH))
    product = [1.0]
    for row, place in enumerate(places[:count].tolist()):
        pairs = zip([0.0, *product], [*product, 0.0], strict=True)
        product = [lower - place * same for lower, same in pairs]
        products[row, : row + 1] = product[1:]
    polynomials = np.zeros((WIDTH + 1, WIDTH, WIDTH))
    np.cumsum(products[:, :, None] * differences[:, None], axis=0, out=polynomials[1:])
    misses = np.zeros((WIDTH, WIDTH))
    misses[:count] = differences[:count] / differences[:count, :1]
    reaches, shares = 1 - places[1:], np.ones(WIDTH)
    shares[1:count] = 1 / (reaches[1:] * np.cumsum(1 / reaches)[:-1])
    forecasts = -misses
    forecasts[:, 0] = 0.0
    return Stencil(polynomials, misses * shares[:, None], forecasts, 2 * differences[1])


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
        # Counts the calls of `propose`, so that others know when their weights are out of date.
        self.revision = 0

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
        self.revision += 1
        return stencil

    def slopes(self, steps: slice | int) -> np.ndarray:
        """Return the weights of the increments in the rate at the end of each of these steps."""
        return POWERS @ self.own[steps] / self.sizes[steps, None]
