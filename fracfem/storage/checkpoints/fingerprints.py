"""How a checkpoint of format 1 tells whether a run has the same mesh, element and data."""

import hashlib
import math
from collections.abc import Iterable, Iterator, Sequence

from mpi4py import MPI

import numpy as np
from dolfinx.fem import FunctionSpace

from fracfem.geometry.meshes.raw_mesh import scramble
from fracfem.geometry.sampling import owned_cells
from fracfem.storage.checkpoints.cell_order import node_keys

BATCH = 100_000  # cells at a time, to bound the memory
MESH_PRECISION, DATA_PRECISION = 1e-8, 1e-6  # relative, to which the summaries are rounded


def fingerprint(V: FunctionSpace, arrays: Sequence[np.ndarray] = ()) -> str:
    """A short text that stands for the mesh, the element and these local arrays. Collective.

    Rounding every value would always leave some on the edge between two roundings. So an array is
    reduced to two numbers first, and only those are rounded, to about six digits. Stored
    checkpoints hold fingerprints, so how they are made must never change.
    """
    mesh, block = V.mesh, V.dofmap.index_map_bs
    counts = (mesh.topology.index_map(mesh.topology.dim), V.dofmap.index_map)
    parts: list[object] = [mesh.topology.cell_name(), element_text(V.ufl_element()), block]
    parts += [int(index_map.size_global) for index_map in counts]
    parts += _summary(mesh.comm, _geometry(V), MESH_PRECISION)
    if len(arrays):
        keys = (node_keys(V)[:, None] * block + np.arange(block)).ravel()
        weights = _weights(keys)
        for array in arrays:
            values = np.asarray(array[: len(keys)], float)
            if V.element.needs_dof_transformations:  # signs and order follow the partition
                values = values[:0]
            parts += _summary(mesh.comm, [(weights[: len(values)], values)], DATA_PRECISION)
    return mesh.comm.bcast(hashlib.sha256(" ".join(map(str, parts)).encode()).hexdigest()[:32])


def element_text(element: object) -> str:
    """A text that tells elements apart, and does not change between releases of Basix."""
    if parts := getattr(element, "sub_elements", None):
        return f"({','.join(map(element_text, parts))})"
    traits = ("family_name", "degree", "discontinuous")
    words = [getattr(element, trait, None) for trait in traits]
    if (getattr(element, "degree", 0) or 0) > 2:  # below that, all variants have the same nodes
        words.append(getattr(getattr(element, "lagrange_variant", None), "name", None))
    return "-".join(map(str, words))


def _geometry(V: FunctionSpace) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """One number for each cell: a fixed mixture of the coordinates of its nodes."""
    cells, original = owned_cells(V.mesh), np.asarray(V.mesh.topology.original_cell_index)
    heights = V.mesh.geometry.x @ np.sqrt([2.0, 3.0, 5.0])
    mixture = 1 + _weights(np.arange(cells.shape[1]))
    for start in range(0, len(cells), BATCH):
        batch = cells[start : start + BATCH]
        yield _weights(original[start : start + len(batch)]), heights[batch] @ mixture


def _weights(keys: np.ndarray) -> np.ndarray:
    return scramble(keys) / 2.0**64 - 0.5


def _summary(
    comm: MPI.Comm, batches: Iterable[tuple[np.ndarray, np.ndarray]], precision: float
) -> list[object]:
    """The norm of the values and their component along random weights, both rounded."""
    sums = np.zeros(2)
    with np.errstate(all="ignore"):
        for weights, values in batches:
            sums += (values * values).sum(), (weights * values).sum()
    comm.Allreduce(MPI.IN_PLACE, sums)
    if not 0 < sums[0] < math.inf:
        return [float(sums[0])]
    norm = math.sqrt(sums[0])
    return [round(math.log(norm) / precision), round(sums[1] / norm / precision)]
