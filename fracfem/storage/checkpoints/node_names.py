"""Names for the nodes of a space that follow from where they lie, and not from any numbering.

DOLFINx numbers the cells of a refined mesh or a submesh, and may order the vertices within them,
differently on each number of ranks. So a vertex is named by the box of a fine grid that it lies
in, a cell by its vertices, and a node by its place among the vertices of each cell that it is in.
A name is a 64-bit hash. Checkpoints are sorted by these names: to change them is to change the
format.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from itertools import combinations

from mpi4py import MPI

import numpy as np
from basix.ufl import _ElementBase as Element
from dolfinx.fem import FunctionSpace
from dolfinx.mesh import Mesh

from fracfem.geometry import reference
from fracfem.geometry.domain import bounding_box
from fracfem.geometry.meshes.raw_mesh import scramble
from fracfem.geometry.rounding import coordinate_noise
from fracfem.geometry.sampling import owned_cells
from fracfem.storage.checkpoints.cell_order import combine_on_owners
from fracfem.storage.checkpoints.fingerprints import BATCH

BOXES_PER_EDGE = 4  # along the shortest edge of the mesh, so that no cell has two vertices in one
GRID_OFFSET = 1 / np.pi  # keeps the vertices of a regular mesh off the sides of the boxes
SHARE_STEPS = 2**20  # a node's place in its cell is rounded to this many steps
# Nodes that have moved by less than this share of a box, as rounding moves them, have not moved.
UNMOVED = 1e-6
MIXTURES = 3  # one alone may by chance give no weight to a node that has moved


@dataclass(frozen=True)
class Naming:
    """How names are made. A checkpoint keeps this, so that its reader makes the same ones."""

    box: float  # the side of the grid's boxes
    salt: int = 0  # another one parts names that are equal by chance
    numbered: bool = False  # whether cell numbers enter too, as they must where cells coincide


@dataclass(frozen=True, eq=False)
class Names:
    """The names of a rank's own nodes, and sums over all ranks that stand for the whole space."""

    nodes: np.ndarray
    cell_sum: int
    node_sum: int
    shifts: np.ndarray  # random mixtures of where the nodes lie in their boxes: (mixture, axis)
    noise: np.ndarray  # for each axis, how much of such a mixture may be due to rounding


def box_side(mesh: Mesh) -> float:
    """Choose boxes so small that no cell has two vertices in one. Collective."""
    cells, x, shortest = owned_cells(mesh), mesh.geometry.x, np.inf
    count = len(reference.vertices(mesh.topology.cell_name()))
    for start in range(0, len(cells), BATCH):
        corners = np.array([along[cells[start : start + BATCH, :count].T.copy()] for along in x.T])
        for a, b in combinations(range(count), 2):
            lengths = np.abs(corners[:, a] - corners[:, b]).max(axis=0)
            shortest = lengths.min(initial=shortest, where=lengths > 0)
    shortest = mesh.comm.allreduce(float(shortest), op=MPI.MIN)
    return shortest / BOXES_PER_EDGE if shortest < np.inf else 1.0


def name_nodes(V: FunctionSpace, naming: Naming) -> Names:
    """Name the nodes that this rank owns. Collective."""
    mesh, index_map = V.mesh, V.dofmap.index_map
    geometry = owned_cells(mesh)
    points, within = _name_points(mesh.geometry.x, naming)
    labels, shares, oriented = _local_nodes(V)
    numbers = _cell_numbers(mesh) if naming.numbered else np.zeros(len(geometry), np.int64)
    turns = _orientations(V)
    sums = np.zeros(index_map.size_local + index_map.num_ghosts, np.uint64)
    cell_sum, shifts = 0, np.zeros((MIXTURES, 3))
    for start in range(0, len(geometry), BATCH):
        batch = slice(start, min(start + BATCH, len(geometry)))
        corners = points[geometry[batch]]
        cells = scramble(corners.sum(axis=1) + numbers[batch].astype(np.uint64))
        places = corners[:, : shares.shape[1]] @ shares.T + labels + cells[:, None]
        places[:, oriented] += scramble(turns[batch])[:, None]
        np.add.at(sums, V.dofmap.list[batch].ravel(), scramble(places).ravel())
        cell_sum += int(cells.sum())
        weights = scramble(cells + np.arange(MIXTURES, dtype=np.uint64)[:, None]) / 2.0**64 - 0.5
        shifts += weights @ sum(within[column] for column in geometry[batch].T) / geometry.shape[1]
    nodes = combine_on_owners(V, sums, np.add)
    comm, count = mesh.comm, mesh.topology.index_map(mesh.topology.dim).size_global
    noise = np.array(list(map(coordinate_noise, *bounding_box(mesh)))) / naming.box
    return Names(
        nodes,
        comm.allreduce(cell_sum) % 2**64,
        comm.allreduce(int(scramble(nodes).sum())) % 2**64,
        comm.allreduce(shifts),
        (UNMOVED + noise) * count**0.5,
    )


