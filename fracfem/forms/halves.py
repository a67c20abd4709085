"""An expression as the sum of a part that holds the unknown and a part that is free of it."""

from collections.abc import Collection
from functools import partial

import ufl
from ufl import classes as kinds
from ufl.core.expr import Expr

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


def halves(expression: Expr, unknowns: Collection[Expr]) -> Halves:
    """Return the part of an expanded expression that holds any of `unknowns`, and the rest."""
    return fold(expression, partial(_halves, set(unknowns)))


def shared_factors(expression: Expr, unknowns: Collection[Expr]) -> list[Expr]:
    """Return the factors that `halves` puts into both parts, as it does k in k·(u − 300)."""
    known = set(unknowns)
    found: list[Expr] = []

    def visit(node: Expr, operands: list[Halves]) -> Halves:
        implicit, data = _halves(known, node, operands)
        if isinstance(node, kinds.Product) and implicit is not None and data is not None:
            found.extend(rest for holding, rest in operands if holding is None)
        return implicit, data

    fold(expression, visit)
    return found


def _halves(unknowns: set[Expr], node: Expr, operands: list[Halves]) -> Halves:
    """Return the halves of a node, given those of its operands."""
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
    """Return the operands in which the node is jointly linear, if no other holds the unknown."""
    if isinstance(node, kinds.Sum | kinds.ListTensor):
        return list(range(len(node.ufl_operands)))
    if isinstance(node, kinds.Conditional) and 0 not in holding:
        return [1, 2]
    if isinstance(node, kinds.Product) and len(holding) == 1:
        return holding
    if isinstance(node, (kinds.Division, *LINEAR)) and holding == [0]:
        return holding
    return []
