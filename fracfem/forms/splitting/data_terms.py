"""Sorting the terms of a form into those that hold the new unknown, and the data.

An averaged scheme takes the data at two Gauss times and the rest at the midpoint of a step. So
this sorting is a part of the discrete equation, and every way of solving a step starts from it.
"""

import ufl

from fracfem.forms.halves import halves
from fracfem.forms.rewriting import Rewritten


def separate(rewritten: Rewritten) -> tuple[list[ufl.Integral], list[ufl.Integral]]:
    """Return the integrals that hold the new unknown, and those that are free of it.

    Sums are regrouped through linear operations, through conditionals whose test is free of the
    unknown, and through products and quotients in which only one factor, or the numerator, holds
    it. Anything else that holds the unknown stays whole.
    """
    implicit: list[ufl.Integral] = []
    data: list[ufl.Integral] = []
    for integral in rewritten.integrals:
        parts = halves(integral.integrand(), rewritten.unknowns)
        for integrals, part in zip((implicit, data), parts, strict=True):
            if part is not None and not isinstance(part, ufl.classes.Zero):
                integrals.append(integral.reconstruct(integrand=part))
    return implicit, data
