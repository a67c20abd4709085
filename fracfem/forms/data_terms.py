"""Sorting the terms of a form into those that hold the new unknown, and the data.

An averaged scheme takes the data at two Gauss times and the rest at the midpoint of a step. So
this sorting is a part of the discrete equation, and every way of solving a step starts from it.
"""

from functools import partial

import ufl
from ufl import classes as kinds
from ufl.core.expr import Expr

from fracfem.forms.rewriting import Rewritten
from fracfem.forms.traversal import fold, rebuilt, zero_like

# Operations that are linear in their first operand. Any further operand is an index.
LINEAR = (
    kinds.Indexed,
    kinds.IndexSum,
    kinds.ComponentTensor,
    kinds.Restricted,
    kinds.Grad,
    kinds.Conj,
    kinds.Real,
)

# The part of an expression that holds the unknown, and the rest. None stands for no such part.
type Halves = tuple[Expr | None, Expr | None]


def separate(rewritten: Rewritten) -> tuple[list[ufl.Integral], list[ufl.Integral]]:
    """Return the integrals that hold the new unknown, and those that are free of it.

    Sums are regrouped through linear operations, through conditionals whose test is free of the
    unknown, and through products and quotients in which only one factor, or the numerator, holds
    it. Anything else that holds the unknown stays whole.
    """
    visit = partial(_halves, set(rewritten.unknowns))
    implicit: list[ufl.Integral] = []
    data: list[ufl.Integral] = []
    for integral in rewritten.integrals:
        for integrals, half in zip(
            (implicit, data), fold(integral.integrand(), visit), strict=True
        ):
            if half is not None and not isinstance(half, kinds.Zero):
                integrals.append(integral.reconstruct(integrand=half))
    return implicit, data


def _halves(unknowns: set[Expr], node: Expr, operands: list[Halves]) -> Halves:
    if isinstance(node, ufl.Coefficient) and node in unknowns:
        return node, None
    holding = [place for place, (implicit, _) in enumerate(operands) if implicit is not None]
    if not holding:
        return None, node
    places = _linear_places(node, holding)
    if all(operands[place][1] is None for place in places):
        return node, None

    def half(side: int) -> Expr:
        children = list(node.ufl_operands)
        for place in places:
            part = operands[place][side]
            children[place] = zero_like(children[place]) if part is None else part
        return rebuilt(node, children)

    data = half(1)
    return (node, None) if isinstance(data, kinds.Zero) else (half(0), data)


def _linear_places(node: Expr, holding: list[int]) -> list[int]:
    """The operands in which the node is jointly linear, if no other one holds the unknown."""
    if isinstance(node, kinds.Sum | kinds.ListTensor):
        return list(range(len(node.ufl_operands)))
    if isinstance(node, kinds.Conditional) and 0 not in holding:
        return [1, 2]
    if isinstance(node, kinds.Product) and len(holding) == 1:
        return holding
    if isinstance(node, (kinds.Division, *LINEAR)) and holding == [0]:
        return holding
    return []
