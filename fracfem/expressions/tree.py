"""An expression as a tree, with its constant parts folded into numbers.

Equal nodes are one object. A part that stands in several places, as the middle of a < b < c does,
is therefore visited once, however deeply such parts nest.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from weakref import WeakValueDictionary

import numpy as np
from numpy.typing import ArrayLike

from fracfem.expressions.functions import COMPARISONS, OPERATIONS, STEPWISE
from fracfem.expressions.lookups import Lookup

AXES = ("x", "y", "z")
SPACE = frozenset(AXES)


@dataclass(frozen=True, eq=False)
class Node:
    """A number, a variable, or an operation on other nodes. Make one by the functions below."""

    operation: str
    operands: tuple["Node", ...] = field(default=(), repr=False)
    value: float = 0.0
    names: frozenset[str] = frozenset()  # the variables that it depends on
    depth: int = 0
    jumps: bool = False  # whether it holds a comparison, a `where` or a stepwise function
    pieced: bool = False  # whether it holds a table or a stepwise function

    def evaluate(self, **variables: ArrayLike) -> np.ndarray:
        """Return the value for these variables, which broadcast. Where undefined, it is NaN."""

        def visit(node: Node, operands: list[np.ndarray]) -> np.ndarray:
            if operands:
                return OPERATIONS[node.operation](*operands)
            return np.asarray(variables[node.operation] if node.names else node.value, dtype=float)

        with np.errstate(all="ignore"):
            return self.fold(visit)

    def at(self, x: np.ndarray, t: ArrayLike = 0.0, u: ArrayLike = 0.0) -> np.ndarray:
        """Return the values at points x of shape (3, ...)."""
        values = self.evaluate(x=x[0], y=x[1], z=x[2], t=t, u=u)
        shape = np.broadcast_shapes(x.shape[1:], np.shape(t), np.shape(u))
        return values if np.shape(values) == shape else np.full(shape, values)

    def substitute(self, name: str, replacement: "Node") -> "Node":
        """Return the expression with another in place of a variable."""

        def visit(node: Node, operands: list[Node]) -> Node:
            if name not in node.names:
                return node
            return apply(node.operation, *operands) if operands else replacement

        return self.fold(visit) if name in self.names else self

    def fold[T](self, visit: Callable[["Node", list[T]], T]) -> T:
        """Compute `visit` of each node and its operands' results, and return that of this node."""
        results: dict[Node, T] = {}
        for node, spent in self._plan:
            results[node] = visit(node, [results[operand] for operand in node.operands])
            for operand in spent:
                del results[operand]
        return results[self]

    def walk(self) -> Iterator["Node"]:
        """Yield this node and all below it, each once and after its operands."""
        return (node for node, _ in self._plan)

    @cached_property
    def _plan(self) -> list[tuple["Node", list["Node"]]]:
        """Each node after its operands, with those of them that no later node needs."""
        ordered: dict[Node, None] = {}
        pending = [self]
        while pending:
            if missing := [o for o in pending[-1].operands if o not in ordered]:
                pending += reversed(missing)
            else:
                ordered[pending.pop()] = None
        last_user = {operand: node for node in ordered for operand in node.operands}
        return [(n, [o for o in set(n.operands) if last_user[o] is n]) for n in ordered]


@dataclass(frozen=True)
class Expression:
    """A value of the case file: what was written, what it means, and the key it stands under."""

    text: str | float
    tree: Node = field(repr=False)
    key: str = field(compare=False, repr=False)


_NODES: WeakValueDictionary[object, Node] = WeakValueDictionary()


def number(value: float) -> Node:
    value = float(value) + 0.0  # which turns −0 into 0
    return _NODES.setdefault(("number", value.hex()), Node("number", value=value))


def variable(name: str) -> Node:
    return _NODES.setdefault(name, Node(name, names=frozenset([name])))


def apply(operation: str, *operands: Node) -> Node:
    """Return the node of an operation, or its value if no operand varies."""
    if operation == "where" and not operands[0].names and not np.isnan(operands[0].value):
        return operands[1] if operands[0].value else operands[2]
    names = frozenset().union(*(operand.names for operand in operands))
    if not names:
        with np.errstate(all="ignore"):
            return number(float(OPERATIONS[operation](*(np.float64(o.value) for o in operands))))
    depth = 1 + max(operand.depth for operand in operands)
    jumps = is_stepwise(operation) or operation in (*COMPARISONS, "where")
    jumps |= any(operand.jumps for operand in operands)
    pieced = is_pieced(operation) or any(operand.pieced for operand in operands)
    node = Node(operation, operands, names=names, depth=depth, jumps=jumps, pieced=pieced)
    return _NODES.setdefault((operation, operands), node)


def is_stepwise(operation: str) -> bool:
    """Tell whether an operation is a function with jumps, or a table in steps."""
    return operation.steps if isinstance(operation, Lookup) else operation in STEPWISE


def is_pieced(operation: str) -> bool:
    """Tell whether an operation is a function with jumps, or any table."""
    return isinstance(operation, Lookup) or operation in STEPWISE


def join(operation: str, nodes: Sequence[Node]) -> Node:
    """Return the sum, product, least or greatest of many nodes, as a shallow tree."""
    if len(nodes) == 1:
        return nodes[0]
    half = (len(nodes) + 1) // 2
    return apply(operation, join(operation, nodes[:half]), join(operation, nodes[half:]))


ZERO, ONE = number(0), number(1)
