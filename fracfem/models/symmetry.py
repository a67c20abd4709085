"""Cylindrical and spherical symmetry, in which x is the radius and weighs every integral."""

import math
from dataclasses import dataclass

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh, exterior_facet_indices

from fracfem.assembly.norms import vertex_means
from fracfem.forms.coefficients import FixedFunction
from fracfem.geometry import reference
from fracfem.geometry.coordinates import cell_nodes
from fracfem.models.integrand import Term


@dataclass(frozen=True)
class Symmetry:
    """The weight factor·x^power, which makes an integral on the mesh one over the whole body."""

    factor: float
    power: int

    def __call__(self, x: np.ndarray) -> np.ndarray:
        """Return the weight at points x of shape (3, ...)."""
        return self.factor * x[0] ** self.power

    def term(self, mesh: Mesh) -> Term:
        """Return the weight as a factor for a form."""
        radius = ufl.SpatialCoordinate(mesh)[0]
        degree = self.power * mesh.geometry.cmaps[0].degree
        return Term(self.factor * math.prod([radius] * self.power), degree)

    def at_vertices(self, mesh: Mesh) -> Term:
        """Return the weight with which the vertex rule gives each node its true volume.

        The weight itself would give a node on the axis none.
        """
        function = FixedFunction(fem.functionspace(mesh, ("DG", 1)))
        means = vertex_means(function.function_space, self)
        function.x.array[: len(means)] = means
        return Term(function, 1)

    def at_face_vertices(self, mesh: Mesh) -> Term:
        """Return the like for the outer edges of a 2D mesh: the weight a third of the way along."""
        mesh.topology.create_connectivity(2, 1)
        facets, behind = exterior_facet_indices(mesh.topology), mesh.topology.connectivity(1, 2)
        cells = behind.array[behind.offsets[facets]]
        ends = reference.facet_vertices(mesh.topology.cell_name())
        around = mesh.topology.connectivity(2, 1).array.reshape(-1, len(ends))
        ends = ends[(around[cells] == facets[:, None]).argmax(axis=1)]
        points = mesh.geometry.x[cell_nodes(mesh)[cells[:, None], ends]]
        edges = points[:, 1] - points[:, 0]
        thirds = np.sign(edges[:, 0]) * np.linalg.norm(edges, axis=1) / 3
        shift = FixedFunction(fem.functionspace(mesh, ("DG", 1)))
        nodes = shift.function_space.dofmap.list[cells[:, None], ends]
        # Of two edges that meet in one cell, that along the radius is written last.
        order = np.argsort(np.abs(edges[:, 0]))
        shift.x.array[nodes[order].ravel()] = np.outer(thirds[order], [1, -1]).ravel()
        radius = ufl.SpatialCoordinate(mesh)[0] + abs(ufl.FacetNormal(mesh)[1]) * shift
        return Term(self.factor * radius, 1)


SYMMETRIES = {"cylindrical": Symmetry(2 * math.pi, 1), "spherical": Symmetry(4 * math.pi, 2)}
