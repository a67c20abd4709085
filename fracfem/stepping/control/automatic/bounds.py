"""How far a single field may have passed its bounds by error. Such an error does not fade."""

from fracfem.schemes.checks import TINY
from fracfem.stepping.control.automatic.local_error import Finding
from fracfem.stepping.control.automatic.pace import Pace
from fracfem.stepping.control.automatic.spreads import Extent

# A new extreme is real if the step has moved it by so many times its error.
REAL = 4.0
# Any other may pass the old ones by this share of the accuracy.
OVERSHOOT = 0.1


def overshoot(
    pace: Pace, before: Extent, finding: Finding, limits: tuple[float, float] | None
) -> float:
    """Return how far the step has passed the bounds, over what an accuracy of 1 would allow.

    It also brings the `trusted` extent up to date. `before` is the extent before the step.
    """
    (now,), (trusted,) = pace.extents, pace.trusted
    if now == before == trusted:
        return 0.0
    fall, rise = before.low - now.low, now.high - before.high
    is_sure = pace.degree == 1 or finding.weight >= 1
    low = now.low if is_sure or fall > REAL * finding.error else trusted.low
    high = now.high if is_sure or rise > REAL * finding.error else trusted.high
    pace.trusted = [Extent(low, high)]
    if pace.degree == 1:
        return 0.0
    if limits is not None:
        low, high = max(low, limits[0]), min(high, limits[1])
    beyond = max(low - now.low if fall > 0 else 0.0, now.high - high if rise > 0 else 0.0)
    return min(beyond, finding.error) / (OVERSHOOT * now.spread + TINY)
