"""One expression for the many regions whose values differ only in their numbers.

A term for each of a thousand regions would make a form too large to compile.
"""

from collections import defaultdict
from collections.abc import Callable, Hashable, Sequence

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from scipy import sparse
from ufl.core.expr import Expr

from fracfem.cases.building.regions import Field, Piece, by_cell, region_of
from fracfem.expressions.structure import template
from fracfem.expressions.symbolic import Translator
from fracfem.expressions.tree import number

# Up to so many alike pieces keep a term each, for which the solver has quicker paths.
FEW = 4


def alike(field: Field, trait: Callable[[Piece], Hashable] = lambda piece: None) -> list[Field]:
    """Group some pieces by the shape of their expressions, and by a further trait."""
    groups: dict[Hashable, Field] = defaultdict(list)
    for piece in field:
        groups[template(piece.tree)[0] if len(field) > FEW else piece, trait(piece)].append(piece)
    return [part for g in groups.values() for part in ([g] if len(g) > FEW else [[p] for p in g])]


def merged(group: Field, translate: Translator) -> Expr:
    """Translate alike pieces, no two of which share a cell. Numbers that differ go by cell."""
    if len(group) == 1:
        return translate(group[0].tree)
    (shape, names), region = template(group[0].tree), region_of(group)
    table = [template(piece.tree)[1] for piece in group]
    counts, varying = [len(piece.region.cells) for piece in group], {}
    for name in names:
        column = np.array([numbers[name] for numbers in table])
        if (column == column[0]).all():
            shape = shape.substitute(name, number(column[0]))
        else:
            varying[name] = by_cell(region.mesh, region.cells, column.repeat(counts), column[0])
    return translate.knowing(varying)(shape)


def total(terms: Sequence[Expr]) -> Expr:
    """Add up expressions as a shallow tree, since UFL recurses through a long sum."""
    half = len(terms) // 2
    return total(terms[:half]) + total(terms[half:]) if half else sum(terms)


def apart(field: Field, V: fem.FunctionSpace) -> list[Field]:
    """Divide some pieces into a few groups, in which no two regions share a node. Collective."""
    numbering, comm = V.dofmap.index_map, V.mesh.comm
    nodes = [np.unique(V.dofmap.list[piece.region.cells]) for piece in field]
    pieces = np.arange(len(field)).repeat([len(own) for own in nodes])
    pairs = np.hstack(comm.allgather([pieces, numbering.local_to_global(np.concatenate(nodes))]))
    holds = sparse.csr_array(
        (np.ones(pairs.shape[1]), tuple(pairs)), (len(field), numbering.size_global)
    )
    touching = sparse.csr_array(holds @ holds.T)
    colours = np.full(len(field), -1)
    for index in range(len(field)):
        taken = colours[touching.indices[touching.indptr[index] : touching.indptr[index + 1]]]
        colours[index] = np.setdiff1d(np.arange(len(taken) + 1), taken)[0]
    return [[field[i] for i in np.flatnonzero(colours == c)] for c in range(colours.max() + 1)]


def on_own_cells(group: Field) -> list[Field]:
    """Divide pieces on faces into a few groups, in which no two lie on one cell. Collective."""
    groups: list[tuple[Field, set[int]]] = []
    for piece in group:
        cells, comm = set(piece.region.cells.tolist()), piece.region.mesh.comm
        free = (g for g in groups if comm.allreduce(g[1].isdisjoint(cells), op=MPI.LAND))
        if (chosen := next(free, None)) is None:
            groups.append(chosen := ([], set()))
        chosen[0].append(piece)
        chosen[1].update(cells)
    return [pieces for pieces, _ in groups]
