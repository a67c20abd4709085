"""Halving every edge of a mesh. The new cells fill the old ones exactly, curved ones too."""

from dataclasses import replace

import numpy as np

from fracfem.geometry import reference
from fracfem.geometry.meshes.diagonals import TURNS, best_turns
from fracfem.geometry.meshes.raw_mesh import RawMesh, ranges, scramble


def bisect(raw: RawMesh, legacy: bool = False) -> RawMesh:
    """Halve every edge. The children of cell c are numbered from c·2^dim, and keep its groups.

    `legacy` cuts every tetrahedron as it is numbered, which spoils its shape, as release 0.1.0 did.
    """
    if raw.cell == "tetrahedron" and not legacy:
        raw = _turned(raw)
    places, nodes = _child_nodes(raw.cell, raw.degree)
    names = _names(raw.corners, raw.cell, places, raw.degree)
    known, first, numbers = np.unique(names.ravel(), return_index=True, return_inverse=True)
    parent, place = np.divmod(first, len(places))
    weights = reference.basis(raw.cell, raw.degree, places)
    # Summing offsets from one vertex keeps a flat side exactly flat.
    origin = raw.points[raw.cells[parent, 0]]
    points = origin.copy()
    for node, column in enumerate(weights.round(14).T):
        points += column[place, None] * (raw.points[raw.cells[parent, node]] - origin)
    cells = numbers.reshape(names.shape)[:, nodes].reshape(-1, nodes.shape[1])

    groups, sides = {}, reference.facet_vertices(raw.cell)
    for label, members in zip(raw.groups, raw.found, strict=True):
        if label[0] == raw.dim:
            rows = ranges(len(nodes) * members.places, np.full(len(members.places), len(nodes)))
            groups[label] = cells[rows, : raw.corners.shape[1]]
            continue
        # A facet's vertices are taken from its cell, since files list them in any order.
        owner, side = np.divmod(members.places, members.width)
        rows = raw.cells[owner[:, None], sides[side]]
        if raw.dim == 1:
            wanted = scramble(rows) * np.uint64((2 * raw.degree) ** 3)
        else:
            facet = reference.facet_type(raw.cell)
            wanted = _names(rows, facet, np.concatenate(reference.children(facet)), raw.degree)
        groups[label] = np.searchsorted(known, wanted).reshape(-1, rows.shape[1])
    return RawMesh(raw.cell, raw.degree, points, cells, groups)


def _turned(raw: RawMesh) -> RawMesh:
    """Renumber each tetrahedron's nodes so that it is cut along its shortest diagonal."""
    chosen = best_turns(raw.points[raw.corners])
    nodes, vertices = reference.lagrange(raw.cell, raw.degree).points, reference.vertices(raw.cell)
    shape = reference.basis(raw.cell, 1, nodes)
    orders = np.array([reference.nearest(shape @ vertices[turn], nodes) for turn in TURNS])
    return replace(raw, cells=np.take_along_axis(raw.cells, orders[chosen], axis=1))


def _child_nodes(cell: str, degree: int) -> tuple[np.ndarray, np.ndarray]:
    """The distinct places of the children's nodes in the parent, and which each child has."""
    shape = reference.basis(cell, 1, reference.lagrange(cell, degree).points)
    lattice = np.rint(2 * degree * shape @ reference.children(cell)).astype(int)
    places, nodes = np.unique(np.concatenate(lattice), axis=0, return_inverse=True)
    return places / (2 * degree), nodes.reshape(lattice.shape[:2])


def _names(corners: np.ndarray, cell: str, places: np.ndarray, degree: int) -> np.ndarray:
    """A hash of each place as a mixture of vertices, on which all cells that touch it agree."""
    shares = np.rint((2 * degree) ** 3 * reference.basis(cell, 1, places)).astype(np.uint64)
    return scramble(corners) @ shares.T
