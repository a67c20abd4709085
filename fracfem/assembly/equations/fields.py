"""The functions in a form that follow the increment of u as a step is solved."""

from abc import ABC, abstractmethod

import numpy as np
import ufl
from dolfinx import fem
from ufl.core.expr import Expr

from fracfem.assembly.nodal import Component, NodalValues
from fracfem.forms.slopes import with_finite_slopes
from fracfem.forms.traversal import holds, substitute

# A derivative by the increment: one number, or one for each node.
type Slope = float | np.ndarray


class Field(ABC):
    """A function whose values are set from the increment before the form is evaluated."""

    # The slopes of the lowest and of the highest order, where the slope is known for a whole step.
    extremes: tuple[float, ...] = ()
    # Whether a node's value also depends on the increments of other nodes.
    approximate = False
    # Whether its values are rows of the residual, and not those of a function in the form.
    is_amount = False

    def __init__(self, function: fem.Function) -> None:
        self.function, self.array = function, function.x.array

    @abstractmethod
    def update(self, increment: np.ndarray) -> None:
        """Set the values for this increment."""

    @abstractmethod
    def nodal_slope(self) -> Slope:
        """Return the derivative of each value by the increment of its own node."""

    def beyond_slope(self, change: np.ndarray) -> np.ndarray:
        """Return what a change of the increment does to the values, less what the slope says."""
        return np.zeros_like(change)

    @abstractmethod
    def magnitudes(self) -> np.ndarray:
        """Return the size of what each value is made of, of which its rounding is a share."""


class AffineField(Field):
    """A field with the values slope · increment + offset."""

    slope: Slope = 0.0
    offset: np.ndarray | None = None
    extremes: tuple[float, ...] = (0.0, 0.0)

    def set(
        self, slope: Slope, offset: np.ndarray | None, extremes: tuple[float, ...] = ()
    ) -> None:
        """Fix it for a step. A slope that varies by node needs its `extremes`."""
        self.slope, self.offset = slope, offset
        self.extremes = extremes or (float(slope), float(slope))

    def update(self, increment: np.ndarray) -> None:
        if self.offset is None:
            np.multiply(increment, self.slope, out=self.array)
        elif isinstance(self.slope, float) and self.slope == 1:
            np.add(increment, self.offset, out=self.array)
        else:
            np.multiply(increment, self.slope, out=self.array)
            self.array += self.offset

    def nodal_slope(self) -> Slope:
        return self.slope

    def magnitudes(self) -> np.ndarray:
        values = np.abs(self.array)
        return values if self.offset is None else values + np.abs(self.offset)


class State(AffineField):
    """The unknown itself, at the fraction `slope` of the way through the step."""

    slope: float
    offset: np.ndarray

    def values_at(self, dofs: np.ndarray, increment: np.ndarray) -> np.ndarray:
        return self.slope * increment[dofs] + self.offset[dofs]


class InterpolantField(Field):
    """The nodal values of an expression. It is `implicit` if that holds the new u."""

    def __init__(self, function: fem.Function, g: Expr, state: State, nodes: Component) -> None:
        super().__init__(function)
        self.implicit = holds(g, state.function)
        self._state = state
        self._values = NodalValues(g, nodes)
        if self.implicit:
            variable = ufl.variable(state.function)
            in_variable = substitute(with_finite_slopes(g), state.function, variable)
            self._slopes = NodalValues(ufl.diff(in_variable, variable), nodes)

    def update(self, increment: np.ndarray) -> None:
        self.array[:] = self._values()

    def nodal_slope(self) -> Slope:
        slope = self._slopes() * self._state.slope
        return np.where(np.isfinite(slope), slope, 0.0)

    def magnitudes(self) -> np.ndarray:
        return np.abs(self.array) + np.abs(self.nodal_slope()) * self._state.magnitudes()
