"""An expression as a tree, with its constant parts folded into numbers."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from fracfem.expressions.functions import COMPARISONS, OPERATIONS

AXES = ("x", "y", "z")
SPACE = frozenset(AXES)


@dataclass(frozen=True)
class Node:
    """A number, a variable, or an operation on other nodes. Make one by the functions below."""

    operation: str
    operands: tuple["Node", ...] = ()
    value: float = 0.0
    names: frozenset[str] = frozenset()  # the variables that it depends on
    depth: int = 0
    jumps: bool = False  # whether it holds a comparison or a `where`

    def evaluate(self, **variables: ArrayLike) -> np.ndarray:
        """The value for these variables, which broadcast. Where it is undefined it is NaN."""
        with np.errstate(all="ignore"):
            return self._evaluate(variables)

    def at(self, x: np.ndarray, t: ArrayLike = 0.0, u: ArrayLike = 0.0) -> np.ndarray:
        """The values at points x of shape (3, ...)."""
        values = self.evaluate(x=x[0], y=x[1], z=x[2], t=t, u=u)
        shape = np.broadcast_shapes(x.shape[1:], np.shape(t), np.shape(u))
        return values if np.shape(values) == shape else np.full(shape, values)

    def substitute(self, name: str, replacement: "Node") -> "Node":
        if name not in self.names:
            return self
        if not self.operands:
            return replacement
        return apply(self.operation, *(o.substitute(name, replacement) for o in self.operands))

    def walk(self) -> Iterator["Node"]:
        """This node and all below it."""
        pending = [self]
        while pending:
            node = pending.pop()
            pending.extend(node.operands)
            yield node

    def _evaluate(self, variables: dict[str, ArrayLike]) -> np.ndarray:
        if self.operands:
            return OPERATIONS[self.operation](*[o._evaluate(variables) for o in self.operands])
        if self.names:
            return np.asarray(variables[self.operation], dtype=float)
        return np.asarray(self.value)


@dataclass(frozen=True)
class Expression:
    """A value of the case file: what was written, what it means, and the key it stands under."""

    text: str | float
    tree: Node = field(repr=False)
    key: str = field(compare=False, repr=False)


def number(value: float) -> Node:
    return Node("number", value=float(value))


def variable(name: str) -> Node:
    return Node(name, names=frozenset([name]))


def apply(operation: str, *operands: Node) -> Node:
    if operation == "where" and not operands[0].names and not np.isnan(operands[0].value):
        return operands[1] if operands[0].value else operands[2]
    node = Node(
        operation,
        operands,
        names=frozenset().union(*(operand.names for operand in operands)),
        depth=1 + max(operand.depth for operand in operands),
        jumps=operation in (*COMPARISONS, "where") or any(o.jumps for o in operands),
    )
    return node if node.names else number(float(node.evaluate()))


def join(operation: str, nodes: Sequence[Node]) -> Node:
    """The sum, product, least or greatest of many nodes, as a shallow tree."""
    if len(nodes) == 1:
        return nodes[0]
    half = (len(nodes) + 1) // 2
    return apply(operation, join(operation, nodes[:half]), join(operation, nodes[half:]))


ZERO, ONE = number(0), number(1)
