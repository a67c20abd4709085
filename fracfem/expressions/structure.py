"""What the shape of an expression says about how to integrate it."""

import math
from itertools import product

from fracfem.expressions.functions import COMPARISONS, SPECIAL
from fracfem.expressions.tree import (
    ONE,
    SPACE,
    ZERO,
    Node,
    apply,
    is_pieced,
    join,
    number,
    variable,
)

MAX_PRODUCTS = 32
LARGEST_WHOLE = 1e6

type Products = list[tuple[Node, Node]]


def separate(
    node: Node, *, branches: bool = True, expand: bool = False
) -> tuple[Products, list[Node]]:
    """Write a sum as products g(t) h(x), and the terms that are no such product.

    With `branches`, a factor is taken out of a `where`, and may be undefined outside it. With
    `expand`, products of sums are multiplied out, though their terms may then cancel.
    """
    if node.names <= SPACE:
        return [] if node == ZERO else [(ONE, node)], []
    if node.names == {"t"}:
        return [(node, ONE)], []
    if node.operation not in ("+", "negate", "*", "/", "where"):
        return [], [node]
    if node.operation == "where" and not branches:
        return [], [node]
    parts = [separate(operand, branches=branches, expand=expand) for operand in node.operands]
    products = [part[0] for part in parts]
    if node.operation == "+":
        return products[0] + products[1], parts[0][1] + parts[1][1]
    if node.operation == "negate":
        rest = [apply("negate", term) for term in parts[0][1]]
        return [(g, apply("negate", h)) for g, h in products[0]], rest
    if any(part[1] for part in parts):
        return [], [node]
    if node.operation == "where":
        return _branches(node, products[1], products[2])
    counts = len(products[0]), len(products[1])
    if counts[0] * counts[1] > MAX_PRODUCTS or (min(counts) > 1 and not expand):
        return [], [node]
    if node.operation == "/" and counts[1] != 1:
        return [], [node]
    return [
        (_combine(node.operation, g1, g2), _combine(node.operation, h1, h2))
        for (g1, h1), (g2, h2) in product(*products)
    ], []


def reaction_of(tree: Node) -> Node:
    """Return the sum of the terms that depend on u."""
    return join("+", [term for term in separate(tree)[1] if "u" in term.names] or [ZERO])


def weighted_reactions(node: Node) -> Products:
    """Write an expression as a sum of products h g, where h is free of u, and g holds u or is 1."""
    if "u" not in node.names:
        return [] if node == ZERO else [(node, ONE)]
    first, last = (node.operands[0], node.operands[-1]) if node.operands else (node, node)
    products = [(ONE, node)]
    match node.operation:
        case "+":
            products = weighted_reactions(first) + weighted_reactions(last)
        case "negate":
            products = [(apply("negate", h), g) for h, g in weighted_reactions(first)]
        case "*" if first.names & SPACE or last.names & SPACE:
            factors = product(_factors(first), _factors(last))
            products = [(_combine("*", a[0], b[0]), _combine("*", a[1], b[1])) for a, b in factors]
        case "*" if "u" not in first.names:
            products = [(_combine("*", first, h), g) for h, g in weighted_reactions(last)]
        case "/" if "u" in last.names:
            products = [(h, apply("/", g, last)) for h, g in _factors(first)]
        case "/":
            products = [(apply("/", h, last), g) for h, g in _factors(first)]
        case "where" if "u" not in first.names:
            products = [(apply("where", first, h, ZERO), g) for h, g in _factors(node.operands[1])]
            products += [(apply("where", first, ZERO, h), g) for h, g in _factors(last)]
    return products if len(products) <= MAX_PRODUCTS else [(ONE, node)]


def _factors(node: Node) -> Products:
    """Split only what varies in space, since the terms of an expanded product may cancel."""
    return (
        weighted_reactions(node) if node.names & SPACE or "u" not in node.names else [(ONE, node)]
    )


def template(tree: Node) -> tuple[Node, dict[str, float]]:
    """Return the expression with the variables #0, #1, … in place of its numbers, and those.

    Whole exponents and the arguments of special functions stay, as they decide how it is compiled.
    """
    numbers: dict[str, float] = {}

    def visit(node: Node, operands: list[Node]) -> Node:
        if not node.names:
            numbers[name := f"#{len(numbers)}"] = node.value
            return variable(name)
        if not operands or node.operation in SPECIAL or is_pieced(node.operation):
            return node
        if node.operation == "^" and whole(node.operands[1]) is not None:
            operands[1] = node.operands[1]
        return apply(node.operation, *operands)

    shape = tree.fold(visit)
    return shape, {name: value for name, value in numbers.items() if name in shape.names}


def clipped(tree: Node, bounds: tuple[float, float] | None) -> Node:
    """Return the expression with u held within the bounds (Kopteva, §8.1)."""
    u = variable("u")
    for operation, bound in zip(("max", "min"), bounds or (), strict=False):
        if math.isfinite(bound):
            u = apply(operation, u, number(bound))
    return tree.substitute("u", u)


def polynomial_degree(node: Node, degrees: dict[str, int]) -> int | None:
    """The degree in space, given that of each variable. None if it is not a polynomial."""
    if not node.names & degrees.keys():
        return 0
    if not node.operands:
        return degrees[node.operation]
    if node.operation in COMPARISONS:
        return None
    parts = [polynomial_degree(operand, degrees) for operand in node.operands]
    known = [part for part in parts if part is not None]
    if len(known) < len(parts):
        return None
    match node.operation:
        case "+" | "negate":
            return max(known)
        case "*":
            return sum(known)
        case "/" if known[1] == 0:
            return known[0]
        case "where" if known[0] == 0:
            return max(known)
        case "^" if (exponent := whole(node.operands[1])) is not None and exponent >= 0:
            return known[0] * exponent
    return None


def whole(node: Node) -> int | None:
    """The node as a whole number of modest size, if it is one."""
    if not node.names and abs(node.value) < LARGEST_WHOLE and node.value.is_integer():
        return int(node.value)
    return None


def _branches(node: Node, taken: Products, other: Products) -> tuple[Products, list[Node]]:
    test = node.operands[0]
    if test.names == {"t"}:
        inside = [(apply("where", test, g, ZERO), h) for g, h in taken]
        return inside + [(apply("where", test, ZERO, g), h) for g, h in other], []
    if test.names <= SPACE:
        inside = [(g, apply("where", test, h, ZERO)) for g, h in taken]
        return inside + [(g, apply("where", test, ZERO, h)) for g, h in other], []
    return [], [node]


def _combine(operation: str, a: Node, b: Node) -> Node:
    return a if b == ONE else b if a == ONE and operation == "*" else apply(operation, a, b)
