"""The grading that a run gets when none is asked for."""

import math
from collections.abc import Sequence

from fracfem.schemes.rules import Scheme

SHORTEST_FIRST_STEP = 1e-250


def default_grading(
    scheme: Scheme,
    orders: Sequence[float],
    steps: int,
    *,
    end: float,
    averaged: bool = False,
    distributed: bool = False,
) -> float:
    """By the smallest order, or the middle one of a distribution, whose lower end may be 0."""
    alpha = (min(orders) + max(orders)) / 2 if distributed else min(orders)
    if max(orders) > 1:
        return 1.0
    grading = 2 / alpha if averaged else scheme.grading(alpha)
    room = math.log(end) - math.log(SHORTEST_FIRST_STEP)
    return max(1.0, min(grading, room / math.log(max(steps, 2))))
