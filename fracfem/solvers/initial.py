"""The initial data of a run."""

from collections.abc import Callable

import numpy as np
import ufl
from dolfinx import fem

from fracfem.errors import InputError
from fracfem.solvers.equation import Equation
from fracfem.solvers.nodal import NodalValues, components


def check_initial(equation: Equation) -> None:
    if not all(equation.numbering.comm.allgather(bool(np.isfinite(equation.u).all()))):
        raise InputError(
            "The initial data in u are not finite at every node. Data with a singularity need a "
            "projection in place of interpolation."
        )


def initial_rate(equation: Equation) -> Callable[[], np.ndarray] | None:
    """What gives the nodal values of u_t(0), if the form has a derivative that needs them."""
    rate, V = equation.problem.initial_rate, equation.space
    if not any(field.reading.anchor == "rate" for field in equation.derivatives):
        if rate is not None:
            raise InputError("`initial_rate` applies only to an alpha above 1. Leave it out.")
        return None
    if isinstance(rate, fem.Function) and rate.function_space == V:
        vector = rate.x
        vector.scatter_forward()
        return lambda: vector.array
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
        entries = [rate[index] if index else rate for index in np.ndindex(rate.ufl_shape)]
        equation.clock.set(0.0)
        for index, part in enumerate(components(V, "An expression as `initial_rate`")):
            values[part.dofs] = NodalValues(entries[index % len(entries)], part)()
    return lambda: values
