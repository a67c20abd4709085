"""One function's values at the nodes of another, on a different mesh or partition."""

import math
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from dolfinx import fem, geometry
from dolfinx.mesh import Mesh
from scipy import sparse

from fracfem.errors import RunError
from fracfem.geometry.domain import bounding_box


class Transfer:
    """The rank that holds a node's cell evaluates it, so nothing is gathered. Collective."""

    def __init__(self, source: fem.FunctionSpace, target: fem.FunctionSpace) -> None:
        self._comm = source.mesh.comm
        nodes = target.tabulate_dof_coordinates()
        with _at_unit_size(source.mesh) as factor:
            found = _locate(source.mesh, factor * nodes)
        cells, askers = np.asarray(found.dest_cells), np.asarray(found.dest_owner)
        holders = np.asarray(found.src_owner)
        points = np.reshape(found.dest_points, (-1, 3)) / factor
        reference = _pull_back(source.mesh, points, cells)
        basis = source.element.basix_element.tabulate(0, reference)[0, :, :, 0]
        numbering = source.dofmap.index_map
        rows = np.arange(len(cells) + 1) * basis.shape[1]
        self._weights = sparse.csr_array(
            (basis.ravel(), source.dofmap.list[cells].ravel(), rows),
            shape=(len(cells), numbering.size_local + numbering.num_ghosts),
        )[np.argsort(askers, kind="stable")]
        self._sent = np.bincount(askers, minlength=self._comm.size)
        self._received = np.bincount(holders, minlength=self._comm.size)
        self._places = np.argsort(np.argsort(holders, kind="stable"))

    def __call__(self, array: np.ndarray) -> np.ndarray:
        """From a local array of the source space to one of the target, ghosts too."""
        values = np.empty(len(self._places))
        self._comm.Alltoallv([self._weights @ array, self._sent], [values, self._received])
        return values[self._places]


@contextmanager
def _at_unit_size(mesh: Mesh) -> Iterator[float]:
    """Scale the mesh for a while by a power of two, which changes no digit, and yield that factor.

    DOLFINx's search has absolute tolerances, within which all cells of a tiny mesh hold a point.
    """
    lower, upper = bounding_box(mesh)
    factor = 2.0 ** -math.frexp((upper - lower).max())[1]
    mesh.geometry.x[:] *= factor
    try:
        yield factor
    finally:
        mesh.geometry.x[:] /= factor


def _locate(mesh: Mesh, points: np.ndarray) -> geometry.PointOwnershipData:
    lower, upper = bounding_box(mesh)
    # A node on a curved boundary may lie just outside the other mesh, and take the nearest cell.
    for share in (1e-9, 1e-4, 1e-2, 1.0):
        padding = share * float(np.linalg.norm(upper - lower))
        found = geometry.determine_point_ownership(mesh, points, padding)
        if not mesh.comm.allreduce(int(np.sum(np.asarray(found.src_owner) < 0))):
            return found
    raise RunError("The meshes of two levels do not cover the same domain.")


def _pull_back(mesh: Mesh, points: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """Reference coordinates, by Newton's method on all the cells at once."""
    mapping = mesh.ufl_domain().ufl_coordinate_element().basix_element
    nodes = mesh.geometry.x[mesh.geometry.dofmaps[0][cells]] - points[:, None]
    reference = np.tile(mapping.points.mean(axis=0), (len(cells), 1))
    for _ in range(20):
        table = np.einsum("acn,cnx->cax", mapping.tabulate(1, reference)[..., 0], nodes)
        miss, tangents = table[:, 0, :, None], table[:, 1:]
        change = np.linalg.solve(tangents @ tangents.transpose(0, 2, 1), tangents @ miss)[..., 0]
        reference -= change
        if np.abs(change).max(initial=0.0) < 1e-12:
            break
    return reference
