"""The functions in a form that follow the increment of u as a step is solved."""

from typing import Protocol

import numpy as np
import ufl
from dolfinx import fem
from ufl.core.expr import Expr

from fracfem.assembly.nodal import Component, NodalValues
from fracfem.forms.traversal import holds, substitute

# A derivative by the increment: one number, or one for each node.
type Slope = float | np.ndarray
type Extremes = tuple[float, float]


class Field(Protocol):
    function: fem.Function
    array: np.ndarray

    def update(self, increment: np.ndarray) -> None: ...

    def nodal_slope(self, state_slope: float) -> Slope:
        """Its derivative by the increment."""


class AffineField:
    """slope · increment + offset. `extremes` are the slopes of the lowest and the highest order."""

    # Whether the slope is only near the field's true derivative.
    approximate = False

    def __init__(self, function: fem.Function) -> None:
        self.function, self.array = function, function.x.array
        self.set(0.0, None)

    def set(
        self, slope: Slope, offset: np.ndarray | None, extremes: Extremes | None = None
    ) -> None:
        self.slope, self.offset = slope, offset
        self.extremes = extremes or (float(slope), float(slope))

    def update(self, increment: np.ndarray) -> None:
        np.multiply(increment, self.slope, out=self.array)
        if self.offset is not None:
            self.array += self.offset

    def values_at(self, dofs: np.ndarray, increment: np.ndarray) -> np.ndarray:
        return self.slope * increment[dofs] + (0.0 if self.offset is None else self.offset[dofs])

    def nodal_slope(self, state_slope: float) -> Slope:
        return self.slope


class InterpolantField:
    """The nodal values of an expression. It is `implicit` if that holds the new u."""

    def __init__(self, function: fem.Function, g: Expr, u: fem.Function, nodes: Component) -> None:
        self.function, self.array, self.implicit = function, function.x.array, holds(g, u)
        self._values = NodalValues(g, nodes)
        if self.implicit:
            variable = ufl.variable(u)
            self._slopes = NodalValues(ufl.diff(substitute(g, u, variable), variable), nodes)

    def update(self, increment: np.ndarray) -> None:
        self.array[:] = self._values()

    def nodal_slope(self, state_slope: float) -> Slope:
        return self._slopes() * state_slope
