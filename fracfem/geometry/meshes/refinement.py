"""Halving every edge of a mesh. The new cells fill the old ones exactly, curved ones too."""

import numpy as np

from fracfem.geometry import reference
from fracfem.geometry.meshes.raw_mesh import RawMesh, scramble


def bisect(raw: RawMesh) -> RawMesh:
    """Halve every edge. The children of cell c are numbered from c·2^dim, and keep its groups."""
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

    groups = {}
    for label, rows in raw.groups.items():
        cell = raw.cell if label[0] == raw.dim else reference.facet_type(raw.cell)
        if not len(rows):
            groups[label] = rows
            continue
        if cell == "point":
            wanted = scramble(rows) * np.uint64((2 * raw.degree) ** 3)
        else:
            corners = np.concatenate(reference.children(cell))
            wanted = _names(rows, cell, corners, raw.degree).reshape(-1, rows.shape[1])
        found = np.searchsorted(known, wanted).clip(max=len(known) - 1)
        groups[label] = found[(known[found] == wanted).all(axis=1)]
    return RawMesh(raw.cell, raw.degree, points, cells, groups)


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
