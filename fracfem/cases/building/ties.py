"""Comparisons whose two sides are equal but for rounding count as comparisons of equals.

Whether a node at 0.3 L passes the test x < 0.3*L would otherwise depend on the last bit of L, and
so on the unit of length. The same goes for a step that ends on a switch in time. A test that
guards a root of its own variable is left as it stands.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, fields, is_dataclass, replace
from typing import Any

import numpy as np
from dolfinx.mesh import Mesh

from fracfem.cases.case import Case
from fracfem.expressions.functions import COMPARISONS
from fracfem.expressions.structure import whole
from fracfem.expressions.tree import AXES, Expression, Node, apply, is_stepwise, number, variable
from fracfem.geometry.domain import bounding_box

# A few dozen roundings, as a share of the terms that are compared.
ROUNDING = 1e-14


def with_ties_settled(case: Case, mesh: Mesh) -> Case:
    """The case with each comparison in x and t moved by a rounding error. Collective."""
    settler = _settler(case, mesh)
    return replace(
        case,
        equation=settler.within(case.equation),
        boundaries=settler.within(case.boundaries),
        point_sources=settler.within(case.point_sources),
    )


def settled[T](value: T, case: Case, mesh: Mesh) -> T:
    """Return any part of a case with its comparisons moved likewise. Collective."""
    return _settler(case, mesh).within(value)


def _settler(case: Case, mesh: Mesh) -> "_Settler":
    reach = np.abs(bounding_box(mesh)).max(axis=0)
    # Adaptive steps find a switch in time for themselves, to the last bit.
    return _Settler(dict(zip(AXES, reach, strict=False)), in_time=case.time.steps is not None)


@dataclass(frozen=True)
class _Settler:
    reach: Mapping[str, float]  # the largest coordinate along each axis
    in_time: bool

    def within(self, value: Any) -> Any:  # it returns the type that it is given
        """A table or a value of the case, with all its expressions settled."""
        if isinstance(value, Expression):
            return replace(value, tree=value.tree.fold(self._settled))
        if isinstance(value, Node):
            return value.fold(self._settled)
        if isinstance(value, tuple):
            return tuple(map(self.within, value))
        if isinstance(value, dict):
            return {key: self.within(item) for key, item in value.items()}
        if is_dataclass(value) and not isinstance(value, type):
            entries = {field.name: getattr(value, field.name) for field in fields(value)}
            return replace(value, **self.within(entries))
        return value

    def _settled(self, node: Node, operands: list[Node]) -> Node:
        if not node.jumps:
            return node
        if node.operation == "where" and _guards_a_root(node):
            operands[0] = node.operands[0]
        movable = "u" not in node.names and (self.in_time or node.names != {"t"})
        if is_stepwise(node.operation):
            count = 1 if node.operation == "mod" else len(operands)
            operands[:count] = [self._nudged(node.operation, o) for o in operands[:count]]
        if node.operation in COMPARISONS and movable:
            slack = ROUNDING * sum(map(self._size, operands))
            if 0 < slack < math.inf:
                return _with_slack(node.operation, operands[0], operands[1], slack)
        return apply(node.operation, *operands)

    def _nudged(self, operation: str, argument: Node) -> Node:
        """Move the argument of a stepwise function, so that within rounding of a jump is on it."""
        if "u" in argument.names or not argument.names:
            return argument
        if argument.names == {"t"} and not self.in_time:
            # Adaptive steps that end on a jump then leave the state just before it.
            return argument.substitute("t", apply("*", variable("t"), number(1 - ROUNDING)))
        size = number(self._size(argument))
        if "t" in argument.names:
            size = apply("+", size, apply("abs", argument))
        share = -ROUNDING if operation == "ceil" else ROUNDING
        return apply("+", argument, apply("*", number(share), size))

    def _size(self, node: Node) -> float:
        """The size of the terms whose rounding is in the node, or 0 where that is not known."""
        if not node.operands:
            return self.reach.get(node.operation, abs(node.value))
        if node.operation in COMPARISONS:
            return 0.0
        sizes = [self._size(operand) for operand in node.operands]
        if node.operation in ("+", "negate", "abs"):
            return sum(sizes)
        if node.operation == "*":
            return math.prod(sizes)
        if node.operation == "/" and not node.operands[1].names and sizes[1]:
            return sizes[0] / sizes[1]
        return 0.0


def _with_slack(comparison: str, left: Node, right: Node, slack: float) -> Node:
    if comparison in ("==", "!="):
        gap = apply("abs", apply("+", left, apply("negate", right)))
        return apply("<=" if comparison == "==" else ">", gap, number(slack))
    shift = slack if comparison in ("<=", ">") else -slack
    if not left.names:
        return apply(comparison, number(left.value - shift), right)
    return apply(comparison, left, apply("+", right, number(shift)))


def _guards_a_root(where: Node) -> bool:
    """As in where(x <= 1, sqrt(1 - x), 0), whose branch is undefined just past the switch."""
    test, *branches = where.operands
    return any(
        node.operands[0].names & test.names
        for branch in branches
        for node in branch.walk()
        if node.operation == "sqrt" or (node.operation == "^" and whole(node.operands[1]) is None)
    )
