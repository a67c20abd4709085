"""Taking out of a form the derivatives of what is not linear in u.

There is no chain rule for them. But where the rest of such a term is steady, the term is the
derivative of an assembled vector, the amount that each test function sees. The history holds that.
"""

from collections.abc import Collection

import ufl
from ufl import classes as kinds
from ufl.algorithms import expand_derivatives
from ufl.core.expr import Expr

from fracfem.errors import InputError
from fracfem.forms.traversal import holds, inputs, substitute, without_labels


def take_out(
    integrals: list[ufl.Integral], marker: Expr, barred: Collection[Expr]
) -> tuple[list[ufl.Integral], list[ufl.Integral]]:
    """Return the terms that are multiplied by the constant `marker`, without it, and the others.

    Those terms may hold nothing that is `barred`.
    """
    marked: list[ufl.Integral] = []
    rest: list[ufl.Integral] = []
    variable = ufl.variable(marker)
    for integral in integrals:
        whole = integral.integrand()
        if not holds(whole, marker):
            rest.append(integral)
            continue
        slope = expand_derivatives(ufl.diff(substitute(whole, marker, variable), variable))
        slope = without_labels(slope)
        if any(part is marker or part in barred for part in inputs(slope)):
            raise InputError(
                "The derivative of what is not linear in u must stand linearly in its term, with "
                "factors that are free of u and t. Divide the equation by such a factor, or make "
                "the argument an unknown of a mixed space."
            )
        for part, found in ((slope, marked), (substitute(whole, marker, kinds.Zero()), rest)):
            if not isinstance(part, kinds.Zero):
                found.append(integral.reconstruct(integrand=part))
    return marked, rest
