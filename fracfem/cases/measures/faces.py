"""The faces of a flux, and their part in the reaction of each node that is held at a value."""

from collections.abc import Sequence

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import compute_incident_entities, meshtags

from fracfem.cases.building.points import summed
from fracfem.cases.building.setting import Setting
from fracfem.cases.measures.quadrature import by_side
from fracfem.errors import InputError
from fracfem.forms.coefficients import FixedFunction
from fracfem.models.integrand import Term
from fracfem.stepping.inspection.face_terms import Faces


def facets_named(setting: Setting, on: Sequence[str | int]) -> np.ndarray:
    """Return this rank's own facets among those that `on` names. Collective."""
    return _owned(setting, setting.domain.facets(on, periodic=setting.case.mesh.periodic))


def faces_named(setting: Setting, on: Sequence[str | int]) -> Faces:
    """Return the faces that `on` names, with their shares of the reactions. Collective."""
    if setting.case.equation.beta is not None:
        raise InputError(
            "flux does not apply to the space-fractional equation, whose flux is not local. "
            "Follow integral(u)."
        )
    facets, comm = facets_named(setting, on), setting.domain.mesh.comm
    tables = [f for boundary, f in setting.boundaries.tables if boundary.type == "dirichlet"]
    held = _owned(setting, np.concatenate([facets[:0], *tables]))
    if setting.domain.interior(np.setdiff1d(facets, held)):
        raise InputError(
            "flux takes outer faces, or inner ones with a Dirichlet condition. For what crosses "
            "an interface, follow the integral over the region behind it."
        )
    own, others = np.intersect1d(held, facets), np.setdiff1d(held, facets)
    inside, outside = _areas(setting, own), _areas(setting, others)
    shares = np.divide(inside, inside + outside, out=np.zeros_like(inside), where=inside > 0)
    shared = (inside > 0) & (outside > 0)
    transfers = []
    if comm.allreduce(int(shared.sum())) and setting.case.equation.kind == "subdiffusion":
        transfers = [_transfer(setting, held, own, shares, shared)]
    return Faces(facets, shares, bool(comm.allreduce(len(own))), transfers)


def _transfer(
    setting: Setting, held: np.ndarray, own: np.ndarray, shares: np.ndarray, shared: np.ndarray
) -> ufl.Form:
    """Return what the faces `own` get at the `shared` nodes, beyond their `shares` by area.

    A node's reaction is the sum of ∫ q v over its faces, with q from the gradient, and a small
    rest. Each face gets its own integral, and only the rest is divided by area. Otherwise an edge
    would cost an order.
    """
    method, mesh, u = setting.method, setting.domain.mesh, setting.u
    dim, gained, lost = mesh.topology.dim, FixedFunction(method.V), FixedFunction(method.V)
    gained.x.array[:], lost.x.array[:] = shared * (1 - shares), shared * shares
    cells = np.flatnonzero(shared[method.V.dofmap.list].any(axis=1)).astype(np.int32)
    near = np.intersect1d(held, compute_incident_entities(mesh.topology, cells, dim, dim - 1))
    numbers = np.where(np.isin(near, own), 1, 2).astype(np.int32)
    tags = meshtags(mesh, dim - 1, near.astype(np.int32), numbers)
    normal = Term(ufl.FacetNormal(mesh))
    q = (setting.coefficients.matrix(setting.diffusion) * method.grad(u)).dot(normal)
    if setting.flow and setting.case.equation.is_conservative:
        q = Term(q.value - setting.flow.dot(normal).value * u, q.degree + 1)
    return method.face(q, gained, tags, (1,)) - method.face(q, lost, tags, (2,))


def _areas(setting: Setting, facets: np.ndarray) -> np.ndarray:
    """Return for each local dof the area of those of the facets that it lies on. Collective."""
    V = setting.method.V
    areas = fem.Function(V)
    for side, batch, _, _ in by_side(setting.method, facets, 2):
        nodes = V.dofmap.dof_layout.entity_closure_dofs(V.mesh.topology.dim - 1, side)
        np.add.at(areas.x.array, batch.dofs[:, nodes], batch.weights.sum(axis=1, keepdims=True))
    return summed(areas).copy()


def _owned(setting: Setting, facets: np.ndarray) -> np.ndarray:
    topology = setting.domain.mesh.topology
    return np.unique(facets[facets < topology.index_map(topology.dim - 1).size_local])
