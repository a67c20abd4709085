"""One function's values at the nodes of another, on a different mesh or partition."""

import math
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from dolfinx import fem, geometry
from dolfinx.mesh import Mesh

from fracfem.errors import RunError
from fracfem.geometry.domain import bounding_box
from fracfem.geometry.sampling import Sampler, pull_back

# A node on a curved boundary may lie just outside the other mesh, and take the nearest cell. The
# search reaches out by these shares of the body's size in turn.
REACHES = (1e-9, 1e-4, 1e-2, 1.0)


class Transfer:
    """Evaluates scalar functions of `source` at the nodes of `target`. Collective.

    The rank that holds a node's cell evaluates it, so nothing is gathered.
    """

    def __init__(self, source: fem.FunctionSpace, target: fem.FunctionSpace) -> None:
        self._comm = source.mesh.comm
        nodes = target.tabulate_dof_coordinates()
        with _at_unit_size(source.mesh) as factor:
            found = _locate(source.mesh, factor * nodes)
        askers, holders = np.asarray(found.dest_owner), np.asarray(found.src_owner)
        order = np.argsort(askers, kind="stable")
        cells, points = np.asarray(found.dest_cells)[order], np.reshape(found.dest_points, (-1, 3))
        self._sample = Sampler(source, cells, pull_back(source.mesh, cells, points[order] / factor))
        self._sent = np.bincount(askers, minlength=self._comm.size)
        self._received = np.bincount(holders, minlength=self._comm.size)
        self._places = np.argsort(np.argsort(holders, kind="stable"))

    def __call__(self, array: np.ndarray) -> np.ndarray:
        """Turn a local array of the source space into one of the target, ghosts too."""
        values = np.empty(len(self._places))
        self._comm.Alltoallv([self._sample(array), self._sent], [values, self._received])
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
    for share in REACHES:
        padding = share * float(np.linalg.norm(upper - lower))
        found = geometry.determine_point_ownership(mesh, points, padding)
        if not mesh.comm.allreduce(int(np.sum(np.asarray(found.src_owner) < 0))):
            return found
    raise RunError("The meshes of two levels do not cover the same domain.")
