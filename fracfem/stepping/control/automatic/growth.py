"""How much a problem may magnify its errors.

Ahead of a front, u is tiny and grows exponentially, and so does an error there. In a linear problem
u grows as its errors do, but then they never fade, and those of each doubling add up.
"""

import math

import numpy as np

from fracfem.stepping.control.automatic.fading import Moment
from fracfem.stepping.control.automatic.pace import Pace
from fracfem.stepping.posing.equation import Equation

# The rate of growth is found once in so many steps, and counts up to this over the time left.
GROWTH_STEPS, MOST_RATE = 16, 1000.0
# The steps of a nonlinear problem allow for a magnification of up to 60.
MOST_FOLDINGS = math.log(60)
# A row tells nothing if the entries of its mass matrix cancel to this share, or if a step is so
# short that the forces are only the second share of them.
CANCELLED, ROUNDING = 0.1, 1e-14
# A spread that grows faster than this power of the time may be growing exponentially.
BRISK = 1.1
# A rate may be a false alarm, as in a small patch. So it counts for at most so many powers of e,
# and tightens a linear problem by at most the second figure.
MOST_AHEAD, MOST_MARGIN = 30.0, 16.0
# Growth that has been seen tightens it by the square of its powers of e, over this.
HARMLESS = 4.0


class Growth:
    """Finds the factor by which growth tightens the steps. Collective."""

    def __init__(self, equation: Equation, order: float) -> None:
        self._equation, self._order = equation, order
        # The last rate that was found for a linear problem.
        self._rate: float | None = None

    def after(self, pace: Pace, step: int, moment: Moment, gain: float, remaining: float) -> float:
        """Return the factor after a solved step, in which a spread has grown `gain` times."""
        due = (step - pace.first_step) % GROWTH_STEPS == GROWTH_STEPS // 2
        if not self._equation.system.linear:
            return self._margin_for(self._foldings_ahead(remaining)) if due else pace.growth
        if due:
            self._rate = None
        if math.log(gain) * moment.age <= BRISK * moment.size or moment.age < 3 * moment.size:
            return self._margin_for(pace.foldings)
        if self._rate is None:
            self._rate = _rate(self._equation)
        seen = math.log(gain) * remaining / moment.size
        foldings = min(seen, self._foldings(remaining, self._rate), MOST_RATE)
        return max((foldings / HARMLESS) ** 2, self._margin_for(pace.foldings))

    def foresee(self, pace: Pace, end: float) -> bool:
        """Allow for the growth that the first step's solution shows. Tell whether there is any."""
        if (foldings := self._foldings_ahead(end)) <= 1:
            return False
        pace.foldings, pace.growth = foldings, self._margin_for(foldings)
        uncovered = foldings if self._equation.system.linear else foldings - MOST_FOLDINGS
        pace.fading_time = end / min(max(uncovered, 1.0), MOST_MARGIN)
        pace.promised = [spread * math.exp(-foldings) for spread in pace.promised]
        return True

    def _foldings_ahead(self, remaining: float) -> float:
        """Return by how many powers of e an error in the state just solved could grow."""
        return min(self._foldings(remaining, _rate(self._equation)), MOST_AHEAD)

    def _margin_for(self, foldings: float) -> float:
        """Return the factor by which so much growth ahead tightens the steps."""
        if self._equation.system.linear:
            return min(1 + foldings, MOST_MARGIN)
        return math.exp(min(foldings, MOST_FOLDINGS))

    def _foldings(self, time: float, rate: float) -> float:
        """Return the logarithm of the growth in this time."""
        return min(max(rate, 0.0) * time**self._order, MOST_RATE) ** (1 / max(self._order, 0.1))


def _rate(equation: Equation) -> float:
    """Return a bound on the rate at which a change of a subfield grows, in the solved step.

    The sums of the rows bound its greatest value, and those of the columns its amount. The less of
    the two serves, since a drift towards a wall piles up values and makes none.
    """
    system, pattern = equation.system, equation.system.pattern
    whole, inertia = np.zeros((2, len(pattern.columns)))
    with equation.timers.assembly:
        system.assemble_tangents()
        system.jacobian(whole)
        system.jacobian(inertia, inertial=True)
    labels = equation.subfields.labels
    own = labels[pattern.rows] == labels[pattern.columns] if equation.subfields.count > 1 else 1.0
    gather, forces = equation.numbering.gather, (inertia - whole) * own
    masses, sizes = (gather(pattern.row_sums(part * own)) for part in (inertia, np.abs(inertia)))
    sums = pattern.row_sums(forces), pattern.column_sums(forces)
    shares = np.zeros((2, len(masses)))
    for share, total in zip(shares, map(gather, sums), strict=True):
        telling = (np.abs(masses) > CANCELLED * sizes) & (np.abs(total) > ROUNDING * sizes)
        np.divide(total, masses, out=share, where=telling)
    lead = max(max(field.extremes) for field in equation.derivatives)
    return lead * float(equation.subfields.highest(*np.nan_to_num(shares)).min(axis=0).max())
