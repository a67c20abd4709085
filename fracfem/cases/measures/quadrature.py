"""Points and weights that integrate over cells or faces, as the case's own method does."""

from collections.abc import Iterator
from dataclasses import dataclass

import basix
import numpy as np
import ufl
from dolfinx import fem

from fracfem.assembly.matrices import LocalVector
from fracfem.assembly.norms import spanned
from fracfem.cases.building.points import chunks, corners, positions, rule, volumes
from fracfem.geometry.coordinates import cell_nodes
from fracfem.geometry.sampling import shape_table
from fracfem.models.integrand import Term
from fracfem.models.methods import Galerkin


@dataclass(frozen=True, eq=False)
class Batch:
    """Some cells, with points at the same places in each."""

    cells: np.ndarray
    dofs: np.ndarray  # by cell and node
    basis: np.ndarray  # by place and node
    x: np.ndarray  # by axis, cell and place
    weights: np.ndarray  # by cell and place


def over_cells(method: Galerkin, cells: np.ndarray, degree: int) -> Iterator[Batch]:
    """Yield the rule for these owned cells: Gauss's, or the vertex rule. Collective."""
    mesh = method.mesh
    if method.nodal:
        broken = fem.functionspace(mesh, ("DG", 1))
        one = Term(fem.Constant(mesh, 1.0))
        masses = LocalVector(method.mass(one, ufl.TestFunction(broken))).assemble()
        places = corners(mesh, 0)
        for chunk in chunks(len(cells), len(places)):
            yield _batch(method, cells[chunk], places, masses[broken.dofmap.list[cells[chunk]]])
        return
    places, weights = rule(mesh, method.rule_degree(degree + _symmetry_degree(method)))
    for chunk in chunks(len(cells), len(places)):
        some = cells[chunk]
        yield _weighed(method, _batch(method, some, places, weights * volumes(mesh, some, places)))


def over_faces(method: Galerkin, facets: np.ndarray, degree: int) -> Iterator[Batch]:
    """Yield the rule for these owned facets."""
    degree = method.rule_degree(degree + _symmetry_degree(method), on_faces=True)
    for _, batch, hats, ends in by_side(method, facets, degree):
        batch = _weighed(method, batch)
        yield _batch(method, batch.cells, ends, batch.weights @ hats) if method.nodal else batch


def by_side(
    method: Galerkin, facets: np.ndarray, degree: int
) -> Iterator[tuple[int, Batch, np.ndarray, np.ndarray]]:
    """Yield each side of the reference cell, and Gauss's rule for the facets that are that side.

    With them come the hat functions of the side's vertices at the points, and those vertices.
    """
    mesh, dim = method.mesh, method.mesh.topology.dim
    mesh.topology.create_connectivity(dim, dim - 1)
    sides, behind = basix.topology(mesh.basix_cell())[-2], mesh.topology.connectivity(dim - 1, dim)
    cells = behind.array[behind.offsets[facets]]
    around = mesh.topology.connectivity(dim, dim - 1).array.reshape(-1, len(sides))
    numbers = (around[cells] == facets[:, None]).argmax(axis=1)
    for side in np.unique(numbers).tolist():
        some, ends = cells[numbers == side], corners(mesh, 0)[sides[side]]
        places, hats, weights = ends, np.ones((1, 1)), np.ones((len(some), 1))
        if dim > 1:
            shape = basix.cell.subentity_types(mesh.basix_cell())[dim - 1][side]
            points, gauss = map(np.asarray, basix.make_quadrature(shape, degree))
            hats = basix.create_element(basix.ElementFamily.P, shape, 1).tabulate(0, points)
            hats = hats[0, :, :, 0]
            places = hats @ ends
            nodes = mesh.geometry.x[cell_nodes(mesh)[some]]
            slopes = shape_table(mesh, places, 1)[1:]
            tangents = np.einsum(
                "kd,dpn,cna->kacp", ends[1:dim] - ends[0], slopes, nodes - nodes[:, :1]
            )
            weights = gauss * spanned(list(tangents))
        yield side, _batch(method, some, places, weights), hats, ends


def _batch(method: Galerkin, cells: np.ndarray, places: np.ndarray, weights: np.ndarray) -> Batch:
    basis = method.V.element.basix_element.tabulate(0, np.ascontiguousarray(places))[0, :, :, 0]
    dofs = method.V.dofmap.list[cells].astype(np.intp)
    return Batch(cells, dofs, basis, positions(method.mesh, cells, places), weights)


def _weighed(method: Galerkin, batch: Batch) -> Batch:
    if method.symmetry:
        batch.weights[:] *= method.symmetry(batch.x)
    return batch


def _symmetry_degree(method: Galerkin) -> int:
    return method.symmetry.term(method.mesh).degree if method.symmetry else 0
