"""How much a nonlinear problem may magnify errors that are still too small to be seen.

Ahead of a front, u is tiny and grows exponentially, and so does an error there.
"""

import math

import numpy as np

from fracfem.stepping.posing.equation import Equation

# The steps allow for a magnification of up to this factor.
MOST_GROWTH = 60.0
# A row tells nothing if the entries of its mass matrix cancel to this share.
CANCELLED = 0.1


def magnification(equation: Equation, order: float, remaining: float) -> float:
    """Return by how much an even change of a subfield could grow in this time. Collective.

    It goes by the state of the step just solved.
    """
    system, pattern = equation.system, equation.system.pattern
    if system.linear:  # u grows as its errors do
        return 1.0
    whole, inertia = np.zeros((2, len(pattern.rows)))
    with equation.timers.assembly:
        system.assemble_tangents()
        system.jacobian(whole)
        system.jacobian(inertia, inertial=True)
    labels = equation.subfields.labels
    own = labels[pattern.rows] == labels[pattern.columns] if equation.subfields.count > 1 else 1.0
    forces, masses, sizes = (
        equation.numbering.gather(np.bincount(pattern.rows, entries * own, len(labels)))
        for entries in (inertia - whole, inertia, np.abs(inertia))
    )
    telling = np.abs(masses) > CANCELLED * sizes
    shares = np.divide(forces, masses, out=np.zeros_like(forces), where=telling)
    lead = max(max(field.extremes) for field in equation.derivatives)
    rate = lead * float(equation.subfields.highest(np.nan_to_num(shares)).max())
    power = min(max(rate, 0.0) * remaining**order, MOST_GROWTH) ** (1 / max(order, 0.1))
    return math.exp(min(power, math.log(MOST_GROWTH)))
