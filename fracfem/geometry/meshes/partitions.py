"""Spreading cells over the ranks, by hand where a graph partitioner is not needed or would fail."""

from collections.abc import Callable, Sequence
from itertools import combinations

from mpi4py import MPI

import numpy as np
import ufl
from basix.ufl import _ElementBase as Element
from dolfinx.cpp.graph import AdjacencyList_int32, AdjacencyList_int64
from dolfinx.cpp.mesh import create_mesh
from dolfinx.fem import coordinate_element
from dolfinx.mesh import GhostMode, Mesh, create_cell_partitioner

from fracfem.geometry.meshes.raw_mesh import RawMesh

type Partitioner = Callable[..., AdjacencyList_int32]

# ParMETIS fails on one cell, and prints complaints when it has only a few for each rank.
FEWEST_CELLS_PER_RANK = 16


def spread_mesh(
    comm: MPI.Comm,
    element: Element,
    cells: np.ndarray,
    points: np.ndarray,
    partitioner: Partitioner | None,
    sharing: int = 2,
) -> Mesh:
    """Do what DOLFINx's `create_mesh` does, three times as fast. Collective.

    Given a table of cells, its binding first tries each row as the cells of a mixed mesh.
    """
    maps = [coordinate_element(element.basix_element)._cpp_object]
    flat = [np.ascontiguousarray(cells, np.int64).reshape(-1)]
    made = create_mesh(comm, flat, maps, np.ascontiguousarray(points, float), partitioner, sharing)
    return Mesh(made, ufl.Mesh(element))


def grid_owners(blocks: np.ndarray, counts: Sequence[int], ranks: int) -> np.ndarray:
    """The rank of each of these blocks of a grid, whose indices are given as a row for each axis.

    The grid is cut across its longest axis, with half of the ranks for each side, and so on. The
    cuts follow from the counts alone, so a rank need not know any block but its own.
    """
    owners = np.empty(blocks.shape[1], np.int32)

    def divide(chosen: np.ndarray, lower: np.ndarray, upper: np.ndarray, among: range) -> None:
        axis = int(np.argmax(upper - lower))
        length, half = upper[axis] - lower[axis], len(among) // 2
        if not half or length == 1 or not len(chosen):
            owners[chosen] = among[0]
            return
        cut = lower[axis] + max(round(length * half / len(among)), 1)
        below, along = blocks[axis, chosen] < cut, np.arange(len(lower)) == axis
        divide(chosen[below], lower, np.where(along, cut, upper), among[:half])
        divide(chosen[~below], np.where(along, cut, lower), upper, among[half:])

    divide(np.arange(len(owners)), np.zeros(len(counts), int), np.array(counts), range(ranks))
    return owners


def sending_to(holders: np.ndarray) -> Partitioner:
    """The partitioner that sends each of this rank's cells to the ranks in its row.

    The first owns the cell, and any others hold it as a ghost. A row may repeat a rank.
    """
    new = np.ones(holders.shape, bool)
    for earlier, later in combinations(range(holders.shape[1]), 2):
        new[:, later] &= holders[:, later] != holders[:, earlier]
    ranks, ends = holders[new], np.append(0, new.sum(axis=1)).cumsum(dtype=np.int32)
    return lambda *_: AdjacencyList_int32(ranks, ends)


def file_partitioner(comm: MPI.Comm, raw: RawMesh | None, sharing: int) -> Partitioner:
    """The partitioner, with a layer of ghosts, of a mesh that rank 0 holds. Collective.

    `sharing` is the most cells that share a facet.
    """
    count = comm.bcast(len(raw.cells) if raw else None)
    if count >= FEWEST_CELLS_PER_RANK * comm.size:
        return create_cell_partitioner(GhostMode.shared_facet, sharing)
    owners = np.empty(0, np.int32)
    if raw:
        middles = raw.points[raw.corners].mean(axis=1)
        order = np.argsort(middles[:, np.ptp(middles, axis=0).argmax()], kind="stable")
        owners = np.argsort(order) * comm.size // count

    def in_slices(
        _comm: MPI.Comm, _ranks: int, neighbours: AdjacencyList_int64, _ghosts: bool
    ) -> AdjacencyList_int32:
        holders = [
            [owner, *sorted(set(owners[neighbours.links(cell)]) - {owner})]
            for cell, owner in enumerate(owners)
        ]
        ranks = np.array([rank for row in holders for rank in row], np.int32)
        return AdjacencyList_int32(ranks, np.cumsum([0, *map(len, holders)], dtype=np.int32))

    return create_cell_partitioner(in_slices, GhostMode.shared_facet, sharing)
