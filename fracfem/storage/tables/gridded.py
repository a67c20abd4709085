"""A table as a function, where its rows fill a grid. With one argument they always do."""

from collections.abc import Sequence
from functools import cached_property
from itertools import product

import numpy as np
from numpy.typing import ArrayLike

from fracfem.storage.tables.pyramid import Pyramid

type Spread = tuple[np.ndarray, np.ndarray, np.ndarray]


class Gridded:
    """Is linear along each axis between the rows, or else constant in steps."""

    def __init__(self, axes: Sequence[np.ndarray], values: np.ndarray, *, steps: bool) -> None:
        self.axes, self.values, self.steps = list(axes), values, steps
        # Along each axis, the arguments at which a new piece begins.
        self.breaks = self.axes
        if steps:
            self.breaks = [a[1:] if len(axes) == 1 else (a[:-1] + a[1:]) / 2 for a in axes]

    def __call__(self, *arguments: ArrayLike) -> np.ndarray:
        if not self.steps and len(arguments) == 1:
            return np.interp(np.asarray(arguments[0]), self.axes[0], self.values)
        if self.steps:
            undefined = np.isnan(sum(np.asarray(a, float) for a in arguments))
            return np.where(undefined, np.nan, self.values[self._pieces(arguments)])
        return self._blend(self._padded, arguments, None)

    def slope(self, axis: int, *arguments: ArrayLike) -> np.ndarray:
        """Return the derivative by one argument. On a row, it is that of the piece after it."""
        if self.steps:
            return np.zeros(np.broadcast_shapes(*map(np.shape, arguments)))
        return self._blend(self._slopes[axis], arguments, axis)

    def spread(self, lows: Sequence[np.ndarray], highs: Sequence[np.ndarray]) -> Spread:
        """Bound the values over boxes: from below, from above, and in their gap from a plane."""
        first, last = self._pieces(lows), self._pieces(highs)
        if self.steps:
            low, high = self._pyramids[0].extremes(first, last)
            return low, high, high - low
        ends = [index + 1 for index in last]
        low, high = self._pyramids[0].extremes(first, ends)
        reach = rough = np.zeros(())
        for axis, pyramid in enumerate(self._pyramids[1:]):
            least, most = pyramid.extremes(first, [*ends[:axis], last[axis], *ends[axis + 1 :]])
            half = (highs[axis] - lows[axis]) / 2
            reach = reach + np.fmax(-least, most) * half
            rough = rough + np.where(first[axis] == last[axis], 0, (most - least) * half)
        middle = self(*((a + b) / 2 for a, b in zip(lows, highs, strict=True)))
        return np.fmax(low, middle - reach), np.fmin(high, middle + reach), rough

    def changes(self, axis: int) -> np.ndarray:
        """Return the arguments along an axis at which the function really jumps or bends."""
        pieces = self.values if self.steps else self._slopes[axis]
        differs = np.moveaxis(np.diff(pieces, axis=axis) != 0, axis, 0)
        return self.breaks[axis][differs.any(axis=tuple(range(1, differs.ndim)))]

    def outline(self, axis: int, share: float) -> np.ndarray:
        """Return a few arguments, between which it is straight to this share of its range."""
        knots = self.axes[axis]
        values = np.moveaxis(self.values, axis, 0).reshape(len(knots), -1)
        allowed, kept = share * np.ptp(values), np.unique([0, len(knots) - 1])
        while len(kept) < len(knots):
            piece = np.searchsorted(kept[1:-1], np.arange(len(knots)), "right")
            left, right = kept[piece], kept[piece + 1]
            along = ((knots - knots[left]) / (knots[right] - knots[left]))[:, None]
            gaps = np.abs(values - (1 - along) * values[left] - along * values[right]).max(axis=1)
            worst = (gaps > allowed) & (gaps == np.maximum.reduceat(gaps, kept[:-1])[piece])
            if not worst.any():
                break
            # Halving too bounds the number of rounds.
            kept = np.unique(np.r_[kept, np.flatnonzero(worst), (left + right)[worst] // 2])
        return knots[kept]

    def _pieces(self, arguments: Sequence[ArrayLike]) -> tuple[np.ndarray, ...]:
        pairs = zip(self.breaks, arguments, strict=True)
        return tuple(breaks.searchsorted(np.asarray(a), "right") for breaks, a in pairs)

    def _blend(
        self, corners: np.ndarray, arguments: Sequence[ArrayLike], constant: int | None
    ) -> np.ndarray:
        """Interpolate an array on the padded grid, along all axes but the `constant` one."""
        sides = []
        for axis, (knots, piece) in enumerate(zip(self.axes, self._pieces(arguments), strict=True)):
            start, stop = knots[np.maximum(piece - 1, 0)], knots[np.minimum(piece, len(knots) - 1)]
            inside = np.clip(np.asarray(arguments[axis]), start, stop)
            along = (inside - start) / np.where(stop > start, stop - start, 1)
            both = [(piece, 1 - along), (piece + 1, along)]
            sides.append([(piece, np.ones(()))] if axis == constant else both)
        total = np.zeros(())
        for corner in product(*sides):
            term = corners[tuple(index for index, _ in corner)]
            for _, weight in corner:
                term = term * weight
            total = total + term
        return total

    @cached_property
    def _padded(self) -> np.ndarray:
        """The values, with a flat piece added at both ends of each axis."""
        return np.pad(self.values, 1, mode="edge")

    @cached_property
    def _slopes(self) -> list[np.ndarray]:
        slopes = []
        for axis, knots in enumerate(self.axes):
            widths = np.pad(np.diff(knots), 1, constant_values=1)
            rises = np.moveaxis(np.diff(self._padded, axis=axis), axis, -1)
            slopes.append(np.moveaxis(rises / widths, -1, axis))
        return slopes

    @cached_property
    def _pyramids(self) -> list[Pyramid]:
        arrays = [self.values] if self.steps else [self._padded, *self._slopes]
        return [Pyramid(array) for array in arrays]
