"""Integrals and norms of a finite element function.

They use Basix's quadrature directly: an exact solution is a Python function, which no form can
hold, and a run then has no form to compile beyond those of its equation.
"""

import math
from collections.abc import Callable, Iterator

import basix
import numpy as np
from dolfinx import fem

from fracfem.geometry.coordinates import cell_nodes, node_coordinates

type Exact = Callable[[np.ndarray, float], np.ndarray]
# A factor of every integrand, at points (3, ...): a polynomial of at most `WEIGHT_DEGREE`.
type Weight = Callable[[np.ndarray], np.ndarray]

WEIGHT_DEGREE = 2
POINTS_AT_ONCE = 2**16
EXTRA_DEGREE = 5  # of the rule, for an exact solution, which is no polynomial


def integral_weights(space: fem.FunctionSpace, weight: Weight | None = None) -> np.ndarray:
    """Weights whose product with a local array, ghosts included, is this rank's share of ∫u."""
    rule = _Rule(space, space.element.basix_element.degree, weight)
    numbering = space.dofmap.index_map
    totals = np.zeros(numbering.size_local + numbering.num_ghosts)
    for dofs, _, weights in rule.batches():
        np.add.at(totals, dofs.ravel(), (weights @ rule.basis).ravel())
    return totals


def vertex_means(space: fem.FunctionSpace, weight: Weight) -> np.ndarray:
    """Return ∫ weight·φ / ∫ φ for each function φ of a linear space, and 0 in ghost cells."""
    plain = integral_weights(space)
    return integral_weights(space, weight) / np.where(plain > 0, plain, 1)


def l2_norm(
    space: fem.FunctionSpace,
    array: np.ndarray,
    minus: Exact | None = None,
    t: float = 0.0,
    weight: Weight | None = None,
) -> float:
    """‖u‖, or ‖u − minus(x, t)‖. Collective."""
    rule = _Rule(
        space,
        2 * space.element.basix_element.degree + (0 if minus is None else EXTRA_DEGREE),
        weight,
    )
    components = array.reshape(-1, space.dofmap.index_map_bs).T
    total = 0.0
    for dofs, nodes, weights in rule.batches():
        values = components[:, dofs] @ rule.basis.T
        if minus is not None:
            points = (nodes @ rule.shape.T).reshape(3, -1)
            wanted = np.broadcast_to(minus(points, t), (len(components), weights.size))
            values -= wanted.reshape(values.shape)
        total += float(np.sum(values**2 * weights))
    return math.sqrt(space.mesh.comm.allreduce(total))


def gradient_norm(
    space: fem.FunctionSpace,
    array: np.ndarray,
    minus: Exact | None = None,
    t: float = 0.0,
    weight: Weight | None = None,
) -> float:
    """Return ‖∇u‖, or ‖∇u − minus(x, t)‖, for a scalar u. Collective.

    On a curve or a surface, only the part of a gradient that lies along it counts.
    """
    rule = _Rule(
        space,
        2 * space.element.basix_element.degree + (0 if minus is None else EXTRA_DEGREE),
        weight,
    )
    total = 0.0
    for dofs, nodes, weights in rule.batches():
        tangents = np.array(rule.tangents(nodes))  # (direction, axis, cell, point)
        along = array[dofs] @ rule.basis_slopes.transpose(0, 2, 1)  # (direction, cell, point)
        if minus is not None:
            points = nodes @ rule.shape.T
            along -= np.sum(
                tangents * minus(points.reshape(3, -1), t).reshape(points.shape), axis=1
            )
        inverse = np.linalg.inv(np.einsum("iacp,jacp->cpij", tangents, tangents))
        squares = np.einsum("icp,cpij,jcp->cp", along, inverse, along)
        total += float(np.sum(squares * weights))
    return math.sqrt(space.mesh.comm.allreduce(total))


class NodalError:
    """The largest gap to an exact solution at this rank's nodes."""

    def __init__(self, space: fem.FunctionSpace, exact: Exact) -> None:
        owned = space.dofmap.index_map.size_local
        self._points = np.ascontiguousarray(node_coordinates(space)[:owned].T)
        self._points.flags.writeable = False  # so that `exact` may keep what it found there
        self._exact, self._owned, self._block = exact, owned, space.dofmap.index_map_bs

    def __call__(self, array: np.ndarray, t: float) -> float:
        values = array.reshape(-1, self._block)[: self._owned].T
        return float(np.abs(values - self._exact(self._points, t)).max(initial=0.0))


class _Rule:
    """A quadrature rule on the cells that this rank owns, of a given degree on straight ones."""

    def __init__(self, space: fem.FunctionSpace, degree: int, weight: Weight | None = None) -> None:
        self._space, self._weight = space, weight
        mapping = space.mesh.ufl_domain().ufl_coordinate_element().basix_element
        dimension = space.mesh.topology.dim
        affine = mapping.dim == dimension + 1
        degree += 0 if affine else dimension * mapping.degree
        degree += WEIGHT_DEGREE * mapping.degree if weight else 0
        points, self._weights = basix.make_quadrature(mapping.cell_type, degree)
        functions = space.element.basix_element.tabulate(1, points)[..., 0]
        self.basis, self.basis_slopes = functions[0], functions[1:]
        table = mapping.tabulate(1, points)[..., 0]
        self.shape = table[0]
        self._slopes = table[1:, :1] if affine else table[1:]

    def batches(self) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """Some cells at a time: their dofs, their nodes by (axis, cell, node), and weights."""
        mesh = self._space.mesh
        owned = mesh.topology.index_map(mesh.topology.dim).size_local
        size = max(POINTS_AT_ONCE // len(self._weights), 1)
        axes = np.ascontiguousarray(mesh.geometry.x.T)
        for start in range(0, owned, size):
            cells = slice(start, min(start + size, owned))
            nodes = axes.take(cell_nodes(mesh)[cells], axis=1)
            weights = spanned(self.tangents(nodes)) * self._weights
            if self._weight:
                weights = weights * self._weight(nodes @ self.shape.T)
            yield self._space.dofmap.list[cells], nodes, weights

    def tangents(self, nodes: np.ndarray) -> list[np.ndarray]:
        """Return the image (axis, cell, point) of each axis of the reference cell."""
        return [nodes @ slope.T for slope in self._slopes]


def spanned(tangents: list[np.ndarray]) -> np.ndarray:
    """Return the length, area or volume that one, two or three vectors (3, ...) span."""
    if len(tangents) == 1:
        return np.linalg.norm(tangents[0], axis=0)
    normal = np.cross(tangents[0], tangents[1], axis=0)
    if len(tangents) == 2:
        return np.linalg.norm(normal, axis=0)
    return np.abs(np.sum(normal * tangents[2], axis=0))
