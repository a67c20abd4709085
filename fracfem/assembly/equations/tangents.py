"""The Jacobian of the terms that must be assembled at every iteration."""

from collections.abc import Iterable, Iterator

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives

from fracfem.assembly.batched.assemblers import repeated_matrix
from fracfem.assembly.equations.fields import Field
from fracfem.assembly.equations.parts import Product
from fracfem.assembly.matrices import LocalMatrix
from fracfem.forms.slopes import with_finite_slopes
from fracfem.forms.traversal import form_inputs


class Tangent(Product):
    """The derivative, by one field, of the terms that are assembled at every iteration."""

    operator: LocalMatrix

    def holds(self, fields: Iterable[Field]) -> bool:
        """Tell whether the matrix changes with any of these fields."""
        found = set(form_inputs(self.operator.form))
        return any(field.function in found for field in fields)

    def drop_infinite_slopes(self) -> None:
        """Set to 0 what is not finite. Newton's method copes with a wrong slope, but not a NaN."""
        entries = self.operator.csr.data
        entries[~np.isfinite(entries)] = 0.0


def tangents_of(form: ufl.Form, fields: Iterable[Field], *, plain: bool) -> Iterator[Tangent]:
    """Compile a tangent for each of the fields that the form depends on."""
    for field in fields:
        if (derivative := derivative_of(form, field.function)).arguments():
            yield Tangent(repeated_matrix(derivative, plain=plain), field)


def derivative_of(form: ufl.Form, function: fem.Function | ufl.Coefficient) -> ufl.Form:
    """Return the derivative of a form by a function. It has no arguments if it is zero."""
    if function not in set(form_inputs(form)):
        return ufl.Form([])
    guarded = [i.reconstruct(integrand=with_finite_slopes(i.integrand())) for i in form.integrals()]
    trial = ufl.TrialFunction(function.ufl_function_space())
    return expand_derivatives(ufl.derivative(ufl.Form(guarded), function, trial))
