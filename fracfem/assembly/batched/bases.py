"""Basis functions at the points of a quadrature rule, and the functions that are made of them."""

from collections.abc import Iterator
from typing import NamedTuple

import basix
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh

from fracfem.assembly.batched.program import ZERO, Level, Program, Unsupported, Value
from fracfem.geometry.coordinates import cell_nodes

RULE_KEYS = {"quadrature_rule", "quadrature_degree", "quadrature_points", "quadrature_weights"}
# Basix's tables are of order 1 on the reference cell, and are rounded by less than this.
TABLE_ROUNDING = 1e-14


class Basis(NamedTuple):
    """The basis of one scalar component, whose entries in an array are block · dof + offset.

    `cell_dofs` is the C name of the dofs by cell.
    """

    element: basix.ufl._ElementBase
    cell_dofs: str
    block: int
    offset: int

    @property
    def size(self) -> int:
        return int(self.element.dim)

    def entry(self, array: str, dof: int | str) -> str:
        """Return the C that reads an array at this dof of each cell of a batch."""
        dofs = f"{self.cell_dofs} + {dof}, {self.size}"
        return f"gather({array} + {self.offset}, {self.block}, {dofs}, batch)"


def rule_of(integral: ufl.Integral, mesh: Mesh) -> tuple[np.ndarray, np.ndarray]:
    """Return the points and weights that FFCx takes for an integral whose rule is spelt out."""
    metadata, cell = integral.metadata(), mesh.basix_cell()
    name = metadata.get("quadrature_rule", "default")
    if not RULE_KEYS.issuperset(metadata):
        raise Unsupported
    if name == "custom":
        points, weights = metadata["quadrature_points"], metadata["quadrature_weights"]
    elif name == "vertex":
        points = basix.geometry(cell)
        weights = np.full(len(points), basix.cell.volume(cell) / len(points))
    else:
        try:
            kind = basix.quadrature.string_to_type(name)
            points, weights = basix.make_quadrature(cell, metadata["quadrature_degree"], kind)
        except (KeyError, ValueError, RuntimeError):
            raise Unsupported from None
    points, weights = np.array(points, dtype=float), np.array(weights, dtype=float)
    if points.shape != (len(weights), mesh.topology.dim):
        raise Unsupported
    return points, weights


class Bases:
    """Writes the statements that evaluate functions and the geometry at the points of a rule.

    An `axis` is that of a derivative on the reference cell, or None for the value itself.
    """

    def __init__(self, program: Program, mesh: Mesh, points: np.ndarray) -> None:
        self._program, self._mesh, self._points = program, mesh, points
        self._components: dict[int, list[Basis]] = {}
        self._tables: dict[tuple[basix.ufl._ElementBase, int | None], np.ndarray] = {}

    def of(self, space: fem.FunctionSpace) -> list[Basis]:
        """Return a basis for each scalar component of a space, in the order of its values."""
        if id(space) not in self._components:
            if not isinstance(space, fem.FunctionSpace) or space.mesh is not self._mesh:
                raise Unsupported
            mapped = not space.ufl_element().pullback.is_identity
            if mapped or space.element.needs_dof_transformations:
                raise Unsupported
            found = self._components[id(space)] = list(self._scalar_parts(space, (id(space),)))
            if len(found) != space.value_size:
                raise Unsupported
        return self._components[id(space)]

    def table(self, basis: Basis, axis: int | None) -> np.ndarray:
        """Return the basis functions by point. One row stands for all, if they are alike."""
        key = (basis.element, axis)
        if key not in self._tables:
            self._tables[key] = _tabulated(basis.element, self._points, axis)
        return self._tables[key]

    def factors(self, basis: Basis, axis: int | None) -> str:
        """Return a C pointer to the basis functions at the present point, which is `q`."""
        table = self.table(basis, axis)
        name = self._program.array((basis.element, axis), table)
        return name if len(table) == 1 else f"({name} + {basis.size} * q)"

    def function(self, function: fem.Function, component: int, axis: int | None) -> Value:
        basis = self.of(function.function_space)[component]
        array = self._program.array(function, function.x.array)
        if not basis.element.is_quadrature:
            return self._sum(array, basis, axis)
        if axis is not None or not np.array_equal(
            basis.element.custom_quadrature()[0], self._points
        ):
            raise Unsupported
        return self._program.value(basis.entry(array, "q"), level=Level.POINT)

    def coordinate(self, component: int, axis: int | None) -> Value:
        geometry, program = self._mesh.geometry, self._program
        element = self._mesh.ufl_domain().ufl_coordinate_element().sub_elements[0]
        if not _has_plain_dofs(element):
            raise Unsupported
        nodes = program.array("nodes", cell_nodes(self._mesh), np.int32)
        return self._sum(program.array("x", geometry.x), Basis(element, nodes, 3, component), axis)

    def _scalar_parts(self, space: fem.FunctionSpace, path: tuple[int, ...]) -> Iterator[Basis]:
        element, block = space.ufl_element(), space.dofmap.bs
        if block == 1 and space.num_sub_spaces:
            for index in range(space.num_sub_spaces):
                yield from self._scalar_parts(space.sub(index), (*path, index))
            return
        element = element.sub_elements[0] if element.sub_elements else element
        if not _has_plain_dofs(element) or element.dim != space.dofmap.list.shape[1]:
            raise Unsupported
        name = self._program.array(path, space.dofmap.list, np.int32)
        yield from (Basis(element, name, block, offset) for offset in range(block))

    def _sum(self, array: str, basis: Basis, axis: int | None) -> Value:
        """Return the sum of the basis functions, each times its entry of the array."""
        table, program = self.table(basis, axis), self._program
        terms, entries = [], []
        for dof in np.flatnonzero(table.any(axis=0)).tolist():
            entries.append(program.value(basis.entry(array, dof), level=Level.CELL))
            factor = f"{self.factors(basis, axis)}[{dof}]"
            terms.append(f"{float(table[0, dof]) if len(table) == 1 else factor} * {{}}")
        level = Level.CELL if len(table) == 1 else Level.POINT
        return program.value(" + ".join(terms), *entries, level=level) if terms else ZERO


def _has_plain_dofs(element: basix.ufl._ElementBase) -> bool:
    if element.reference_value_shape or element.sub_elements:
        return False
    if element.is_quadrature:
        return True
    try:
        own = element.basix_element
    except NotImplementedError:
        return False
    # A macro element would need a rule for each of its pieces.
    standard = own.polyset_type == basix.PolysetType.standard
    return bool(standard and own.dof_transformations_are_permutations)


def _tabulated(element: basix.ufl._ElementBase, points: np.ndarray, axis: int | None) -> np.ndarray:
    if element.is_quadrature:
        raise Unsupported
    table = element.basix_element.tabulate(1, points)[0 if axis is None else axis + 1, :, :, 0]
    whole = np.round(table)
    table = np.where(np.abs(table - whole) < TABLE_ROUNDING, whole, table)
    alike = np.ptp(table, axis=0).max() < TABLE_ROUNDING
    return np.ascontiguousarray(table[:1] if alike else table)
