"""∫ g(u) v as array arithmetic at the quadrature points, for straight simplices.

It is the integral that DOLFINx would assemble, by the same rule. But it needs no geometry beyond
each cell's size, and it evaluates g for thousands of points at once.
"""

import basix
import numpy as np
import ufl
from dolfinx import fem
from ufl.core.expr import Expr

from fracfem.assembly.matrices import LocalVector
from fracfem.forms.pointwise import Pointwise, is_pointwise
from fracfem.forms.traversal import covers_all_cells, fold, nodes, rebuilt

# Quadrature points at a time, so that the temporaries stay in the cache.
CHUNK = 12_000


class Residual:
    """The terms that are assembled at every iteration, with the reactions taken apart."""

    def __init__(self, form: ufl.Form, u: fem.Function) -> None:
        self._reactions = []
        others = []
        for integral in form.integrals():
            if (g := _reaction(integral, u)) is None:
                others.append(integral)
            else:
                self._reactions.append(Reaction(g, u, integral.metadata()["quadrature_degree"]))
        self._others = LocalVector(ufl.Form(others)) if others else None

    def add_to(self, total: np.ndarray) -> None:
        if self._others is not None:
            total += self._others.assemble()
        for reaction in self._reactions:
            reaction.add_to(total)


class Reaction:
    """Computes ∫ g(u) v for every test function v, a chunk of cells at a time."""

    def __init__(self, g: Expr, u: fem.Function, degree: int) -> None:
        V, mesh = u.function_space, u.function_space.mesh
        points, weights = basix.make_quadrature(mesh.basix_cell(), degree)
        self._basis = V.element.basix_element.tabulate(0, points)[0, :, :, 0].copy()
        self._tested = (weights[:, None] * self._basis).T.copy()
        self._array = u.x.array
        self._at_points = np.zeros(0)
        self._g = Pointwise(g, reader=lambda _: lambda: self._at_points)
        cells = mesh.topology.index_map(mesh.topology.dim).size_local
        stride = CHUNK // len(weights) + 1
        self._chunks = []
        for start in range(0, cells, stride):
            part = slice(start, min(start + stride, cells))
            corners = mesh.geometry.x[mesh.geometry.dofmaps[0][part]]
            self._chunks.append((V.dofmap.list[part].T.astype(np.intp, order="C"), _sizes(corners)))

    def add_to(self, total: np.ndarray) -> None:
        for dofs, sizes in self._chunks:
            self._at_points = self._basis @ self._array.take(dofs, mode="clip")
            integrals = self._tested @ self._g()
            integrals *= sizes
            np.add.at(total, dofs.ravel(), integrals.ravel())


def _reaction(integral: ufl.Integral, u: fem.Function) -> Expr | None:
    """Return g if the integral is ∫ g(u) v over the whole mesh and `Reaction` can take it."""
    V, rule = u.function_space, integral.metadata()
    if (
        not covers_all_cells(integral)
        or set(rule) != {"quadrature_degree"}
        or V.value_shape
        or V.ufl_element().family_name != "P"
        or V.element.needs_dof_transformations
        or not V.mesh.ufl_domain().is_piecewise_linear_simplex_domain()
    ):
        return None
    parts = list(nodes(integral.integrand()))
    if any(isinstance(part, ufl.classes.Grad | ufl.SpatialCoordinate) for part in parts):
        return None
    one = ufl.as_ufl(1.0)
    g = fold(
        integral.integrand(), lambda n, ops: one if isinstance(n, ufl.Argument) else rebuilt(n, ops)
    )
    return g if fold(g, lambda node, flags: is_pointwise(node, flags, lambda f: f is u)) else None


def _sizes(corners: np.ndarray) -> np.ndarray:
    """Return the sizes of simplices with these corners, relative to the reference cell."""
    edges = corners[:, 1:] - corners[:, :1]
    if edges.shape[1] == 1:
        return np.linalg.norm(edges[:, 0], axis=1)
    normals = np.cross(edges[:, 0], edges[:, 1])
    if edges.shape[1] == 2:
        return np.linalg.norm(normals, axis=1)
    return np.abs(np.einsum("ij,ij->i", normals, edges[:, 2]))
