"""An integrand as scalar statements: the factor of each derivative of the test functions."""

from collections.abc import Callable
from functools import cached_property, partial, reduce
from itertools import product
from typing import NamedTuple

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from ufl import classes as kinds
from ufl.algorithms.apply_algebra_lowering import apply_algebra_lowering
from ufl.algorithms.apply_geometry_lowering import apply_geometry_lowering
from ufl.compound_expressions import determinant_expr
from ufl.core.expr import Expr
from ufl.domain import extract_unique_domain

from fracfem.assembly.batched.bases import Bases
from fracfem.assembly.batched.lanes import FORMULAS
from fracfem.assembly.batched.program import ONE, ZERO, Program, Unsupported, Value, number
from fracfem.forms.traversal import fold


class Shape(NamedTuple):
    """A component of the test (0) or trial (1) function, or its slope along a reference axis."""

    argument: int
    component: int
    axis: int | None


# A scalar, as the factor of each product of shapes. One that has no arguments has only the key ().
type Scalar = dict[tuple[Shape, ...], Value]
type Place = tuple[int, ...]
# The scalars of an expression, by component and by the values of its free indices.
type Entries = dict[tuple[Place, Place], Scalar]
# Gives an operand's scalar, from its place among the operands, a component and more index values.
type Read = Callable[..., Scalar]


class Lowering:
    """Writes an expression into a program. Its derivatives must have been expanded."""

    def __init__(self, program: Program, bases: Bases, mesh: Mesh) -> None:
        self._program, self._bases, self._domain = program, bases, mesh.ufl_domain()

    def scalar(self, expression: Expr) -> Scalar:
        return fold(expression, self._visit)[(), ()]

    @cached_property
    def volume(self) -> Value:
        """The size of the cell at a point, relative to that of the reference cell."""
        determinant = self.scalar(determinant_expr(kinds.Jacobian(self._domain)))
        return self._program.value(FORMULAS[kinds.Abs], _plain(determinant))

    @cached_property
    def _inverse(self) -> Entries:
        return self._geometry(kinds.JacobianInverse(self._domain))

    def _geometry(self, quantity: Expr) -> Entries:
        """Return a quantity that UFL can write in terms of the Jacobian."""
        lowered = apply_geometry_lowering(quantity, (kinds.Jacobian,))
        if lowered is quantity:
            raise Unsupported
        return fold(apply_algebra_lowering(lowered), self._visit)

    def _visit(self, node: Expr, operands: list[Entries]) -> Entries:
        if isinstance(node, kinds.MultiIndex | kinds.Label):
            return {}
        if isinstance(node, kinds.GeometricQuantity):
            if extract_unique_domain(node) != self._domain:
                raise Unsupported
            if not isinstance(node, kinds.SpatialCoordinate | kinds.Jacobian):
                return self._geometry(node)

        def read(
            bound: dict[int, int], place: int, component: Place = (), *more: tuple[int, int]
        ) -> Scalar:
            known = bound | dict(more)
            free = node.ufl_operands[place].ufl_free_indices
            return operands[place][component, tuple(known[index] for index in free)]

        entries = {}
        for values in product(*map(range, node.ufl_index_dimensions)):
            bound = dict(zip(node.ufl_free_indices, values, strict=True))
            for component in product(*map(range, node.ufl_shape)):
                entries[component, values] = (
                    self._operation(node, component, bound, partial(read, bound))
                    if node.ufl_operands
                    else self._terminal(node, component)
                )
        return entries

    def _terminal(self, node: Expr, component: Place, axis: int | None = None) -> Scalar:
        if isinstance(node, kinds.Zero):
            return {}
        if isinstance(node, kinds.Identity):
            return {(): ONE} if component[0] == component[1] else {}
        if isinstance(node, kinds.RealValue):
            return {(): number(float(node))}
        if isinstance(node, kinds.SpatialCoordinate):
            return {(): self._bases.coordinate(component[0], None)}
        if isinstance(node, kinds.Jacobian):
            return {(): self._bases.coordinate(*component)}
        flat = int(np.ravel_multi_index(component, node.ufl_shape)) if component else 0
        if isinstance(node, fem.Constant):
            return {
                (): self._program.value(f"all({self._program.array(node, node.value)}[{flat}])")
            }
        if isinstance(node, fem.Function):
            return {(): self._bases.function(node, flat, axis)}
        if isinstance(node, ufl.Argument) and node.part() is None:
            return {(Shape(node.number(), flat, axis),): ONE}
        raise Unsupported

    def _operation(self, node: Expr, component: Place, bound: dict[int, int], read: Read) -> Scalar:
        program, children = self._program, node.ufl_operands
        if isinstance(node, kinds.Indexed):
            fixed = kinds.FixedIndex
            at = (int(i) if isinstance(i, fixed) else bound[i.count()] for i in children[1])
            return read(0, tuple(at))
        if isinstance(node, kinds.ComponentTensor):
            return read(0, (), *zip((i.count() for i in children[1]), component, strict=True))
        if isinstance(node, kinds.ListTensor):
            return read(component[0], component[1:])
        if isinstance(node, kinds.IndexSum):
            index = node.index().count()
            terms = [read(0, component, (index, value)) for value in range(node.dimension())]
            return reduce(self._sum, terms)
        if isinstance(node, kinds.Variable | kinds.Conj | kinds.Real):
            return read(0, component)
        if isinstance(node, kinds.Sum):
            return self._sum(read(0, component), read(1, component))
        if isinstance(node, kinds.Product):
            return self._product(read(0), read(1))
        if isinstance(node, kinds.Division):
            below = _plain(read(1))
            return {key: program.value("{} / {}", v, below) for key, v in read(0).items()}
        if isinstance(node, kinds.Conditional):
            test, yes, no = _plain(read(0)), read(1, component), read(2, component)
            return {
                key: program.value(
                    "choose({}, {}, {})", test, yes.get(key, ZERO), no.get(key, ZERO)
                )
                for key in yes | no
            }
        if isinstance(node, kinds.Grad):
            return self._slope(children[0], component[:-1], component[-1])
        if type(node) not in FORMULAS:
            raise Unsupported
        operands = [_plain(read(place, component)) for place in range(len(children))]
        kind = "mask" if isinstance(node, kinds.Condition) else "vec"
        return {(): program.value(FORMULAS[type(node)], *operands, kind=kind)}

    def _slope(self, function: Expr, component: Place, direction: int) -> Scalar:
        """Return a derivative in space, by the chain rule from those on the reference cell."""
        if not isinstance(function, fem.Function | ufl.Argument):
            raise Unsupported
        terms = [
            self._product(
                self._terminal(function, component, axis), self._inverse[(axis, direction), ()]
            )
            for axis in range(self._domain.topological_dimension)
        ]
        return reduce(self._sum, terms)

    def _sum(self, first: Scalar, second: Scalar) -> Scalar:
        total = dict(first)
        for key, value in second.items():
            total[key] = (
                self._program.value("{} + {}", total[key], value) if key in total else value
            )
        return total

    def _product(self, first: Scalar, second: Scalar) -> Scalar:
        total: Scalar = {}
        for (left, a), (right, b) in product(first.items(), second.items()):
            key = tuple(sorted(left + right, key=lambda shape: shape.argument))
            total = self._sum(total, {key: self._program.product(a, b)})
        return total


def _plain(scalar: Scalar) -> Value:
    """Return the value of a scalar that holds no test or trial function."""
    if any(scalar):
        raise Unsupported
    return scalar.get((), ZERO)
