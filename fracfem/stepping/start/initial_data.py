"""The initial data of a run."""

from collections.abc import Callable

import numpy as np
import ufl
from dolfinx import fem

from fracfem.assembly.nodal import NodalValues, component_values, components
from fracfem.errors import InputError
from fracfem.forms.traversal import inputs
from fracfem.stepping.posing.equation import Equation


def check_initial(equation: Equation) -> None:
    """Refuse initial data that are not finite. Collective."""
    if equation.numbering.anywhere(~np.isfinite(equation.u)):
        raise InputError(
            "The initial data in u are not finite at every node. Data with a singularity need a "
            "projection in place of interpolation."
        )


def initial_rate(equation: Equation) -> Callable[[], np.ndarray] | None:
    """Return a function that gives the nodal values of u_t(0), if a derivative needs them."""
    rate = equation.problem.initial_rate
    V = equation.space
    if not any(field.reading.anchor == "rate" for field in equation.derivatives):
        if rate is not None:
            raise InputError("`initial_rate` applies only to an alpha above 1. Leave it out.")
        return None
    if isinstance(rate, fem.Function) and rate.function_space == V:

        def at_start(function: fem.Function = rate) -> np.ndarray:
            equation.clock.set(0.0, ())
            function.x.scatter_forward()
            return function.x.array.copy()

        return at_start
    values = np.zeros_like(equation.u)
    if rate is not None:
        try:
            rate = ufl.as_ufl(rate)
        except ValueError:
            raise InputError(
                "`initial_rate` must be a Function, a UFL expression or a number."
            ) from None
        if rate.ufl_shape not in ((), equation.problem.u.ufl_shape):
            raise InputError(f"`initial_rate` must have the shape of u, and not {rate.ufl_shape}.")
        parts = list(components(V, "An expression as `initial_rate`"))
        entries = component_values(rate, V, "`initial_rate`")
        equation.clock.set(0.0, () if inputs(rate) else None)
        for function in inputs(rate):
            if isinstance(function, fem.Function):
                function.x.scatter_forward()
        for part, entry in zip(parts, entries, strict=True):
            values[part.dofs] = NodalValues(entry, part)()
    return lambda: values
