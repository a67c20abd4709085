"""The values of UFL expressions at the nodes of a space."""

import math
from collections.abc import Iterable, Iterator
from functools import cached_property, partial

import numpy as np
import ufl
from dolfinx import fem, la
from ufl.algorithms import expand_derivatives
from ufl.core.expr import Expr

from fracfem.assembly.compiling import compile_expression
from fracfem.errors import InputError
from fracfem.forms.blocked.joined import Block
from fracfem.forms.blocked.relocating import relocated
from fracfem.forms.elements import is_nodal
from fracfem.forms.pointwise import Pointwise, is_pointwise
from fracfem.forms.powers import powers_as_products
from fracfem.forms.traversal import fold, inputs, without_labels
from fracfem.geometry.coordinates import node_coordinates


def local_length(V: fem.FunctionSpace) -> int:
    """Return the number of dofs on this rank, ghosts included."""
    index_map = V.dofmap.index_map
    return (index_map.size_local + index_map.num_ghosts) * V.dofmap.index_map_bs


def owned_length(V: fem.FunctionSpace) -> int:
    """Return the number of dofs that this rank owns."""
    return V.dofmap.index_map.size_local * V.dofmap.index_map_bs


class Component:
    """A scalar part of a space. `dofs` says where its nodes stand in the whole unknown."""

    def __init__(self, space: fem.FunctionSpace, dofs: np.ndarray) -> None:
        self.space, self.dofs = space, dofs

    @cached_property
    def points(self) -> np.ndarray:
        return node_coordinates(self.space)


def components(
    space: fem.FunctionSpace, purpose: str, *, nodal: bool = False
) -> Iterator[Component]:
    """Yield the scalar parts of a space or subspace, in the order of its subspaces. Collective.

    With `nodal`, their coefficients must be values at nodes.
    """
    if space.num_sub_spaces and not space.ufl_element().is_real:
        for index in range(space.num_sub_spaces):
            yield from components(space.sub(index), purpose, nodal=nodal)
        return
    if space.ufl_element().family_name != "P":
        raise InputError(
            f"{purpose} needs Lagrange elements, and not {space.ufl_element().family_name}."
        )
    if (nodal and not is_nodal(space.ufl_element())) or space.element.needs_dof_transformations:
        raise InputError(
            f"{purpose} needs an element whose coefficients are values at nodes, and those of a "
            "Legendre or Bernstein basis are not. Take the default Lagrange variant."
        )
    if len(space.component()):
        collapsed, dofs = space.collapse()
        yield Component(collapsed, np.ravel(dofs))
    else:
        yield Component(space, np.arange(local_length(space)))


def block_components(
    blocks: Iterable[Block], purpose: str, *, nodal: bool = False
) -> Iterator[Component]:
    """Yield the `components` of each block, with their dofs in the whole unknown. Collective."""
    for block in blocks:
        for part in components(block.space, purpose, nodal=nodal):
            yield Component(part.space, block.dofs[part.dofs])


def component_values(value: Expr, space: fem.FunctionSpace, name: str) -> list[Expr]:
    """Return the scalar that a value gives to each of the space's `components`.

    A scalar serves them all. Two entries of a symmetric tensor share one, which gets their mean.
    """
    owners = _owners(space)
    count = max(owners) + 1
    if not value.ufl_shape:
        return [value] * count
    entries = [value[index] for index in np.ndindex(value.ufl_shape)]
    if len(entries) == count:
        return entries
    if len(entries) != len(owners):
        raise InputError(f"{name} has {len(entries)} components, and its space has {len(owners)}.")
    means = []
    for component in range(count):
        shared = {e: None for e, owner in zip(entries, owners, strict=True) if owner == component}
        numbers = [float(e) for e in shared if isinstance(e, ufl.classes.ConstantValue)]
        if len(numbers) > 1 and not math.isclose(*numbers):
            raise InputError(f"{name} must be symmetric, as its space is.")
        means.append(sum(shared) / len(shared))
    return means


def _owners(space: fem.FunctionSpace) -> list[int]:
    """Return, for each of the space's flattened values, the component that holds it."""
    if space.ufl_element().is_symmetric:
        return [space.components[index] for index in np.ndindex(space.value_shape)]
    owners: list[int] = []
    for index in range(space.num_sub_spaces):
        start = max(owners, default=-1) + 1
        owners += [start + owner for owner in _owners(space.sub(index))]
    return owners or [0]


class NodalValues:
    """Evaluates a scalar expression at some nodes, ghosts included, each time that it is called.

    Where the expression jumps between cells, a node gets the mean over its cells, which is the
    same on any number of ranks. That case is collective. A Legendre or Bernstein basis has no
    nodes, and gets the coefficients of the expression's interpolant.
    """

    def __init__(
        self, expression: Expr, component: Component, nodes: np.ndarray | slice = slice(None)
    ) -> None:
        space = component.space
        self._nodes = nodes
        expression = powers_as_products(without_labels(expand_derivatives(expression)))

        def visit(node: Expr, operands: list[bool]) -> bool:
            return is_pointwise(node, operands, lambda function: function.function_space == space)

        self._pointwise = None
        nodal = is_nodal(space.ufl_element())
        if isinstance(expression, ufl.classes.Zero) or (nodal and fold(expression, visit)):
            self._pointwise = Pointwise(
                expression,
                lambda: component.points[nodes],
                lambda function: partial(function.x.array.__getitem__, nodes),
            )
            return
        mesh = self._mesh = space.mesh
        expression = relocated(expression, mesh.ufl_domain())
        if any(part.ufl_domains() != (mesh.ufl_domain(),) for part in inputs(expression)):
            raise InputError(
                "An order, an `initial_rate` or an Interpolated term holds a function on another "
                "mesh than its unknown's. Interpolate that function onto the unknown's mesh."
            )
        self._sums = fem.Function(space).x
        chosen = np.zeros(local_length(space), dtype=bool)
        chosen[nodes] = True
        cell_nodes = space.dofmap.list[: mesh.topology.index_map(mesh.topology.dim).size_local]
        self._cells = np.flatnonzero(chosen[cell_nodes].any(axis=1)).astype(np.int32)
        self._cell_nodes = cell_nodes[self._cells].ravel()
        points = space.element.interpolation_points
        self._to_coefficients = None if nodal else space.element.basix_element.interpolation_matrix
        if not nodal:  # a plain number would not tell the compiler of the mesh
            expression = expression + fem.Constant(mesh, 0.0) * ufl.SpatialCoordinate(mesh)[0]
        self._compiled = compile_expression(expression, points, mesh.comm)
        self._counts = self._summed(np.ones(len(self._cell_nodes))).copy()

    def __call__(self) -> np.ndarray | float:
        if self._pointwise is not None:
            return self._pointwise()
        values = self._compiled.eval(self._mesh, self._cells)
        if self._to_coefficients is not None:
            values = values.reshape(-1, self._to_coefficients.shape[1]) @ self._to_coefficients.T
        return self._summed(values.ravel()) / self._counts

    def _summed(self, values: np.ndarray) -> np.ndarray:
        """Add up values given cell by cell at their nodes, over all ranks. Collective."""
        self._sums.array[:] = np.bincount(self._cell_nodes, values, len(self._sums.array))
        self._sums.scatter_reverse(la.InsertMode.add)
        self._sums.scatter_forward()
        return self._sums.array[self._nodes]
