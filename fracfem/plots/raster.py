"""Pictures of a function, made without gathering it: each rank colours the pixels of its cells.

Cells are cut into flat triangles only to find the place in a cell that each pixel shows. The
value there comes from the element itself, so a high degree looks as smooth as it is.
Matplotlib needs the whole mesh on one rank, draws only linear triangles, and cannot slice a solid.
"""

from collections.abc import Iterator

from mpi4py import MPI

import numpy as np
from dolfinx.fem import FunctionSpace
from dolfinx.mesh import Mesh

from fracfem.geometry import reference
from fracfem.geometry.meshes.raw_mesh import ranges
from fracfem.geometry.sampling import Sampler, is_affine, owned_cells, shape_table
from fracfem.plots.views import View

BATCH = 30_000  # simplices at a time, to bound the memory
SLACK = 1e-6  # of a pixel: a centre on an edge belongs to both sides
LIGHT = np.array([-0.35, 0.45, 0.82])  # towards the lamp: right, up, and to the eye
RIBBON = 0.008  # half the width with which a curve is drawn, as a share of the picture's
# The triangles where a plane cuts a tetrahedron, by the edges that they cross, when its vertices
# are sorted by height and one, two or three lie below.
CUTS = (
    (1, [0, 0, 0], [1, 2, 3]),
    (2, [0, 0, 1], [2, 3, 3]),
    (2, [0, 1, 1], [2, 3, 2]),
    (3, [0, 1, 2], [3, 3, 3]),
)


class Raster:
    """Finds once what each pixel of a view shows. Every call is collective."""

    def __init__(self, V: FunctionSpace, view: View) -> None:
        self.view, self._comm = view, V.mesh.comm
        size, dim = view.shape[0] * view.shape[1], V.mesh.topology.dim
        # For each pixel: its depth, then its place in the cell.
        seen, cells = np.full((1 + dim, size), -np.inf), np.zeros(size, np.int32)
        light = np.ones(size)
        for owners, triangles in _triangles(V.mesh, view):
            which, pixels, values = _scan(triangles, view)
            nearest = seen[0].copy()
            np.maximum.at(nearest, pixels, values[0])
            if not (front := values[0] == nearest[pixels]).all():
                which, pixels, values = which[front], pixels[front], values[:, front]
            seen[:, pixels], cells[pixels] = values, owners[which]
            if view.labels is None and dim == 2:
                light[pixels] = _brightness(triangles)[which]
        nearest = seen[0].copy()
        self._comm.Allreduce(MPI.IN_PLACE, nearest, op=MPI.MAX)
        ranks = np.where((seen[0] == nearest) & (nearest > -np.inf), self._comm.rank, -1)
        self._comm.Allreduce(MPI.IN_PLACE, ranks, op=MPI.MAX)
        self._empty, self._mine = ranks < 0, np.flatnonzero(ranks == self._comm.rank)
        self._sample = Sampler(V, cells[self._mine], seen[1:, self._mine].T)
        self.light = self._compose(light[self._mine]) if view.labels is None else None

    def image(self, array: np.ndarray) -> np.ndarray:
        """On rank 0, the values (or a vector's length) by row and column, NaN off the mesh."""
        with np.errstate(all="ignore"):
            values = self._sample(array)
            return self._compose(values if values.ndim == 1 else np.linalg.norm(values, axis=1))

    def _compose(self, values: np.ndarray) -> np.ndarray:
        share, image = np.zeros((2, len(self._empty)))
        share[self._mine] = values
        self._comm.Reduce(share, image)
        image[self._empty] = np.nan
        return image.reshape(self.view.shape)


