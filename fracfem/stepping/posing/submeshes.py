"""Checking the terms that join several meshes, where DOLFINx would crash or give wrong numbers."""

from collections.abc import Sequence

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem.forms import get_integration_domains
from dolfinx.mesh import EntityMap, Mesh, Topology, exterior_facet_indices
from ufl import classes as kinds
from ufl.core.expr import Expr

from fracfem.errors import InputError, warn
from fracfem.forms.operators import Derivative
from fracfem.forms.traversal import fold, nodes, rebuilt

MEASURES = {"cell": "dx", "exterior_facet": "ds", "interior_facet": "dS"}
SLOPES = (kinds.Grad, kinds.Div, kinds.NablaGrad, kinds.NablaDiv, kinds.Curl)
# Two cells have the same shape if their edges agree to this share.
SAME_SHAPE = 1e-9


def check_submeshes(
    forms: Sequence[ufl.Form], unknowns: Sequence[fem.Function], entity_maps: Sequence[EntityMap]
) -> list[Mesh]:
    """Refuse a function in an integral that cannot reach it, and return all meshes. Collective."""
    meshes = dict.fromkeys(unknown.function_space.mesh for unknown in unknowns)
    for mesh in meshes:
        if not mesh.topology.index_map(mesh.topology.dim).size_global:
            raise InputError("The mesh of an unknown has no cells. Check the tag that chose them.")
    first, *others = meshes
    for mesh in others:
        alike = first.comm.Compare(mesh.comm) in (MPI.IDENT, MPI.CONGRUENT)
        if not alike or mesh.geometry.dim != first.geometry.dim:
            raise InputError(
                "The meshes of the unknowns must have the same ranks and the same number of "
                "coordinates, as a mesh and its submeshes do."
            )
    misshapen = False
    for integral in (integral for form in forms for integral in form.integrals()):
        # An order is read at the nodes of its unknown, and is no part of the integral.
        integrand = fold(integral.integrand(), _without_orders)
        parts, sides = list(nodes(integrand)), _sides_of(integrand, unknowns)
        _refuse_foreign_geometry(parts, integral.ufl_domain())
        shaped = _meshes_of(list(nodes(*filter(_needs_shape, parts))))
        for mesh in _meshes_of(parts):
            meshes[mesh] = None
            if mesh.ufl_domain() == integral.ufl_domain():
                continue
            cells = Reach(integral, mesh, entity_maps)
            cells.require([side for side in (0, 1) if (mesh, side) in sides])
            misshapen |= mesh in shaped and cells.are_misshapen()
    if misshapen:
        warn(
            "Under `ds` or `dS`, DOLFINx takes the gradient of a function on a submesh of facets "
            "from the wrong vertices, so the result will be wrong. Write such terms with "
            "`ufl.dx(submesh)`, and keep `ds` or `dS` for those that join the two meshes."
        )
    return list(meshes)


class Reach:
    """The cells of a function's mesh that an integral over another mesh reads. Collective."""

    def __init__(self, integral: ufl.Integral, mesh: Mesh, maps: Sequence[EntityMap]) -> None:
        self._mesh, self._domain = mesh, integral.ufl_domain().ufl_cargo()
        topology, kind = self._domain.topology, integral.integral_type()
        self._measure = MEASURES.get(kind, kind)
        self._lower = topology.dim - mesh.topology.dim
        if kind not in MEASURES or self._lower not in ((0,) if kind == "cell" else (0, 1)):
            raise InputError(
                f"A term on `{self._measure}` of a mesh of dimension {topology.dim} holds a "
                f"function on another of dimension {mesh.topology.dim}. A term that joins a mesh "
                "and a submesh of its facets takes the larger one's `ds` or `dS`."
            )
        entity_map, inverse = _map_between(topology, mesh.topology._cpp_object, maps)
        # By entity and side: a cell of the integral's mesh, and perhaps its facet.
        self._entities = _entities_of(integral)
        places = self._entities[..., 0]
        if self._lower:
            facets = topology.connectivity(topology.dim, topology.dim - 1)
            places = facets.array[facets.offsets[places] + self._entities[..., 1]]
        found = entity_map.sub_topology_to_topology(places.ravel().astype(np.int32), inverse)
        self._cells = np.reshape(found, places.shape)

    def require(self, sides: list[int]) -> None:
        """Refuse an integral that leaves the mesh on these sides, of which 0 is '+'.

        A coefficient would be 0 there, but DOLFINx puts a matrix's entries in the wrong places.
        """
        missing = self._cells < 0
        if sides and self._anywhere(missing.all(axis=1)):
            raise InputError(
                f"A term on `{self._measure}` reaches beyond the submesh of an unknown or a test "
                f"function in it. Tag the submesh's entities, and write `{self._measure}(tag)`."
            )
        if self._measure == "dS" and self._anywhere(missing[:, sides]):
            raise InputError(
                "A term on `dS` takes an unknown or a test function from a side where its submesh "
                "has no cell, as `avg` and `jump` do. Restrict each to its own side, and give the "
                "measure a list of entities in which that side is always '+', or always '-'."
            )

    def are_misshapen(self) -> bool:
        """Tell whether FFCx would give a facet's cell a wrong shape.

        It takes that from the first nodes of the cell beside it, whichever facet is meant.
        """
        if not self._lower:
            return False
        own, beside, found = self._mesh.geometry, self._domain.geometry, self._cells >= 0
        right = own.x[own.dofmaps[0][self._cells[found]]]
        taken = beside.x[beside.dofmaps[0][self._entities[..., 0][found], : right.shape[1]]]
        right, taken = right - right[:, :1], taken - taken[:, :1]
        gaps = np.abs(taken - right).max(axis=(1, 2))
        return self._anywhere(gaps > SAME_SHAPE * np.abs(right).max(axis=(1, 2)))

    def _anywhere(self, flags: np.ndarray) -> bool:
        return bool(self._mesh.comm.allreduce(int(flags.any())))


