"""The methods in space. They share their weak forms, and differ only in how they integrate.

Kopteva, "Error analysis for time-fractional semilinear parabolic equations using upper and lower
solutions": finite differences (§6), lumped mass (§7.1) and Galerkin (§7.2).
"""

from functools import cached_property
from itertools import product

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx.fem import FunctionSpace
from dolfinx.mesh import MeshTags
from ufl.core.expr import Expr

from fracfem.geometry.coordinates import cell_nodes
from fracfem.models.integrand import Term
from fracfem.models.symmetry import Symmetry

VERTEX_RULE = {"quadrature_rule": "vertex", "quadrature_degree": 1}


class Galerkin:
    """Every integral is exact, as far as its coefficient is a polynomial of the stated degree."""

    nodal = False

    def __init__(
        self, V: FunctionSpace, *, affine: bool = False, symmetry: Symmetry | None = None
    ) -> None:
        """`affine` promises that quadrilaterals and hexahedra have parallel sides.

        With a `symmetry`, every integral is over the whole body.
        """
        self.symmetry = symmetry
        self.V, self.mesh, self.degree = V, V.mesh, V.ufl_element().degree
        simplex = V.mesh.ufl_cell().is_simplex
        dim, geometry = V.mesh.topology.dim, V.mesh.geometry.cmaps[0].degree
        self._jacobian = 0 if affine else dim * (geometry - 1) if simplex else dim * geometry - 1
        self.affine = self._jacobian == 0
        # On a tensor cell a derivative lowers the degree along its own axis only.
        self.gradient_degree = self.degree - 1 if simplex else self.degree

    def term(self, w: Expr) -> Term:
        """Return a function of the finite element space, with its degree."""
        return Term(w, self.degree)

    def grad(self, w: Expr) -> Term:
        """Return the gradient of a function of the finite element space, with its degree."""
        return Term(ufl.grad(w), self.gradient_degree)

    def weighted(self, f: Term) -> Term:
        """Return an integrand times the weight of the symmetry."""
        return self.symmetry.term(self.mesh) * f if self.symmetry else f

    def lumped(self, f: Term) -> Term:
        """Return an integrand for the vertex rule on cells, times the weight of the symmetry."""
        return self._lumped_weights[0] * f if self.symmetry else f

    @cached_property
    def _lumped_weights(self) -> list[Term]:
        """The symmetry's weights for the vertex rule: on cells and, in 2D, on faces."""
        if self.symmetry is None:
            return []
        on_faces = [self.symmetry.at_face_vertices(self.mesh)] if self.mesh.topology.dim > 1 else []
        return [self.symmetry.at_vertices(self.mesh), *on_faces]

    def dx(self, degree: int) -> ufl.Measure:
        """Return the measure on cells for an integrand of this degree."""
        return ufl.Measure(
            "dx", self.mesh, metadata={"quadrature_degree": self.rule_degree(degree)}
        )

    def rule_degree(self, degree: int, *, on_faces: bool = False) -> int:
        """Return the degree of the Gauss rule that is taken for an integrand of this degree."""
        degree += self._jacobian
        if self.mesh.topology.cell_name() == "tetrahedron" and degree in (7, 8) and not on_faces:
            return 9  # those two rules have negative weights
        # Never one point: FFCx takes a value that is equal at all points of one rule to be
        # constant in the cell, and reuses it in the form's other rules.
        return max(degree, 2)

    def mass(self, f: Term, v: Expr) -> ufl.Form:
        """∫ f v"""
        f = self.weighted(f)
        return f.value * v * self.dx(f.degree + self.degree)

    def transport(self, f: Term, v: Expr) -> ufl.Form:
        """∫ f v, for f = b·∇u"""
        return Galerkin.mass(self, f, v)

    def flux(self, q: Term, v: Expr) -> ufl.Form:
        """∫ q·∇v"""
        q = self.weighted(q)
        return ufl.dot(q.value, ufl.grad(v)) * self.dx(q.degree + self.gradient_degree)

    def drift(self, q: Term, v: Expr) -> ufl.Form:
        """∫ q·∇v, for q = b u"""
        return self.flux(q, v)

    def face(self, q: Term, v: Expr, tags: MeshTags, numbers: tuple[int, ...]) -> ufl.Form:
        """∫ q v, over the faces that bear one of these numbers"""
        # The faces of an interval are points, which take no vertex rule and need none.
        at_vertices = self.nodal and self.mesh.topology.dim > 1
        q = self._lumped_weights[1] * q if at_vertices and self.symmetry else self.weighted(q)
        gauss = {"quadrature_degree": self.rule_degree(q.degree + self.degree, on_faces=True)}
        rule = VERTEX_RULE if at_vertices else gauss
        return q.value * v * ufl.Measure("ds", self.mesh, numbers, rule, tags)


class Lumped(Galerkin):
    """Linear elements, with the terms that hold no derivative in space taken at the vertices."""

    nodal = True

    def mass(self, f: Term, v: Expr) -> ufl.Form:
        return self.lumped(f).value * v * ufl.Measure("dx", self.mesh, metadata=VERTEX_RULE)


class LumpedAdvection(Lumped):
    """Takes advection at the vertices too, so that on a tensor cell it acts only along edges."""

    def transport(self, f: Term, v: Expr) -> ufl.Form:
        return self.mass(f, v)

    def drift(self, q: Term, v: Expr) -> ufl.Form:
        return self.mass(q.dot(self.grad(v)), ufl.as_ufl(1.0))


class FiniteDifference(Lumped):
    """Central differences on a tensor grid, as multilinear elements under the right rules."""

    def transport(self, f: Term, v: Expr) -> ufl.Form:
        return self.mass(f, v)

    def flux(self, q: Term, v: Expr) -> ufl.Form:
        """Each part of the flux is taken at the midpoints of the edges along its own axis."""
        axes, q = enumerate(self._axes()), self.lumped(q)
        return sum(q.value[axis] * v.dx(axis) * self._edges(side) for side, axis in axes)

    def _edges(self, side: int) -> ufl.Measure:
        places = [[0.5] if k == side else [0.0, 1.0] for k in range(self.mesh.topology.dim)]
        points = np.array(list(product(*places)))
        weights = np.full(len(points), 1 / len(points))
        if len(places) == 2:
            # The derivative across the edges is equal at both points, which would mislead FFCx
            # as in `rule_degree`. A third point, of no weight, prevents that.
            points, weights = np.vstack([points, points[0, ::-1]]), np.append(weights, 0.0)
        rule = {
            "quadrature_rule": "custom",
            "quadrature_points": points,
            "quadrature_weights": weights,
        }
        return ufl.Measure("dx", self.mesh, metadata=rule)

    def _axes(self) -> list[int]:
        """The axis of the grid along which each axis of the reference cell runs."""
        geometry, dim = self.mesh.geometry, self.mesh.topology.dim
        corners = geometry.x[cell_nodes(self.mesh)[:1]]
        sides = np.abs(corners[:, 2 ** np.arange(dim)] - corners[:, :1]).sum(axis=0)
        self.mesh.comm.Allreduce(MPI.IN_PLACE, sides)
        return sides.argmax(axis=1).tolist()
