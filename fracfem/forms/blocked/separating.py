"""Taking a form in joined functions apart into the blocks that DOLFINx compiles."""

from collections.abc import Iterator, Sequence
from itertools import product

import numpy as np
import ufl
from dolfinx import fem
from ufl import classes as kinds
from ufl.algorithms import expand_derivatives
from ufl.core.expr import Expr

from fracfem.forms.blocked.joined import Block, JoinedFunction, JoinedSpace, blocks_of
from fracfem.forms.traversal import arguments_in, fold, inputs, rebuilt


def separated(form: ufl.Form) -> Iterator[tuple[list[Block], ufl.Form]]:
    """Yield the form of each block that is not zero, with the block of each of its arguments."""
    blocks, arity = form.arguments()[0].ufl_function_space().blocks, len(form.arguments())
    integrals = expand_derivatives(form).integrals()
    for chosen in product(range(len(blocks)), repeat=arity):
        pieces = [(integral, in_parts(integral.integrand(), chosen)) for integral in integrals]
        kept = [i.reconstruct(integrand=p) for i, p in pieces if len(arguments_in(p)) == arity]
        if kept:
            yield [blocks[number] for number in chosen], ufl.Form(kept)


def in_parts(expression: Expr, chosen: Sequence[int] = ()) -> Expr:
    """Return an expanded expression in the parts of its joined functions and arguments.

    `chosen` has a block's number for each argument, which is then 0 in all other blocks.
    """

    def parts_of(argument: ufl.Argument) -> Iterator[Expr]:
        number = argument.number()
        for place, block in enumerate(argument.ufl_function_space().blocks):
            if chosen and chosen[number] != place:
                yield kinds.Zero(block.space.value_shape)
            else:
                yield ufl.Argument(block.space, number, place)

    def visit(node: Expr, operands: list[Expr]) -> Expr:
        if isinstance(node, JoinedFunction):
            return _flattened(node.parts)
        if isinstance(node, ufl.Argument) and isinstance(node.ufl_function_space(), JoinedSpace):
            return _flattened(list(parts_of(node)))
        if isinstance(node, kinds.Grad | kinds.Restricted):
            return _entry_by_entry(node, operands[0])
        return operands[0] if isinstance(node, kinds.Variable) else rebuilt(node, operands)

    return expand_derivatives(fold(expression, visit))


def blocks_held(expression: Expr, V: fem.FunctionSpace | JoinedSpace) -> list[Block]:
    """Return the blocks of the unknown's space on which an expression in it depends."""
    if not isinstance(V, JoinedSpace):
        return blocks_of(V)
    held = set(inputs(in_parts(expand_derivatives(expression))))
    joined = [part for part in inputs(expression) if isinstance(part, JoinedFunction)]
    return [b for k, b in enumerate(V.blocks) if any(f.parts[k] in held for f in joined)]


def _flattened(parts: Sequence[Expr]) -> Expr:
    return ufl.as_vector([p[at] if at else p for p in parts for at in np.ndindex(p.ufl_shape)])


def _entry_by_entry(node: Expr, operand: Expr) -> Expr:
    """Apply a gradient or a restriction inside any list, so that an index can pick one entry.

    The other entries must drop out, since they may live where the integral's cells do not.
    """
    if isinstance(operand, kinds.ListTensor):
        return ufl.as_tensor([_entry_by_entry(node, entry) for entry in operand.ufl_operands])
    if isinstance(operand, kinds.Zero) and isinstance(node, kinds.Grad):
        return kinds.Zero((*operand.ufl_shape, node.ufl_shape[-1]))
    return type(node)(operand)
