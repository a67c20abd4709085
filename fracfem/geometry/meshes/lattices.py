"""The cells and vertices of a built-in shape, of which each rank makes only its own share.

They are those of DOLFINx's `create_interval`, `create_rectangle` and `create_box`, in the same
order, since checkpoints of format 1 count on that. DOLFINx makes the first two on one rank.
"""

import math
from collections.abc import Sequence
from itertools import product

from mpi4py import MPI

import basix.ufl
import numpy as np
from dolfinx.mesh import Mesh

from fracfem.geometry import reference
from fracfem.geometry.meshes.partitions import grid_owners, sending_to, spread_mesh

# The cells that fill one block of the grid, as corners of the block. In a corner's number, the
# lowest bit steps along the axis that is counted fastest.
CELLS_OF_A_BLOCK = {
    "interval": [[0, 1]],
    "triangle": [[0, 1, 3], [0, 2, 3]],
    "quadrilateral": [[0, 1, 2, 3]],
    "tetrahedron": [
        [0, 1, 3, 7], [0, 1, 7, 5], [0, 5, 7, 4], [0, 3, 2, 7], [0, 6, 4, 7], [0, 2, 6, 7],
    ],
    "hexahedron": [[0, 1, 2, 3, 4, 5, 6, 7]],
}  # fmt: skip


def lattice_mesh(
    comm: MPI.Comm,
    cell: str,
    lower: Sequence[float],
    upper: Sequence[float],
    counts: Sequence[int],
    growth: Sequence[float] = (0.0, 0.0, 0.0),
) -> Mesh:
    """Make a mesh of `counts` blocks along each axis, with a layer of ghosts. Collective.

    Along each axis, a block is exp(growth) times as long as the one before it.
    """
    dim = len(counts)
    # The axes, from the one that is counted slowest to the fastest.
    axes = list(range(dim)) if cell == "quadrilateral" else list(range(dim))[::-1]
    blocks = [counts[axis] for axis in axes]
    vertices = [count + 1 for count in blocks]

    own_vertices = _share(comm, vertices)
    points = np.empty((own_vertices.shape[1], dim))
    for axis, index in zip(axes, own_vertices, strict=True):
        points[:, axis] = lower[axis] + (upper[axis] - lower[axis]) / counts[axis] * index
        if growth[axis]:
            shares = np.expm1(growth[axis] * index) / np.expm1(growth[axis] * counts[axis])
            points[:, axis] = (1 - shares) * lower[axis] + shares * upper[axis]

    own_blocks = _share(comm, blocks)
    strides = np.array([math.prod(vertices[axis + 1 :]) for axis in range(dim)])
    corners = strides @ np.indices([2] * dim).reshape(dim, -1)
    pattern = corners[np.array(CELLS_OF_A_BLOCK[cell])]
    first = strides @ own_blocks
    cells = (first[:, None, None] + pattern).reshape(-1, pattern.shape[1])

    partitioner = (
        sending_to(_holders(cell, own_blocks, blocks, comm.size)) if comm.size > 1 else None
    )
    del own_vertices, own_blocks, first  # the peak of memory is still to come
    element = basix.ufl.element("Lagrange", cell, 1, shape=(dim,))
    return spread_mesh(comm, element, cells, points, partitioner)


def _holders(cell: str, own: np.ndarray, blocks: Sequence[int], ranks: int) -> np.ndarray:
    """A row for each cell of these blocks: its rank, and those of its neighbours across facets."""
    dim, pattern = len(blocks), np.array(CELLS_OF_A_BLOCK[cell])
    facets = pattern[:, reference.facet_vertices(cell)]  # (cell of the block, facet, vertex)
    holders = np.empty((own.shape[1], len(pattern), 1 + facets.shape[1]), np.int32)
    holders[:] = grid_owners(own, blocks, ranks)[:, None, None]
    for axis, side in product(range(dim), (0, 1)):
        beyond = own.copy()
        beyond[axis] = (own[axis] + 2 * side - 1).clip(0, blocks[axis] - 1)
        which, facet = np.nonzero(((facets >> (dim - 1 - axis)) % 2 == side).all(axis=2))
        holders[:, which, 1 + facet] = grid_owners(beyond, blocks, ranks)[:, None]
    return holders.reshape(-1, holders.shape[2])


def _share(comm: MPI.Comm, shape: Sequence[int]) -> np.ndarray:
    """The indices, a row for each axis, of this rank's stretch of an array of that shape."""
    start, stop = (math.prod(shape) * rank // comm.size for rank in (comm.rank, comm.rank + 1))
    return np.array(np.unravel_index(np.arange(start, stop), shape))
