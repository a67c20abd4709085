"""The size and the degree of the next step."""

import math

from fracfem.schemes.grids import SHORTEST_STEP
from fracfem.schemes.polynomial.pieces import TOP_DEGREE

# By degree, the factor by which a step may be longer than the last and stay stable.
GROWTH = (0.0, 4.0, 2.0, 1.6, 1.45, 1.3)
# A step aims at this share of the size that its error allows, and shrinks by at most the second.
SAFETY, MOST_SHRINKING = 0.85, 0.2
# A step keeps its size, and so its matrix, unless it could change beyond these factors.
STEADY = (0.9, 1.15)
# Sizes are the end time times a power of this, so that rounding cannot alter the steps.
RUNG = 2 ** (1 / 8)
# So many steps before a stop share the way to it equally, and may each be stretched by a factor.
SHARING, STRETCH = 8, 1.05
# The highest order of a wave at which the degrees 5, 4 and 3 are stable for steps of any size.
STABLE_WAVES = {5: 1.4, 4: 1.68, 3: 1.91}


def top_degree(order: float) -> int:
    """Return the highest degree for an equation of this order.

    Near order 2 only degree 2 is always stable, and far too slow. The errors must then decide.
    """
    return next((degree for degree, most in STABLE_WAVES.items() if order <= most), TOP_DEGREE)


def shortest(time: float, end: float) -> float:
    """Return the shortest step that can be taken from this time."""
    return max(16 * math.ulp(time), 1e-250 * end, SHORTEST_STEP)


def next_step(
    excesses: dict[int, float], size: float, degree: int, end: float
) -> tuple[float, int]:
    """Return the size and the degree that go furthest, given each degree's error on this step."""
    factors = {
        trial: min(SAFETY * max(excess, 1e-30) ** (-1 / (trial + 1)), GROWTH[trial])
        for trial, excess in excesses.items()
    }
    # Of two that go about as far, the present one keeps the matrix.
    best = max(factors, key=lambda trial: factors[trial] * (1.05 if trial == degree else 1.0))
    if STEADY[0] <= factors[best] < STEADY[1]:
        return size, best
    return rounded(size * max(factors[best], MOST_SHRINKING), end), best


def rounded(size: float, end: float) -> float:
    return end * RUNG ** math.floor(math.log(size / end, RUNG) + 0.01)


def step_end(start: float, size: float, stop: float) -> float:
    """Return where a step of about this size ends, on the way to a stop."""
    count = (stop - start) / (size * STRETCH)
    if count > SHARING:
        return start + size
    return stop if count <= 1 else start + (stop - start) / math.ceil(count)