def _refuse_foreign_geometry(parts: list[Expr], domain: ufl.Mesh) -> None:
    """Refuse a size or a normal that FFCx would take from a cell of another dimension."""
    for part in parts:
        if isinstance(part, kinds.GeometricQuantity) and type(part) is not kinds.SpatialCoordinate:
            (own,) = part.ufl_domains()
            if own.topological_dimension != domain.topological_dimension:
                raise InputError(
                    f"A term holds {type(part).__name__} of a mesh of another dimension than its "
                    "measure's. Take it from the measure's mesh, or interpolate it into a Function."
                )


def _needs_shape(node: Expr) -> bool:
    """Tell whether a node is a gradient or a mapped function, as one in H(div) is."""
    if isinstance(node, kinds.FormArgument):
        return not node.ufl_element().pullback.is_identity
    return isinstance(node, SLOPES)


def _without_orders(node: Expr, operands: list[Expr]) -> Expr:
    return operands[0] if isinstance(node, Derivative) else rebuilt(node, operands)


def _sides_of(integrand: Expr, unknowns: Sequence[fem.Function]) -> set[tuple[Mesh, int]]:
    """Return the mesh and the side, 0 for '+', of each use of an unknown or a test function."""

    def visit(node: Expr, operands: list[set[tuple[Mesh, int]]]) -> set[tuple[Mesh, int]]:
        if isinstance(node, ufl.Argument) or any(node is u for u in unknowns):
            return {(node.ufl_function_space().mesh, 0)}
        if isinstance(node, kinds.NegativeRestricted):
            return {(mesh, 1) for mesh, _ in operands[0]}
        return set().union(*operands)

    return fold(integrand, visit)


def _meshes_of(parts: list[Expr]) -> list[Mesh]:
    """Return the meshes of those nodes that are functions or test functions."""
    functions = [part for part in parts if isinstance(part, fem.Function | ufl.Argument)]
    return list(dict.fromkeys(part.ufl_function_space().mesh for part in functions))


def _map_between(
    source: object, target: object, maps: Sequence[EntityMap]
) -> tuple[EntityMap, bool]:
    """Return the map between two C++ topologies, and whether it leads there by its inverse."""
    for entity_map in maps:
        whole, part = entity_map.topology._cpp_object, entity_map.sub_topology._cpp_object
        if (whole is source and part is target) or (whole is target and part is source):
            return entity_map, part is target
    raise InputError(
        "A term holds a function on another mesh than its measure's, and `entity_maps` has no map "
        "between the two. Add the one that `dolfinx.mesh.create_submesh` returned. A term that "
        "joins two submeshes takes a measure of their parent."
    )


def _entities_of(integral: ufl.Integral) -> np.ndarray:
    """Return this rank's entities of an integral, by side, as a cell and perhaps its facet."""
    topology, kind = integral.ufl_domain().ufl_cargo().topology, integral.integral_type()
    dim, chosen, parts = topology.dim, fem.IntegralType[kind], integral.subdomain_id()
    shape = {"cell": (1, 1), "exterior_facet": (1, 2), "interior_facet": (2, 2)}[kind]
    if kind != "cell":
        topology.create_entities(dim - 1)
        topology.create_connectivity(dim - 1, dim)
        topology.create_connectivity(dim, dim - 1)
    if parts != "everywhere":
        tags = np.ravel(parts).tolist()
        found = get_integration_domains(chosen, integral.subdomain_data(), tags)
        listed = [np.ravel(entities) for tag, entities in found if tag in tags]
        return np.concatenate([[], *listed]).astype(np.int32).reshape(-1, *shape)
    if kind == "cell":
        return np.arange(topology.index_map(dim).size_local).reshape(-1, *shape)
    wrapped = Topology(topology)
    sides = np.diff(topology.connectivity(dim - 1, dim).offsets)
    inner = np.flatnonzero(sides[: topology.index_map(dim - 1).size_local] == 2).astype(np.int32)
    facets = exterior_facet_indices(wrapped) if kind == "exterior_facet" else inner
    return np.reshape(fem.compute_integration_domains(chosen, wrapped, facets), (-1, *shape))
