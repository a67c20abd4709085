"""Coefficients that tell the solver when they change, so that it need not watch them."""

from collections.abc import Callable

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh

# Given the end of a run: the last time before each jump of a coefficient, and before each bend.
type Breaks = Callable[[float], tuple[np.ndarray, np.ndarray]]


class FixedConstant(fem.Constant):
    """A constant that keeps its value throughout a run."""


class FixedFunction(fem.Function):
    """A function that keeps its values throughout a run."""


class TimedConstant(fem.Constant):
    """A scalar function of time that Python evaluates."""

    def __init__(
        self, mesh: Mesh, formula: Callable[[float], float], breaks: Breaks | None = None
    ) -> None:
        super().__init__(mesh, 0.0)
        self._formula, self.breaks = formula, breaks

    def set_time(self, t: float) -> None:
        self.value = self._formula(t)


class TimedFunction(fem.Function):
    """A function of position, shape (3, points), and time, interpolated whenever time moves."""

    def __init__(
        self,
        space: fem.FunctionSpace,
        formula: Callable[[np.ndarray, float], np.ndarray],
        breaks: Breaks | None = None,
    ) -> None:
        super().__init__(space)
        self._formula, self.breaks = formula, breaks

    def set_time(self, t: float) -> None:
        self.interpolate(lambda x: self._formula(x, t))
