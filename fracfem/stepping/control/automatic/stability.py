"""The steps at which a high degree would magnify the fast oscillations that it cannot follow.

Degree 2 is stable for every wave, and higher ones only in a sector, or if the step is short enough
for the fastest oscillation. For a wave that limit is known beforehand. In any other problem it
shows when the carried error begins to swing from step to step.
"""

import math

import numpy as np

from fracfem.stepping.control.automatic.pace import Pace
from fracfem.stepping.posing.equation import Equation

# The highest order of a derivative at which each degree is stable for waves, whatever the step.
STABLE_UP_TO = {5: 1.4, 4: 1.68, 3: 1.91}
# Degree 5 damps an oscillation that turns by less than this angle in a step.
MOST_TURN = 0.65
# The fastest rate of a mass matrix may be so many times what its diagonal gives.
BEYOND_DIAGONAL = 2.0
# From this order on, a derivative may leave oscillations undamped.
OSCILLATING = 0.9
# The error swings if its second difference is this share of it. After so many such steps in a row,
# the limit falls to a share of the step, until the next break in the data.
SWING, MOST_SWINGS, CUT = 0.3, 6, 0.75
# A swing that fades is no instability. It must have become so many times wider.
WIDER = 1.3
# A swing may have had another cause. So the limit rises by this factor at each step in which the
# error is below this share of the accuracy.
LIFT, CALM = 1.05, 0.1


def safe_degree(order: float) -> int:
    """Return the highest degree that needs no limit on its steps, in an equation of this order."""
    if order < OSCILLATING:
        return max(STABLE_UP_TO)
    return next((degree for degree, most in STABLE_UP_TO.items() if 1 < order <= most), 2)


def first_limit(equation: Equation, order: float, time: float) -> float:
    """Return a wave's longest step at the higher degrees, by Gershgorin's bound. Collective."""
    if order <= min(STABLE_UP_TO.values()):
        return math.inf
    system, pattern, state = equation.system, equation.system.pattern, equation.u.copy()
    stiffness, inertia = np.zeros((2, len(pattern.columns)))
    equation.force(state, time)
    system.assemble_tangents()
    system.jacobian(stiffness)
    for field in equation.derivatives:
        if field.order.high > 1:
            field.set(1.0, None)
    system.jacobian(inertia, inertial=True)
    equation.u[:] = state
    labels, gather = equation.subfields.labels, equation.numbering.gather
    own = labels[pattern.rows] == labels[pattern.columns]
    sums = gather(pattern.row_sums(np.abs(stiffness) * own))
    masses = np.abs(gather(inertia[pattern.diagonal]))
    rates = np.divide(sums, masses, out=np.zeros_like(sums), where=masses > 0)
    fastest = BEYOND_DIAGONAL * float(equation.subfields.largest(rates).max())
    return MOST_TURN / fastest ** (1 / order) if 0 < fastest < math.inf else math.inf


def watch_swings(pace: Pace, size: float, swing: float) -> None:
    """Lower the limit if the error has swung for long and ever wider, then give that time to tell.

    `swing` is this step's share of the spread, or 0 if the error does not swing.
    """
    pace.swings = pace.swings + 1 if swing or pace.swings < 0 else 0
    pace.least_swing = min(pace.least_swing, swing) if pace.swings > 1 else swing
    if pace.swings >= MOST_SWINGS and swing > WIDER * pace.least_swing:
        pace.swings, pace.limit = -MOST_SWINGS, min(pace.limit, CUT * size)


def lift_limit(pace: Pace, error: float) -> None:
    """Raise the limit while the error, as a share of the accuracy, is small and does not swing."""
    if not pace.swings and error < CALM:
        pace.limit *= LIFT
