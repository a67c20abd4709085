"""The function that the rows of a table stand for."""

import math
from typing import TYPE_CHECKING

import numpy as np

from fracfem.errors import InputError
from fracfem.storage.tables.gridded import Gridded

if TYPE_CHECKING:
    from fracfem.storage.tables.scattered import Scattered

# By the number of arguments: the most rows off a grid that are joined into simplices.
MAX_SCATTERED = {2: 1_000_000, 3: 200_000}

type Interpolant = Gridded | Scattered


def interpolant(arguments: np.ndarray, values: np.ndarray, *, steps: bool) -> Interpolant:
    """Return the function through some rows. Those with the same arguments count by their mean."""
    axes, indices = zip(*(np.unique(a, return_inverse=True) for a in arguments.T), strict=True)
    place = indices[0]
    for axis, index in zip(axes[1:], indices[1:], strict=True):
        place = np.unique(place * len(axis) + index, return_inverse=True)[1]
    means = np.bincount(place, values) / np.bincount(place)
    shape = [len(axis) for axis in axes]
    if len(means) == math.prod(shape):
        return Gridded(axes, means.reshape(shape), steps=steps)
    if not steps and len(means) > MAX_SCATTERED[len(axes)]:
        raise InputError(
            f"its {len(means):,} rows fill no grid, and at most {MAX_SCATTERED[len(axes)]:,} "
            'scattered ones are joined linearly. Thin them out, or set between = "steps".'
        )
    from fracfem.storage.tables.scattered import Scattered

    points = np.empty((len(means), len(axes)))
    points[place] = arguments
    return Scattered(points, means, steps=steps)
