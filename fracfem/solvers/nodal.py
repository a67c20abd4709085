"""The values of UFL expressions at the nodes of a space."""

from collections.abc import Iterator
from functools import cached_property, partial

import numpy as np
import ufl
from dolfinx import fem, la
from ufl.algorithms import expand_derivatives, strip_variables
from ufl.core.expr import Expr

from fracfem.errors import InputError
from fracfem.forms.elements import is_nodal
from fracfem.forms.pointwise import Pointwise, is_pointwise
from fracfem.forms.powers import powers_as_products
from fracfem.forms.traversal import fold
from fracfem.solvers.compiling import compile_expression
from fracfem.solvers.coordinates import node_coordinates

__all__ = ["Component", "NodalValues", "components", "is_nodal", "local_length", "owned_length"]


def local_length(V: fem.FunctionSpace) -> int:
    index_map = V.dofmap.index_map
    return (index_map.size_local + index_map.num_ghosts) * V.dofmap.index_map_bs


def owned_length(V: fem.FunctionSpace) -> int:
    return V.dofmap.index_map.size_local * V.dofmap.index_map_bs


class Component:
    """A scalar part of a space. `dofs` says where its nodes stand in the whole unknown."""

    def __init__(self, space: fem.FunctionSpace, dofs: np.ndarray) -> None:
        self.space, self.dofs = space, dofs

    @cached_property
    def points(self) -> np.ndarray:
        return node_coordinates(self.space)


def components(space: fem.FunctionSpace, purpose: str) -> Iterator[Component]:
    """The scalar parts of a space or subspace, in the order of its flattened values. Collective."""
    if space.num_sub_spaces:
        for index in range(space.num_sub_spaces):
            yield from components(space.sub(index), purpose)
        return
    if space.ufl_element().family_name != "P":
        raise InputError(
            f"{purpose} needs Lagrange elements, and not {space.ufl_element().family_name}."
        )
    if len(space.component()):
        collapsed, dofs = space.collapse()
        yield Component(collapsed, np.ravel(dofs))
    else:
        yield Component(space, np.arange(local_length(space)))


class NodalValues:
    """Called, it gives a scalar expression's present values at some nodes, ghosts included.

    Where the expression jumps between cells, a node gets the mean over its cells, which is the
    same on any number of ranks. That case is collective.
    """

    def __init__(
        self, expression: Expr, component: Component, nodes: np.ndarray | slice = slice(None)
    ) -> None:
        space, self._nodes = component.space, nodes
        expression = powers_as_products(strip_variables(expand_derivatives(expression)))

        def visit(node: Expr, operands: list[bool]) -> bool:
            return is_pointwise(node, operands, lambda function: function.function_space == space)

        self._pointwise = None
        if fold(expression, visit):
            self._pointwise = Pointwise(
                expression,
                lambda: component.points[nodes],
                lambda function: partial(function.x.array.__getitem__, nodes),
            )
            return
        mesh, self._sums = space.mesh, fem.Function(space).x
        chosen = np.zeros(local_length(space), dtype=bool)
        chosen[nodes] = True
        cell_nodes = space.dofmap.list[: mesh.topology.index_map(mesh.topology.dim).size_local]
        self._cells = np.flatnonzero(chosen[cell_nodes].any(axis=1)).astype(np.int32)
        self._mesh, self._cell_nodes = mesh, cell_nodes[self._cells].ravel()
        points = space.element.interpolation_points
        self._compiled = compile_expression(ufl.as_ufl(expression), points, mesh.comm)
        self._counts = self._summed(np.ones(len(self._cell_nodes))).copy()

    def __call__(self) -> np.ndarray | float:
        if self._pointwise is not None:
            return self._pointwise()
        return self._summed(self._compiled.eval(self._mesh, self._cells).ravel()) / self._counts

    def _summed(self, values: np.ndarray) -> np.ndarray:
        self._sums.array[:] = np.bincount(self._cell_nodes, values, len(self._sums.array))
        self._sums.scatter_reverse(la.InsertMode.add)
        self._sums.scatter_forward()
        return self._sums.array[self._nodes]
