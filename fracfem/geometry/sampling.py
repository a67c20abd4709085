"""Evaluating functions at fixed places in cells, again and again, as one small product."""

import numpy as np
from dolfinx.fem import FunctionSpace
from dolfinx.mesh import Mesh

from fracfem.errors import InputError
from fracfem.geometry import reference
from fracfem.geometry.coordinates import cell_nodes

NEWTON_STEPS, NEWTON_TOLERANCE = 20, 1e-12


class Sampler:
    """The values of any function of V at one reference point in each of the given cells."""

    def __init__(self, V: FunctionSpace, cells: np.ndarray, places: np.ndarray) -> None:
        require_nodal(V)
        self._components = V.dofmap.bs
        self._dofs = V.dofmap.list[cells]
        self._weights = np.empty(self._dofs.shape)
        if len(cells):
            table = V.element.basix_element.tabulate(0, np.ascontiguousarray(places))
            self._weights = table[0, :, :, 0]

    def __call__(self, array: np.ndarray) -> np.ndarray:
        """A value for each point, or a row of components. The ghosts must be current."""
        if self._components == 1:
            return np.einsum("pd,pd->p", self._weights, array[self._dofs])
        nodal = array.reshape(-1, self._components)
        return np.einsum("pd,pdc->pc", self._weights, nodal[self._dofs])

    def weights(self, length: int) -> np.ndarray:
        """Return each basis function's sum over the points, for a scalar space of this length."""
        return np.bincount(self._dofs.ravel(), self._weights.ravel(), length)


def require_nodal(V: FunctionSpace) -> None:
    """Refuse a space whose unknowns are not the values of one scalar or vector at points."""
    element = V.ufl_element()
    if element.is_mixed or V.component() or V.element.basix_element.value_size != 1:
        raise InputError(
            "Probes, fields and plots take a scalar or vector Lagrange space. Use "
            "`u.sub(i).collapse()` for a part of a mixed function, or interpolate into one."
        )
    if V.element.needs_dof_transformations:
        raise InputError(
            "Probes, fields and plots take an element whose unknowns are point values. "
            "Interpolate into a Lagrange space."
        )


def owned_cells(mesh: Mesh) -> np.ndarray:
    """The geometry nodes of each cell that this rank owns."""
    return cell_nodes(mesh)[: mesh.topology.index_map(mesh.topology.dim).size_local]


def shape_table(mesh: Mesh, places: np.ndarray, derivatives: int = 0) -> np.ndarray:
    """The functions that map the reference cell to a cell: (derivative, place, node)."""
    cmap = mesh.geometry.cmaps[0]
    element = reference.lagrange(mesh.topology.cell_name(), cmap.degree, int(cmap.variant))
    return element.tabulate(derivatives, np.ascontiguousarray(places))[..., 0]


def pull_back(mesh: Mesh, cells: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Find each point's place in its cell, by Gauss-Newton. It may be a little outside."""
    nodes = mesh.geometry.x[cell_nodes(mesh)[cells]] - points[:, None]
    places = np.tile(reference.middle(mesh.topology.cell_name()), (len(cells), 1))
    for _ in range(1 if is_affine(mesh) else NEWTON_STEPS):
        mapped = np.einsum("kpn,pnx->pkx", shape_table(mesh, places, 1), nodes)
        step = np.einsum("px,pxd->pd", mapped[:, 0], np.linalg.pinv(mapped[:, 1:]))
        places = (places - step).clip(-0.5, 1.5)
        if np.abs(step).max(initial=0.0) < NEWTON_TOLERANCE:
            break
    return places


def is_affine(mesh: Mesh) -> bool:
    """Whether every cell is a straight simplex."""
    return mesh.topology.cell_name() in reference.SIMPLICES and mesh.geometry.cmaps[0].degree == 1
