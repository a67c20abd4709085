"""Taking the smooth background from some data, so that a narrow feature counts by its own size.

Beside 293 K, or a source whose parts cancel, a spot may be a tiny share of ∫ |f| and yet be all
that happens.
"""

from mpi4py import MPI

import numpy as np

from fracfem.cases.building.regions import Field
from fracfem.cases.narrow.patch import POLE_CAP, Patch
from fracfem.expressions.intervals import bounds
from fracfem.expressions.tree import SPACE, ZERO, Node, apply, join, number

# A longer sum is left whole, since each of its terms is bounded on every cell.
MOST_TERMS = 16


def layers_of(patch: Patch) -> list[Field]:
    """Return the features and then their background, or the data whole. Collective."""
    terms = [_terms(piece.tree) for piece in patch.field]
    if not 1 < max(map(len, terms)) <= MOST_TERMS:
        return [patch.field]
    rough = np.array(
        [_is_rough(term, patch, index) for index, own in enumerate(terms) for term in own]
    )
    patch.mesh.comm.Allreduce(MPI.IN_PLACE, rough, op=MPI.LOR)
    if rough.all() or not rough.any():
        return [patch.field]
    flags = iter(rough.tolist())
    sorted_terms = [[(term, next(flags)) for term in own] for own in terms]
    return [
        [
            piece.with_tree(join("+", [term for term, flag in own if flag == wanted] or [ZERO]))
            for piece, own in zip(patch.field, sorted_terms, strict=True)
        ]
        for wanted in (True, False)
    ]


def _terms(node: Node) -> list[Node]:
    """Write an expression as a sum, in which a choice of two numbers is the lesser and a step."""
    if not node.names & SPACE or node.depth > MOST_TERMS:
        return [node]
    first, last = (node.operands[0], node.operands[-1]) if node.operands else (node, node)
    match node.operation:
        case "+":
            return _terms(first) + _terms(last)
        case "negate":
            return [apply("negate", term) for term in _terms(first)]
        case "*" if not first.names & SPACE:
            return [apply("*", first, term) for term in _terms(last)]
        case "*" | "/" if not last.names & SPACE:
            return [apply(node.operation, term, last) for term in _terms(first)]
        case "where" if not (node.operands[1].names or last.names):
            values = node.operands[1].value, last.value
            if values[0] * values[1] > 0:
                base = min(values, key=abs)
                return [number(base), apply("where", first, *(number(v - base) for v in values))]
    return [node]


def _is_rough(term: Node, patch: Patch, piece: int) -> bool:
    """Tell whether a term may be rough in this rank's cells of one piece, at any time."""
    if not term.names & SPACE:
        return False
    if "t" in term.names:
        return True
    lower, upper = (corners[:, patch.pieces == piece] for corners in patch.whole_boxes)
    return bool(bounds(term, lower, upper, 0.0, POLE_CAP).rough.any())