def _triangles(mesh: Mesh, view: View) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Cut what the view shows into triangles, and yield batches of them after their cells.

    Each vertex is a row of its distance to the right, its height, its depth and its place in the
    reference cell.
    """
    nodes, dim = owned_cells(mesh), mesh.topology.dim
    # Measured from the view's corner, so that a body far from the origin loses no digits.
    x = mesh.geometry.x @ view.axes.T - [*view.lower, view.level or 0.0]
    cells = np.arange(len(nodes))
    if view.level is not None:
        above = x[:, 2] > 0
        count = sum(above[column].astype(np.int16) for column in nodes.T)
        cells = cells[(count > 0) & (count < nodes.shape[1])]
    pieces = reference.simplices(mesh.topology.cell_name(), _halvings(mesh))
    table = shape_table(mesh, pieces.reshape(-1, dim))[0]
    step = max(BATCH // len(pieces), 1)
    for start in range(0, len(cells), step):
        batch = cells[start : start + step]
        corners = (table @ x[nodes[batch]]).reshape(-1, dim + 1, 3)
        simplices = np.concatenate([corners, np.tile(pieces, (len(batch), 1, 1))], axis=2)
        owners = np.repeat(batch, len(pieces))
        if dim == 1:
            yield np.repeat(owners, 2), _ribbons(simplices, view)
        elif view.level is None:
            yield owners, simplices
        else:
            which, triangles = _slice(simplices)
            yield owners[which], triangles


def _halvings(mesh: Mesh) -> int:
    """How finely to cut cells that may be curved: the fewer they are, the more it shows."""
    if is_affine(mesh):
        return 0
    dim = mesh.topology.dim
    across = mesh.topology.index_map(dim).size_global ** (1 / dim)
    return int(np.clip(np.log2((24 if dim == 3 else 160) / across), 0, 2 if dim == 3 else 4))


def _slice(tetrahedra: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Cut tetrahedra by the plane of depth 0. Return each triangle's source, and the triangles."""
    below = (tetrahedra[:, :, 2] <= 0).sum(axis=1)
    order = np.argsort(tetrahedra[:, :, 2], axis=1)
    sources, triangles = [], []
    for count, lows, highs in CUTS:
        which = np.flatnonzero(below == count)
        low, high = (tetrahedra[which[:, None], order[which][:, ends]] for ends in (lows, highs))
        share = low[..., 2:3] / (low - high)[..., 2:3]
        sources.append(which)
        triangles.append(low + share * (high - low))
    return np.concatenate(sources), np.concatenate(triangles)


def _ribbons(segments: np.ndarray, view: View) -> np.ndarray:
    """Give each segment a width, by turning it into two triangles."""
    along = segments[:, 1, :2] - segments[:, 0, :2]
    along /= np.linalg.norm(along, axis=1, keepdims=True).clip(min=1e-300)
    side = np.zeros_like(segments[:, :1])
    side[:, 0, :2] = RIBBON * (view.upper - view.lower).max() * along[:, ::-1] * [1, -1]
    corners = np.concatenate([segments - side, segments + side], axis=1)
    return corners[:, [0, 1, 2, 1, 2, 3]].reshape(-1, 3, segments.shape[2])


def _scan(triangles: np.ndarray, view: View) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Find the pixels in each triangle. Return their triangles, numbers, and depths and places."""
    rows, columns = view.shape
    span = view.upper - view.lower
    x = triangles[:, :, 0] * ((columns - 1) / span[0])
    y = triangles[:, :, 1] * ((rows - 1) / span[1] if rows > 1 else 1 / span[0])
    first, counts = _whole_numbers(np.minimum.reduce(y.T), np.maximum.reduce(y.T), rows)
    dx, dy = x[:, 1:] - x[:, :1], y[:, 1:] - y[:, :1]
    area = dx[:, 0] * dy[:, 1] - dx[:, 1] * dy[:, 0]
    counts[abs(area) < 1e-14] = 0
    which, row = np.repeat(np.arange(len(x)), counts), ranges(first, counts)

    # Along a row, each barycentric coordinate is start + slope·column, and must not be negative.
    dx, dy, area = dx[which].T, dy[which].T, area[which]
    slope = np.array([dy[0] - dy[1], dy[1], -dy[0]]) / area
    rise = np.array([dx[1] - dx[0], -dx[1], dx[0]]) / area
    start = rise * (row - y[which, 0]) - slope * x[which, 0] + [[1], [0], [0]]
    with np.errstate(all="ignore"):
        crossing = -(start + SLACK) / slope
    left = np.where(slope > 0, crossing, -np.inf).max(axis=0)
    first, counts = _whole_numbers(left, np.where(slope < 0, crossing, np.inf).min(axis=0), columns)
    column = ranges(first, counts)
    carried = triangles[which, :, 2:]
    start, slope = (np.einsum("vr,rvk->kr", part, carried) for part in (start, slope))
    values = np.repeat(start, counts, axis=1) + np.repeat(slope, counts, axis=1) * column
    return np.repeat(which, counts), np.repeat(row * columns, counts) + column, values


def _whole_numbers(low: np.ndarray, high: np.ndarray, end: int) -> tuple[np.ndarray, np.ndarray]:
    """Find the first of 0 … end − 1 that lies in each range, and count those that do."""
    first = np.ceil(low - SLACK).clip(0, end).astype(int)
    return first, (np.floor(high + SLACK).clip(-1, end - 1).astype(int) - first + 1).clip(min=0)


def _brightness(triangles: np.ndarray) -> np.ndarray:
    a, b, c = triangles[:, :, :3].transpose(1, 0, 2)
    normals = np.cross(b - a, c - a)
    return 0.6 + 0.4 * abs(normals @ LIGHT) / np.linalg.norm(normals, axis=1).clip(min=1e-300)
