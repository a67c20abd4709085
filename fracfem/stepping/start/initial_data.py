"""The initial data of a run."""

from collections.abc import Callable

import numpy as np
import ufl
from dolfinx import fem

from fracfem.assembly.nodal import NodalValues, component_values, components, local_length
from fracfem.errors import InputError, warn
from fracfem.forms.blocked.joined import blocks_of
from fracfem.forms.dependence import dependence
from fracfem.forms.pointwise import is_uniform, number_of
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
    rates = equation.problem._rates
    if not any(field.reading.anchor == "rate" for field in equation.derivatives):
        if any(rate is not None for rate in rates):
            raise InputError("`initial_rate` applies only to an alpha above 1. Leave it out.")
        return None
    blocks = blocks_of(equation.space)
    readers = [_reader(rate, b.space, equation) for rate, b in zip(rates, blocks, strict=True)]

    def at_start() -> np.ndarray:
        values = np.zeros_like(equation.u)
        for block, read in zip(blocks, readers, strict=True):
            values[block.dofs] = read()
        if len(blocks) > 1:
            _warn_of_unused(equation, values)
        return values

    return at_start


def _warn_of_unused(equation: Equation, rates: np.ndarray) -> None:
    """Warn of a rate other than 0 for an unknown that no order above 1 acts on. Collective."""
    waves = {field.function for field in equation.derivatives if field.reading.anchor == "rate"}
    held = dependence(equation.rewritten.integrals, waves).values()
    used = {index for parts in held for _, (index,) in parts}
    for place, block in enumerate(blocks_of(equation.space)):
        if used.isdisjoint(block.components) and equation.numbering.anywhere(
            rates[block.dofs] != 0
        ):
            warn(
                f"`initial_rate[{place}]` has no effect, since that unknown has no derivative of "
                "an order above 1. Put None in its place."
            )


def _reader(rate: object, V: fem.FunctionSpace, equation: Equation) -> Callable[[], np.ndarray]:
    """Check one unknown's initial rate, and return a function that gives its values."""
    if isinstance(rate, fem.Function) and rate.function_space == V:

        def at_start(function: fem.Function = rate) -> np.ndarray:
            equation.clock.set(0.0, ())
            function.x.scatter_forward()
            return function.x.array

        return at_start
    try:
        formula = ufl.as_ufl(0 if rate is None else rate)
    except ValueError:
        raise InputError(
            "`initial_rate` must be a Function, a UFL expression or a number."
        ) from None
    if formula.ufl_shape not in ((), V.value_shape):
        raise InputError(f"`initial_rate` must have the shape of u, and not {formula.ufl_shape}.")
    values = np.zeros(local_length(V))
    if isinstance(formula, ufl.classes.Zero):
        return lambda: values
    equation.clock.set(0.0, () if inputs(formula) else None)
    for function in inputs(formula):
        if isinstance(function, fem.Function):
            function.x.scatter_forward()
    if V.ufl_element().is_real and is_uniform(formula):
        values[:] = number_of(formula)()
        return lambda: values
    parts = list(components(V, "An expression as `initial_rate`"))
    for part, entry in zip(parts, component_values(formula, V, "`initial_rate`"), strict=True):
        values[part.dofs] = NodalValues(entry, part)()
    return lambda: values
