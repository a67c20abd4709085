"""The grading that a run gets when none is asked for."""

import math
from collections.abc import Sequence

from fracfem.schemes.grids import SHORTEST_STEP
from fracfem.schemes.rules import Scheme

# As a share of the end time. It leaves room for any unit of time above the shortest step of all.
SHORTEST_FIRST_STEP = 1e-250


def default_grading(
    scheme: Scheme,
    orders: Sequence[float],
    steps: int,
    *,
    end: float,
    averaged: bool = False,
    distributed: bool = False,
    unit: float | None = None,
) -> float:
    """Return the exponent of the graded steps that suit this scheme and these orders.

    It goes by the smallest order, or the middle one of a distribution, whose lower end may be 0.

    It is capped so that the first step is SHORTEST_FIRST_STEP times `unit`, by default `end`.
    """
    alpha = (min(orders) + max(orders)) / 2 if distributed else min(orders)
    if max(orders) > 1:
        return 1.0
    grading = 2 / alpha if averaged else scheme.grading(alpha)
    shortest = max(SHORTEST_FIRST_STEP * (unit or end), 2 * SHORTEST_STEP)
    room = math.log(end) - math.log(shortest)
    return max(1.0, min(grading, room / math.log(max(steps, 2))))
