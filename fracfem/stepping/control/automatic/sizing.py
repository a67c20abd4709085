"""The size and the degree of the next step."""

import math

from fracfem.schemes.grids import SHORTEST_STEP
from fracfem.schemes.polynomial.pieces import RUNG
from fracfem.stepping.control.automatic.fading import Moment
from fracfem.stepping.control.automatic.pace import Pace
from fracfem.stepping.control.automatic.stability import safe_degree

# By degree, the factor by which a step may be longer than the last and stay stable.
GROWTH = (0.0, 8.0, 2.0, 1.6, 1.45, 1.3)
# A wave's rate must stay stable too, and does not shrink with the steps as an increment does.
WAVE_GROWTH = (0.0, 4.0, 2.0, 1.42, 1.2, 1.1)
# A step aims at this share of the size that its error allows, and shrinks by at most the second.
SAFETY, MOST_SHRINKING = 0.85, 0.2
# A step keeps its size, and so its matrix, unless it could change beyond these factors.
STEADY = (0.9, 1.15)
# A degree is preferred to another that goes this share further. Each change kinks the error, which
# is then harder to estimate. A wave takes the second share, or it would linger at a low degree.
PREFERENCE, WAVE_PREFERENCE = 0.15, 0.05
# It grows only once there has been room for this share of the time since the last break, or for so
# many steps. A step that has room by the third figure counts as many times as the fourth.
PATIENCE, MOST_PATIENCE, AMPLE, HASTE = 0.1, 40, 1.8, 10
# So many steps before a stop share the way to it equally, and may each be stretched by a factor.
SHARING, STRETCH = 8, 1.05


def shortest(time: float, end: float) -> float:
    """Return the shortest step that can be taken from this time."""
    return max(16 * math.ulp(time), 1e-250 * end, SHORTEST_STEP)


def plan_step(
    pace: Pace, excesses: dict[int, float], size: float, order: float, end: float
) -> None:
    """Plan the size and the degree that go furthest, given each degree's error on this step.

    The degrees that are not safe for an equation of this `order` are held to the pace's limit.
    """
    safe = safe_degree(order)
    growth, preference = (WAVE_GROWTH, WAVE_PREFERENCE) if order > 1 else (GROWTH, PREFERENCE)
    factors, merits = {}, {}
    for degree, excess in excesses.items():
        factor = min(_room(excess, degree), growth[degree])
        most = pace.limit / size if degree > safe else math.inf
        factors[degree] = min(factor, most)
        # Of two that go about as far, the present one keeps the matrix. At the limit, the highest
        # is the most stable.
        bonus = degree if factor > most else degree == pace.degree
        merits[degree] = factors[degree] * (1 + preference * bonus)
    pace.degree = max(merits, key=merits.__getitem__)
    factor = factors[pace.degree]
    steady = STEADY[0] <= factor < min(STEADY[1], growth[pace.degree])
    steady &= pace.degree <= safe or size <= pace.limit
    pace.size = size if steady else rounded(size * max(factor, MOST_SHRINKING), end)


def wait_to_grow(pace: Pace, moment: Moment, excesses: dict[int, float]) -> None:
    """Hold back a longer step, until the error has allowed it for a while.

    The error of an oscillation passes through zero twice a period. Steps that followed that would
    make errors which add up, where those of equal steps cancel.
    """
    room = _room(excesses[pace.degree], pace.degree)
    pace.patience = pace.patience + (HASTE if room > AMPLE else 1) if room > 1 else 0
    if pace.patience < min(PATIENCE * moment.age / moment.size, MOST_PATIENCE):
        pace.size = min(pace.size, moment.size)


def _room(excess: float, degree: int) -> float:
    """Return the factor by which a step that had this excess could have been longer."""
    return SAFETY * max(excess, 1e-30) ** (-1 / (degree + 1))


def rounded(size: float, end: float) -> float:
    """Return the end time times a power of `RUNG`, so that rounding cannot alter the steps."""
    return end * RUNG ** math.floor(math.log(size / end, RUNG) + 0.01)


def step_end(start: float, size: float, stop: float) -> float:
    """Return where a step of about this size ends, on the way to a stop."""
    count = (stop - start) / (size * STRETCH)
    if count > SHARING:
        return start + size
    return stop if count <= 1 else start + (stop - start) / math.ceil(count)
