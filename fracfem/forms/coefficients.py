"""Coefficients that tell the solver when they change, so that it need not watch them."""

from collections.abc import Callable

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh

# The last time before each jump of a coefficient, and before each bend. It takes the end of a run,
# and the share of their range up to which tables count as straight, or None for the usual one.
type Breaks = Callable[[float, float | None], tuple[np.ndarray, np.ndarray]]
type Times = float | np.ndarray


class FixedConstant(fem.Constant):
    """A constant that keeps its value throughout a run."""


class FixedFunction(fem.Function):
    """A function that keeps its values throughout a run."""


class TimedConstant(fem.Constant):
    """A scalar function of time that Python evaluates."""

    def __init__(
        self, mesh: Mesh, formula: Callable[[Times], np.ndarray], breaks: Breaks | None = None
    ) -> None:
        super().__init__(mesh, 0.0)
        self.formula, self.breaks = formula, breaks

    def set_time(self, t: float) -> None:
        self.value = self.formula(t)


class TimedFunction(fem.Function):
    """A function of position, shape (3, points), and time, interpolated whenever time moves."""

    # A subclass that fills itself in another way may have none.
    formula: Callable[[np.ndarray, Times], np.ndarray] | None = None

    def __init__(
        self,
        space: fem.FunctionSpace,
        formula: Callable[[np.ndarray, Times], np.ndarray],
        breaks: Breaks | None = None,
    ) -> None:
        super().__init__(space)
        self.formula, self.breaks = formula, breaks

    def set_time(self, t: float) -> None:
        formula = self.formula
        assert formula is not None
        self.interpolate(lambda x: formula(x, t))
