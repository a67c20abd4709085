"""UFL expressions as NumPy arithmetic, for those that need only values at a point."""

import operator
from collections.abc import Callable, Mapping
from functools import partial
from typing import cast

import numpy as np
import ufl
from scipy import special
from ufl import classes as kinds
from ufl.core.expr import Expr

from fracfem.forms.traversal import fold, nodes

# The values of an expression: one for each point, or one for all.
type Values = np.ndarray | float

OPERATIONS: dict[type, Callable[..., Values]] = {
    kinds.Sum: operator.add,
    kinds.Product: operator.mul,
    kinds.Division: np.divide,
    kinds.Power: np.float_power,
    kinds.Abs: np.abs,
    kinds.Conj: np.real,
    kinds.Real: np.real,
    kinds.Sqrt: np.sqrt,
    kinds.Exp: np.exp,
    kinds.Ln: np.log,
    kinds.Cos: np.cos,
    kinds.Sin: np.sin,
    kinds.Tan: np.tan,
    kinds.Cosh: np.cosh,
    kinds.Sinh: np.sinh,
    kinds.Tanh: np.tanh,
    kinds.Acos: np.arccos,
    kinds.Asin: np.arcsin,
    kinds.Atan: np.arctan,
    kinds.Atan2: np.arctan2,
    kinds.Erf: special.erf,
    kinds.BesselJ: special.jv,
    kinds.BesselY: special.yv,
    kinds.MinValue: np.fmin,  # as in compiled forms, these two pass over a NaN
    kinds.MaxValue: np.fmax,
    kinds.Conditional: np.where,
    kinds.EQ: np.equal,
    kinds.NE: np.not_equal,
    kinds.LT: np.less,
    kinds.LE: np.less_equal,
    kinds.GT: np.greater,
    kinds.GE: np.greater_equal,
    kinds.AndCondition: np.logical_and,
    kinds.OrCondition: np.logical_or,
    kinds.NotCondition: np.logical_not,
}


def is_pointwise(node: Expr, operands: list[bool], nodal: Callable[[Expr], bool]) -> bool:
    """Tell whether `Pointwise` can evaluate a node, given whether it can evaluate the operands.

    It is a visitor for `fold`. `nodal` says whether the values of a function are at hand.
    """
    if _entry(node) is not None:
        return True
    if node.ufl_operands:
        return type(node) in OPERATIONS and all(operands)
    if isinstance(node, kinds.ScalarValue | kinds.Zero | ufl.Constant):
        return not node.ufl_shape and not node.ufl_free_indices
    return isinstance(node, ufl.Coefficient) and nodal(node)


def is_uniform(expression: Expr) -> bool:
    """Tell whether an expression is arithmetic on numbers and constants alone."""
    if any(isinstance(node, ufl.SpatialCoordinate) for node in nodes(expression)):
        return False
    return fold(expression, lambda node, flags: is_pointwise(node, flags, lambda _: False))


def number_of(expression: Expr) -> Callable[[], float]:
    """Return what evaluates an expression that is constant in space."""
    if isinstance(expression, kinds.RealValue):
        return partial(float, float(expression))
    return cast(Callable[[], float], Pointwise(expression))


class Pointwise:
    """Evaluates a UFL expression with NumPy when called, from its inputs' present values."""

    def __init__(
        self,
        expression: Expr,
        points: Callable[[], np.ndarray] | None = None,
        reader: Callable[[Expr], Callable[[], np.ndarray]] | None = None,
        given: Mapping[Expr, Callable[[], np.ndarray]] | None = None,
    ) -> None:
        """Plan the evaluation, and compute at once whatever cannot change.

        `points` gives the coordinates by row, and `reader(function)` its values at them.
        `given` has what stands in for some of the constants and functions.
        """
        self._values: list[Values] = []
        self._program: list[tuple[int, Callable[..., Values], list[int]]] = []
        self._reader, self._points, self._given = reader, points, given or {}
        places: dict[Expr, int] = {}
        varying: set[int] = set()
        for node in nodes(expression):
            if node in places or isinstance(node, kinds.MultiIndex | kinds.SpatialCoordinate):
                continue
            if isinstance(node, ufl.Constant) and node.ufl_shape:
                continue
            place = places[node] = len(self._values)
            task, changes = self._task(node)
            operands = [] if _entry(node) else [places[operand] for operand in node.ufl_operands]
            if changes or varying.intersection(operands):
                varying.add(place)
                self._program.append((place, task, operands))
                self._values.append(np.nan)  # until it is called
            else:
                with np.errstate(all="ignore"):
                    self._values.append(task(*(self._values[operand] for operand in operands)))
        self._result = places[expression]
        # Each array is let go after its last use, or a long table would hold thousands at once.
        last_users = {o: place for place, _, operands in self._program for o in operands}
        self._spent = [
            [o for o in operands if last_users[o] == place] for place, _, operands in self._program
        ]

    @np.errstate(all="ignore")  # both branches of a conditional are evaluated
    def __call__(self) -> Values:
        values = self._values.copy() if self._program else self._values
        for (place, task, operands), spent in zip(self._program, self._spent, strict=True):
            values[place] = task(*[values[operand] for operand in operands])
            for operand in spent:
                values[operand] = np.nan
        return values[self._result]

    def _task(self, node: Expr) -> tuple[Callable[..., Values], bool]:
        """Return the function that computes a node, and whether what it reads may change."""
        points = self._points
        if not node.ufl_operands and node in self._given:
            return self._given[node], True
        if entry := _entry(node):
            whole, index = entry
            if isinstance(whole, ufl.Constant):
                return lambda: float(whole.value[index]), True
            assert points is not None
            return lambda: points()[:, index[0]].copy(), False
        if isinstance(node, ufl.Constant):
            return node.value.item, True  # the array lasts, and is slow to fetch
        if isinstance(node, ufl.Coefficient):
            assert self._reader is not None
            return self._reader(node), True
        if not node.ufl_operands:
            return lambda: float(node), False
        return OPERATIONS[type(node)], False


def _entry(node: Expr) -> tuple[Expr, tuple[int, ...]] | None:
    """Return the position or the constant of which a node is a fixed entry, and the index."""
    if isinstance(node, kinds.Indexed) and not node.ufl_free_indices:
        whole, index = node.ufl_operands
        if isinstance(whole, kinds.SpatialCoordinate | ufl.Constant):
            return whole, tuple(map(int, index))
    return None
