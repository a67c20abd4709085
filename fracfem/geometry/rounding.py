"""What rounding does to coordinates, which matters for a mesh that lies far from the origin."""

import math

import numpy as np

# A few operations, and a file that keeps 16 digits, each cost a coordinate one rounding or so.
ROUNDINGS = 8


def coordinate_noise(*coordinates: np.ndarray | float) -> float:
    """How far rounding alone may have moved a coordinate as large as the largest of these."""
    largest = max(float(np.abs(values).max(initial=0.0)) for values in coordinates)
    return ROUNDINGS * float(np.finfo(float).eps) * largest


def coordinate_text(value: float, extent: float, digits: int = 6) -> str:
    """A coordinate in print, with enough digits to place it in a body of this extent."""
    if 0 < extent < abs(value):
        digits += int(math.log10(abs(value)) - math.log10(extent))
    return f"{value:.{min(digits, 16)}g}"
