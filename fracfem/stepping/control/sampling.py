"""The parts of a form that are given in time, evaluated at many times at once."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
import ufl
from ufl.classes import MathFunction
from ufl.core.expr import Expr

from fracfem.assembly.clock import Timed, timed_among
from fracfem.forms.coefficients import TimedConstant, TimedFunction
from fracfem.forms.pointwise import OPERATIONS, Pointwise, is_pointwise
from fracfem.forms.traversal import fold, inputs, nodes, rebuilt

NOWHERE = np.zeros((1, 3))


class Sampler:
    """Evaluates an expression in t at some points, and touches neither t nor any coefficient."""

    def __init__(self, expression: Expr, t: Expr | None, points: np.ndarray = NOWHERE) -> None:
        self.expression, self._points = expression, points
        self._times = np.zeros((1, 1))
        given: dict[Expr, Callable[[], np.ndarray]] = {t: lambda: self._times}
        given |= {c: partial(self._timed, c) for c in timed_among(inputs(expression))}
        self._values = Pointwise(expression, lambda: points, given=given)

    def __call__(self, times: np.ndarray) -> np.ndarray:
        """Return the values by time and point. What is the same at all points has one column."""
        self._times = times[:, None]
        return self._values() + np.zeros_like(self._times)

    def _timed(self, coefficient: Timed) -> np.ndarray:
        if isinstance(coefficient, TimedConstant):
            return coefficient.formula(self._times)
        assert coefficient.formula is not None
        return coefficient.formula(self._points.T, self._times)


def is_timed(node: Expr, t: Expr | None) -> bool:
    """Tell whether a node is t, or a coefficient that follows it."""
    return node is t or isinstance(node, TimedConstant | TimedFunction)


def varies_in_space(expression: Expr) -> bool:
    """Tell whether an expression holds the position or a function."""
    return any(isinstance(n, ufl.SpatialCoordinate | ufl.Coefficient) for n in nodes(expression))


def given_in_time(expressions: Sequence[Expr], t: Expr | None) -> list[Expr]:
    """Return the largest parts of the expressions that move with t and that a `Sampler` takes."""
    known: dict[int, bool] = {}
    moving: dict[int, bool] = {}
    parts = list(expressions)
    for node in nodes(*expressions):
        operands = node.ufl_operands
        known[id(node)] = is_pointwise(node, [known[id(o)] for o in operands], _has_formula)
        moving[id(node)] = is_timed(node, t) or any(moving[id(o)] for o in operands)
        if not known[id(node)]:
            parts += operands
    return list(dict.fromkeys(p for p in parts if known[id(p)] and moving[id(p)]))


def outlines(expressions: Sequence[Expr], t: Expr | None, blank: Expr) -> list[Expr]:
    """Return the functions, such as exp, that hold both t and something that cannot be sampled.

    `blank` takes the place of the latter. That shows the pulse in exp(−dot(x, x) − (t − 1)²).
    """

    def outline(node: Expr, operands: list[Expr]) -> Expr:
        if type(node) in OPERATIONS and not node.ufl_shape and not node.ufl_free_indices:
            return rebuilt(node, operands)
        return node if is_pointwise(node, [False], _has_formula) else blank

    functions = [node for node in nodes(*expressions) if isinstance(node, MathFunction)]
    timed = [f for f in dict.fromkeys(functions) if any(is_timed(n, t) for n in inputs(f))]
    return [drawn for f in timed if (drawn := fold(f, outline)) is not f]


def _has_formula(function: Expr) -> bool:
    return isinstance(function, TimedFunction) and function.formula is not None
