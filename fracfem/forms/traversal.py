"""Walks over UFL expressions, in an order that is the same on every rank."""

from collections.abc import Callable, Iterable, Iterator

import ufl
from ufl.algorithms import expand_derivatives
from ufl.core.expr import Expr


def nodes(*roots: Expr) -> Iterator[Expr]:
    """Yield each node once, after its operands."""
    seen: set[int] = set()
    stack = [(root, False) for root in reversed(roots)]
    while stack:
        node, expanded = stack.pop()
        if expanded:
            yield node
        elif id(node) not in seen:
            seen.add(id(node))
            stack.append((node, True))
            stack.extend((operand, False) for operand in reversed(node.ufl_operands))


def fold[T](root: Expr, visit: Callable[[Expr, list[T]], T]) -> T:
    """Call `visit` on each node with the results for its operands, and return the root's result."""
    results: dict[int, T] = {}
    # UFL swaps operands for equal ones as it compares nodes, so note them before any visit.
    for node, operands in [(node, node.ufl_operands) for node in nodes(root)]:
        results[id(node)] = visit(node, [results[id(operand)] for operand in operands])
    return results[id(root)]


def rebuilt(node: Expr, operands: list[Expr]) -> Expr:
    """Return the node with these operands, or the node itself if they are its own."""
    same = all(new is old for new, old in zip(operands, node.ufl_operands, strict=True))
    return node if same else node._ufl_expr_reconstruct_(*operands)


def substitute(root: Expr, old: Expr, new: Expr) -> Expr:
    return fold(root, lambda node, operands: new if node is old else rebuilt(node, operands))


def inputs(*roots: Expr) -> list[Expr]:
    """Return the functions and constants that the expressions hold."""
    return [node for node in nodes(*roots) if isinstance(node, ufl.Coefficient | ufl.Constant)]


def arguments_in(root: Expr) -> set[ufl.Argument]:
    """Return the test and trial functions that the expression holds."""
    return {node for node in nodes(root) if isinstance(node, ufl.Argument)}


def integrands(integrals: Iterable[ufl.Integral]) -> list[Expr]:
    return [integral.integrand() for integral in integrals]


def covers_all_cells(integral: ufl.Integral) -> bool:
    """Tell whether an integral is over all the cells of its test function's mesh."""
    meshes = {v.ufl_function_space().ufl_domain() for v in arguments_in(integral.integrand())}
    whole = (integral.integral_type(), integral.subdomain_id()) == ("cell", "everywhere")
    return whole and meshes <= {integral.ufl_domain()}


def form_inputs(form: ufl.Form) -> list[Expr]:
    return inputs(*integrands(form.integrals()))


def holds(root: Expr, terminal: Expr) -> bool:
    return any(node is terminal for node in nodes(root))


def differentiates(root: Expr, space: ufl.FunctionSpace) -> bool:
    """Tell whether the expression holds a derivative in space of a function in this space."""
    slopes = [n for n in nodes(expand_derivatives(root)) if isinstance(n, ufl.classes.Grad)]
    functions = [part for part in inputs(*slopes) if isinstance(part, ufl.Coefficient)]
    return any(function.ufl_function_space() == space for function in functions)


def zero_like(expression: Expr) -> Expr:
    return ufl.classes.Zero(
        expression.ufl_shape, expression.ufl_free_indices, expression.ufl_index_dimensions
    )


def without_labels(root: Expr) -> Expr:
    """Drop the marks of `ufl.variable`, which mean nothing once derivatives are expanded."""

    def visit(node: Expr, operands: list[Expr]) -> Expr:
        return operands[0] if isinstance(node, ufl.classes.Variable) else rebuilt(node, operands)

    return fold(root, visit)
