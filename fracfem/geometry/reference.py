"""Reference cells: their nodes, their basis functions, and how they are cut into smaller ones."""

from functools import cache
from itertools import permutations

import basix
import numpy as np

DIMENSIONS = {"interval": 1, "triangle": 2, "quadrilateral": 2, "tetrahedron": 3, "hexahedron": 3}
SIMPLICES = ("interval", "triangle", "tetrahedron")
# Each child's vertices, as the parent's edges that they halve. The order of the tetrahedra is
# Bey's, with which repeated refinement makes no more than three shapes.
CHILDREN = {
    "triangle": "00 01 02, 01 11 12, 02 12 22, 12 02 01",
    "tetrahedron": "00 01 02 03, 01 11 12 13, 02 12 22 23, 03 13 23 33, "
    "01 02 03 13, 01 02 12 13, 02 03 13 23, 02 12 13 23",
}


@cache
def lagrange(cell: str, degree: int, variant: int = 0) -> basix.finite_element.FiniteElement:
    """Make a Lagrange element, by default with the evenly spaced nodes of mesh files and VTK."""
    nodes = basix.LagrangeVariant(variant) if variant else basix.LagrangeVariant.equispaced
    return basix.create_element(basix.ElementFamily.P, basix.CellType[cell], degree, nodes)


def basis(cell: str, degree: int, points: np.ndarray) -> np.ndarray:
    """Evaluate the evenly spaced Lagrange basis, with a row for each point."""
    return lagrange(cell, degree).tabulate(0, np.ascontiguousarray(points))[0, :, :, 0]


def vertices(cell: str) -> np.ndarray:
    return basix.geometry(basix.CellType[cell])


def middle(cell: str) -> np.ndarray:
    """The mean of the vertices, as an array of one point."""
    return vertices(cell).mean(axis=0, keepdims=True)


def facet_vertices(cell: str) -> np.ndarray:
    """The numbers of each facet's vertices, a row for each facet."""
    return np.array(basix.topology(basix.CellType[cell])[-2])


def facet_type(cell: str) -> str:
    return basix.cell.subentity_types(basix.CellType[cell])[-2][0].name


def children(cell: str) -> np.ndarray:
    """The vertices of the cells made by halving every edge: (child, vertex, axis)."""
    corners = vertices(cell)
    if cell not in CHILDREN:
        return (corners[:, None] + corners[None]) / 2
    edges = [[list(map(int, e)) for e in child.split()] for child in CHILDREN[cell].split(",")]
    return corners[np.array(edges)].mean(axis=2)


def simplices(cell: str, halvings: int) -> np.ndarray:
    """The vertices of simplices that fill the cell: (simplex, vertex, axis)."""
    dim = DIMENSIONS[cell]
    if cell in SIMPLICES:
        pieces = vertices(cell)[None]
    else:
        paths = [np.eye(dim + 1, dim, k=-1)[:, order] for order in permutations(range(dim))]
        pieces = np.cumsum(paths, axis=1)
    simplex = SIMPLICES[dim - 1]
    weights = np.array([basis(simplex, 1, child) for child in children(simplex)])
    for _ in range(halvings):
        pieces = (weights[None] @ pieces[:, None]).reshape(-1, dim + 1, dim)
    return pieces


def nearest(wanted: np.ndarray, points: np.ndarray) -> np.ndarray:
    """For each of a few wanted points, the row of `points` that is nearest."""
    return np.linalg.norm(wanted[:, None] - points[None], axis=2).argmin(axis=1)
