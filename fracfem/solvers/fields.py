"""The functions in a form that follow the increment of u as a step is solved."""

from typing import Any, Protocol

import numpy as np
import ufl
from dolfinx import fem
from ufl.core.expr import Expr

from fracfem.forms.traversal import holds, substitute
from fracfem.solvers.nodal import Component, NodalValues


class Field(Protocol):
    function: fem.Function

    def update(self, increment: np.ndarray) -> None: ...

    def nodal_slope(self, state_slope: float) -> Any:
        """Its derivative by the increment: one number, or one for each node."""


class AffineField:
    """slope · increment + offset. The `gauge` is a number that scales as the slope does."""

    # Whether the slope is only near the field's true derivative.
    approximate = False

    def __init__(self, function: fem.Function) -> None:
        self.function, self.array = function, function.x.array
        self.set(0.0, None)

    def set(self, slope: Any, offset: np.ndarray | None, gauge: float | None = None) -> None:
        self.slope, self.offset, self.gauge = slope, offset, slope if gauge is None else gauge

    def update(self, increment: np.ndarray) -> None:
        np.multiply(increment, self.slope, out=self.array)
        if self.offset is not None:
            self.array += self.offset

    def values_at(self, dofs: np.ndarray, increment: np.ndarray) -> np.ndarray:
        return self.slope * increment[dofs] + (0.0 if self.offset is None else self.offset[dofs])

    def nodal_slope(self, state_slope: float) -> Any:
        return self.slope


class InterpolantField:
    """The nodal values of an expression. It is `implicit` if that holds the new u."""

    def __init__(self, function: fem.Function, g: Expr, u: fem.Function, nodes: Any) -> None:
        assert isinstance(nodes, Component)
        self.function, self.array, self.implicit = function, function.x.array, holds(g, u)
        self._values = NodalValues(g, nodes)
        if self.implicit:
            variable = ufl.variable(u)
            self._slopes = NodalValues(ufl.diff(substitute(g, u, variable), variable), nodes)

    def update(self, increment: np.ndarray) -> None:
        self.array[:] = self._values()

    def nodal_slope(self, state_slope: float) -> Any:
        return self._slopes() * state_slope
