"""Bounds on the entries in many boxes of an array, at a cost that their sizes do not affect."""

from collections.abc import Sequence
from itertools import product

import numpy as np


class Pyramid:
    """Holds the least and the greatest entry of each block, for sides of 1, 2, 4 and so on."""

    def __init__(self, array: np.ndarray) -> None:
        self._levels = [(array, array)]
        while self._levels[-1][0].size > 1:
            low, high = self._levels[-1]
            for axis, length in enumerate(low.shape):
                pairs = np.arange(0, length, 2)
                low = np.minimum.reduceat(low, pairs, axis)
                high = np.maximum.reduceat(high, pairs, axis)
            self._levels.append((low, high))

    def extremes(
        self, first: Sequence[np.ndarray], last: Sequence[np.ndarray]
    ) -> tuple[np.ndarray, np.ndarray]:
        """Bound the entries between these indices, both included, by blocks that cover them."""
        ends = np.array(np.broadcast_arrays(*first, *last))
        shape, (starts, stops) = ends.shape[1:], ends.reshape(2, len(first), -1)
        levels = np.ceil(np.log2(np.maximum((stops - starts).max(axis=0), 1))).astype(int)
        low, high = np.full(levels.shape, np.inf), np.full(levels.shape, -np.inf)
        for level in np.unique(levels):
            own, (least, most) = levels == level, self._levels[level]
            sides = zip(starts[:, own] >> level, stops[:, own] >> level, strict=True)
            for block in product(*sides):
                low[own] = np.minimum(low[own], least[block])
                high[own] = np.maximum(high[own], most[block])
        return low.reshape(shape), high.reshape(shape)
