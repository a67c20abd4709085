"""Places in the cells of a mesh, at which NumPy evaluates data."""

from collections.abc import Iterator

import basix
import numpy as np
from dolfinx import la
from dolfinx.fem import Function, FunctionSpace
from dolfinx.mesh import Mesh

from fracfem.assembly.norms import spanned
from fracfem.geometry import reference
from fracfem.geometry.coordinates import cell_nodes, node_coordinates
from fracfem.geometry.sampling import is_affine, shape_table

# Points evaluated at once: few enough to stay in the cache, and to need no memory to speak of.
CHUNK = 100_000


def rule(mesh: Mesh, degree: int) -> tuple[np.ndarray, np.ndarray]:
    """Gauss points strictly inside the reference cell, and their positive weights."""
    cell, kind = mesh.basix_cell(), basix.QuadratureType.default
    if cell == basix.CellType.tetrahedron and 3 <= degree <= 8:
        # Here the default rules have negative weights, or points on the faces, where data may jump.
        kind = basix.QuadratureType.xiao_gimbutas
    points, weights = basix.make_quadrature(cell, degree, kind)
    return np.asarray(points), np.asarray(weights)


def corners(mesh: Mesh, inset: float) -> np.ndarray:
    """The vertices of the reference cell, moved by this share of the way to its centre."""
    vertices = reference.vertices(mesh.topology.cell_name())
    return vertices + inset * (vertices.mean(axis=0) - vertices)


def spread(mesh: Mesh) -> np.ndarray:
    """Places that show a cell's extremes, but stay off its faces, where data may be singular."""
    return np.vstack([corners(mesh, 1e-9), rule(mesh, 2)[0]])


def positions(mesh: Mesh, cells: np.ndarray, places: np.ndarray) -> np.ndarray:
    """Coordinates (3, cell, place) of places that the cells share, or that each has for itself."""
    nodes = mesh.geometry.x[cell_nodes(mesh)[cells]].transpose(2, 0, 1)
    table = _table(mesh, places, 0)[0]
    if places.ndim == 2:
        # Round-off here would move a vertex off a singularity, or out of the domain.
        table = np.where(np.abs(table - table.round()) < 1e-14, table.round(), table)
        return (nodes.reshape(-1, nodes.shape[2]) @ table.T).reshape(3, len(cells), len(places))
    return np.einsum("acn,cpn->acp", nodes, table)


def volumes(mesh: Mesh, cells: np.ndarray, places: np.ndarray) -> np.ndarray:
    """The ratio of volume to reference volume: (cell, place), or (cell, 1) on straight cells."""
    nodes = mesh.geometry.x[cell_nodes(mesh)[cells]]
    if is_affine(mesh):
        places = corners(mesh, 0)[:1]
    table = _table(mesh, places, 1)[1:]
    slopes = (table if places.ndim == 3 else table[:, None]) @ (nodes - nodes[:, :1])
    return spanned(list(np.moveaxis(slopes, -1, 1)))


def nodes_of(V: FunctionSpace) -> np.ndarray:
    """The coordinates (3, node), ghosts too."""
    return node_coordinates(V).T


def summed(function: Function) -> np.ndarray:
    """Add up the ranks' shares of a function's values, and return its array. Collective."""
    function.x.scatter_reverse(la.InsertMode.add)
    function.x.scatter_forward()
    return function.x.array


def chunks(count: int, points_each: int) -> Iterator[slice]:
    size = max(CHUNK // points_each, 1)
    return (slice(start, start + size) for start in range(0, count, size))


def thinned(mesh: Mesh, cells: np.ndarray, wanted: int) -> np.ndarray:
    """About so many of the cells in all, and the same ones on any number of ranks. Collective."""
    share = wanted / max(mesh.comm.allreduce(len(cells)), 1)
    # The golden ratio scatters the choice, where a stride could fall in step with a grid.
    scattered = np.asarray(mesh.topology.original_cell_index)[cells] * 0.6180339887498949 % 1
    return cells[scattered < share]


def describe(mesh: Mesh, x: np.ndarray) -> str:
    """A point in a message."""
    size = float(np.abs(x).max())
    shown = [f"{0 if abs(value) < 1e-8 * size else value:.6g}" for value in x[: mesh.geometry.dim]]
    return f"x = {shown[0]}" if len(shown) == 1 else f"({', '.join(shown)})"


def _table(mesh: Mesh, places: np.ndarray, derivatives: int) -> np.ndarray:
    table = shape_table(mesh, places.reshape(-1, places.shape[-1]), derivatives)
    return table.reshape(len(table), *places.shape[:-1], table.shape[-1])
