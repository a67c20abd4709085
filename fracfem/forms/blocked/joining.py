"""Writing a form for each of several unknowns as one form in one unknown."""

from collections.abc import Sequence
from functools import partial

import numpy as np
import ufl
from dolfinx import fem
from ufl import classes as kinds
from ufl.core.expr import Expr

from fracfem.errors import InputError
from fracfem.forms.blocked.joined import Block, JoinedFunction
from fracfem.forms.operators import Derivative, Interpolated
from fracfem.forms.pointwise import is_uniform
from fracfem.forms.traversal import fold, rebuilt


def joined_form(
    forms: Sequence[ufl.Form], unknowns: Sequence[fem.Function], u: JoinedFunction
) -> ufl.Form:
    """Return the sum of the forms, in the components of u and of its test function."""
    blocks, test = u.function_space.blocks, ufl.TestFunction(u.function_space)
    block_of = {id(unknown): block for unknown, block in zip(unknowns, blocks, strict=True)}

    def visit(tested: Block, node: Expr, operands: list[Expr]) -> Expr:
        _refuse_what_needs_one_space(node)
        if isinstance(node, ufl.Argument):
            return _part(test, tested)
        if id(node) in block_of:
            return _part(u, block_of[id(node)])
        if isinstance(node, kinds.CoefficientDerivative):
            varied = [block_of.get(id(part)) for part in node.ufl_operands[1].ufl_operands]
            operands[1:3] = _variation(u, varied, *operands[1:3])
        return rebuilt(node, operands)

    return ufl.Form(
        [
            integral.reconstruct(integrand=fold(integral.integrand(), partial(visit, block)))
            for form, block in zip(forms, blocks, strict=True)
            for integral in form.integrals()
        ]
    )


def _part(whole: Expr, block: Block) -> Expr:
    """Return a block's components of a joined function or argument, in the block's own shape."""

    def entries(numbers: np.ndarray) -> Expr:
        return ufl.as_tensor(list(map(entries, numbers))) if numbers.ndim else whole[int(numbers)]

    return entries(np.reshape(block.components, block.space.value_shape))


def _variation(
    u: JoinedFunction, blocks: list[Block | None], varied: Expr, directions: Expr
) -> list[Expr]:
    """Return what `ufl.derivative` varies and in which directions, with u for the unknowns.

    UFL varies only a whole function, so u's direction is 0 outside these blocks.
    """
    entries: list[Expr] = [kinds.Zero()] * len(u)
    others = []
    for block, *pair in zip(blocks, varied.ufl_operands, directions.ufl_operands, strict=True):
        if block is None:
            others.append(pair)
            continue
        for place, index in zip(block.components, np.ndindex(pair[1].ufl_shape), strict=True):
            entries[place] = pair[1][index] if index else pair[1]
    pairs = [*others, [u, ufl.as_vector(entries)]] if any(blocks) else others
    return [kinds.ExprList(*column) for column in zip(*pairs, strict=True)]


def _refuse_what_needs_one_space(node: Expr) -> None:
    if isinstance(node, Interpolated):
        raise InputError(
            "Interpolated takes one scalar unknown, and not a list of them. Leave it out, or put "
            "the term under the vertex rule."
        )
    projected = isinstance(node, Derivative) and node.projected
    if projected and isinstance(node.order, Expr) and not is_uniform(node.order):
        raise InputError(
            "With a list of forms, an order that varies in space acts node by node. Leave "
            "`projected` out."
        )
