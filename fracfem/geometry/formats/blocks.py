"""From the blocks of elements in a file to a mesh of one kind of cell, with its groups."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from fracfem.errors import InputError
from fracfem.geometry import reference
from fracfem.geometry.meshes.raw_mesh import NO_NODE, Label, RawMesh, tidy

# By dimension and number of vertices.
CELLS = {(dim, len(reference.vertices(cell))): cell for cell, dim in reference.DIMENSIONS.items()}
BETTER_CUT = 1e-6  # the share by which the second cut must win, so that rounding does not choose


class Kind(NamedTuple):
    """A type of element. Its vertices come first, and go round a quadrilateral in turn."""

    name: str
    dim: int
    degree: int
    vertices: int
    places: np.ndarray  # where its nodes lie in Basix's reference cell

    @property
    def cell(self) -> str:
        """Its name in Basix, or nothing for a shape that fracfem does not take."""
        return CELLS.get((self.dim, self.vertices), "")


class Block(NamedTuple):
    """Elements of one kind, with a row of point numbers for each."""

    kind: Kind
    rows: np.ndarray


def assemble(
    path: Path, points: np.ndarray, body: list[Block], groups: dict[Label, list[Block]]
) -> RawMesh:
    """Join the blocks of the body in their order, and list the vertices of each group's members."""
    cell, degree = _cell_type(path, list({block.kind.name: block.kind for block in body}.values()))
    cells = np.concatenate([_cells(block, cell, points) for block in body])
    members = {
        label: np.concatenate([_members(block, cell, points) for block in blocks])
        if blocks
        else np.empty((0, 1), np.int64)
        for label, blocks in groups.items()
    }
    return tidy(cell, degree, points, cells, members)


def _cell_type(path: Path, kinds: list[Kind]) -> tuple[str, int]:
    """Choose the one cell and degree that stand for all these kinds, or refuse them."""
    names = " and ".join(sorted(f"'{kind.name}'" for kind in kinds))
    cells, degree = {kind.cell for kind in kinds}, kinds[0].degree
    if "" in cells or (kinds[0].dim == 3 and len(cells) > 1):
        raise InputError(
            f"The mesh '{path}' has cells of type {names}, and a solid must be all tetrahedra or "
            "all hexahedra. In gmsh, remove `Recombine`, or set `Mesh.SubdivisionAlgorithm = 2;`."
        )
    for kind in kinds:
        if kind.degree != degree or len(kind.places) != reference.lagrange(kind.cell, degree).dim:
            raise InputError(
                f"The mesh '{path}' has cells of type {names}, which lack inner nodes or differ "
                "in order. Mesh it again in gmsh with `Mesh.SecondOrderIncomplete = 0;`."
            )
    return "triangle" if len(cells) > 1 else cells.pop(), degree


def _cells(block: Block, cell: str, points: np.ndarray) -> np.ndarray:
    """Put nodes in Basix's order, and cut quadrilaterals in two if the mesh is of triangles."""
    rows, places = block.rows, block.kind.places
    nodes = reference.lagrange(cell, block.kind.degree).points
    if block.kind.cell == cell:
        return rows[:, reference.nearest(nodes, places)]
    shape = reference.basis(cell, 1, nodes)
    cuts, scores = [], []
    for halves in ([[0, 1, 2], [0, 2, 3]], [[0, 1, 3], [1, 2, 3]]):
        cuts.append(rows[:, [reference.nearest(shape @ places[half], places) for half in halves]])
        a, b, c = np.moveaxis(points[rows[:, halves]], 2, 0)
        # Largest for equal halves, and negative for the cut outside a dented quadrilateral.
        scores.append(np.cross(b - a, c - a).prod(axis=1).sum(axis=1))
    second = scores[1] > scores[0] + BETTER_CUT * abs(scores[0])
    return np.where(second[:, None, None], cuts[1], cuts[0]).reshape(-1, len(nodes))


def _members(block: Block, cell: str, points: np.ndarray) -> np.ndarray:
    """List the vertices of a group's elements. One of a shape that the mesh lacks matches none."""
    kind, rows = block
    is_cell = kind.dim == reference.DIMENSIONS[cell]
    count = len(reference.vertices(cell) if is_cell else reference.facet_vertices(cell)[0])
    if kind.cell == "quadrilateral" and cell == "triangle" and len(kind.places):
        return _cells(block, cell, points)[:, :count]
    if kind.vertices != count:
        return np.full((len(rows), count), NO_NODE)
    return rows[:, :count]