def depends_on_orientation(V: FunctionSpace) -> bool:
    """Whether some unknown is no value at a point, and so changes as its cell is turned."""
    return bool(_local_nodes(V)[2].any())


def _name_points(x: np.ndarray, naming: Naming) -> tuple[np.ndarray, np.ndarray]:
    """A hash of each point's box, and its position within the box."""
    boxes, within = np.divmod(x.astype(float) / naming.box + GRID_OFFSET, 1.0)
    names = np.full(len(x), naming.salt, np.uint64)
    for column in boxes.T:
        names = scramble(names + (column + 0.0).view(np.uint64))  # adding 0 turns −0 into 0
    return names, within


def _local_nodes(V: FunctionSpace) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each node of a cell: a label, the share of each vertex in it, and if it is oriented.

    A point value has the shares that give its point, whatever the order of the vertices. Any other
    unknown has arbitrary shares, so that its name holds that order.
    """
    cell, element = V.mesh.topology.cell_name(), V.ufl_element()
    count = len(reference.vertices(cell)) or 1  # Basix lists none for a point
    labels, shares, oriented = [], [], []
    for part, (scalar, copies) in enumerate(_parts(element)):
        copies //= V.dofmap.bs  # the components of a blocked space have one node between them
        points = _points(scalar)
        if points is None or cell == "point":
            weights = scramble(np.arange(scalar.dim * count)).reshape(-1, count)
        else:
            weights = np.rint(SHARE_STEPS * reference.basis(cell, 1, points)).astype(np.int64)
        shares.append(np.repeat(weights.astype(np.uint64), copies, axis=0))
        labels.append(np.tile(scramble(np.arange(copies) + (part << 32)), scalar.dim))
        oriented.append(np.full(scalar.dim * copies, points is None))
    return np.concatenate(labels), np.concatenate(shares), np.concatenate(oriented)


def _parts(element: Element) -> Iterator[tuple[Element, int]]:
    """The plain elements that make up this one, each with its number of interleaved copies."""
    if element.is_mixed:
        for part in element.sub_elements:
            yield from _parts(part)
    else:
        yield (element.sub_elements or [element])[0], element.block_size


def _points(element: Element) -> np.ndarray | None:
    """Where in the reference cell the element's unknowns are values, if they all are."""
    if element.is_real:
        return reference.middle(element.cell_type.name)
    if element.is_quadrature:
        return element.custom_quadrature()[0]
    plain = element.basix_element
    are_values = plain.interpolation_is_identity and plain.value_size == 1
    if are_values and len(np.unique(plain.points, axis=0)) == plain.dim:
        return plain.points
    return None


def _orientations(V: FunctionSpace) -> np.ndarray:
    """For each cell, how its edges and faces are turned, if the unknowns depend on that."""
    topology = V.mesh.topology
    if not V.element.needs_dof_transformations:
        return np.zeros(len(V.dofmap.list), np.uint32)
    topology.create_entity_permutations()
    return topology.get_cell_permutation_info()


def _cell_numbers(mesh: Mesh) -> np.ndarray:
    with suppress(RuntimeError):  # a submesh has no original numbers
        return np.asarray(mesh.topology.original_cell_index)
    return np.arange(*mesh.topology.index_map(mesh.topology.dim).local_range)
