"""How much of a step's error is left at the next time that matters.

After the start or a jump, u is a series in a fractional power of the time since, and looks alike on
every scale. No step could follow that to a fixed share of u. But an error made at the age t has
faded by the age T: to t/T in a stiff part of u, and to (t/T)^(1 − α) in a slow one. A slow part has
only begun to move, so both are covered by t/T times the step's error relative to what has moved.
That holds while the data stay as they are, so T ends when they move on.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

from fracfem.assembly.equations.derivatives import DerivativeField
from fracfem.schemes.checks import TINY
from fracfem.stepping.control.automatic.stability import OSCILLATING

# Errors count in full from this share of the time to the next aim. The second figure is for
# problems that may oscillate for long, and then keep their errors.
HORIZON, WARY_HORIZON = 0.1, 1e-3
# At order 1 a front carries its errors along, but a memory smears them. So the horizon grows to the
# whole of that time as the order falls to this.
FORGETFUL = 0.5
# What has moved is at most so many times t² u″.
MOVED = 4.0


class Moment(NamedTuple):
    """A step's end and size. Its `age`, and the `span` to the next aim, count from a break."""

    time: float
    size: float
    age: float
    span: float


class Fading:
    """Weighs the error of a step by the step's age, counted from the start or the last break."""

    def __init__(self, derivatives: Sequence[DerivativeField], *, is_system: bool) -> None:
        plain = [field.order for field in derivatives if field.reading.anchor != "value"]
        singular = [field.order for field in derivatives if field.reading.anchor == "value"]
        self.order = max(1.0 if order.moves else order.high for order in plain or singular)
        # Under a Riemann-Liouville derivative of order 1 − α, errors fade only as (t/T)ᵅ.
        self._power = 1 - max(order.high for order in singular) if plain and singular else 1.0
        wary = self.order > 1 or (is_system and self.order >= OSCILLATING)
        self._horizon = WARY_HORIZON if wary else HORIZON
        if not wary and not any(field.reading.kernel.tempering for field in derivatives):
            self._horizon **= max(self.order - FORGETFUL, 0.0) / (1 - FORGETFUL)

    def first_size(self, span: float, tolerance: float) -> float:
        """Return a first step so short that it may be wholly wrong. The next aim is `span` away."""
        return span * self._horizon * min(tolerance, 1.0) ** (1 / self._power)

    def weight(self, moment: Moment, moved: float) -> float:
        """Return the weight of a subfield's error, given the share of it that has `moved`."""
        share = min(moment.age / (moment.span * self._horizon), 1.0)
        return min(share ** (1 - self.order), share**self._power / (moved + TINY))

    def left(self, moment: Moment, moved: float) -> float:
        """Return the share of the error so far that may be left at the next aim."""
        share = min(moment.age / moment.span, 1.0)
        return min(share ** max(1 - self.order, 0), share**self._power / (moved + TINY))


def moved_share(curvature: float, error: float, scale: float, moment: Moment, degree: int) -> float:
    """Return the share of its scale that a subfield has moved in a way that fades.

    The errors of a u that does not look alike on every scale, such as an oscillation, are larger
    than its curvature foretells, and do not fade.
    """
    steps_old = moment.age / moment.size
    moved = min(MOVED * curvature * steps_old**2, scale)
    foretold = moved * math.factorial(degree) / steps_old ** (degree + 1)
    return moved / (scale + TINY) * (1 / max(error / (foretold + TINY), 1.0)) ** 2
