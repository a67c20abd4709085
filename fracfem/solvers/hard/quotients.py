"""The part of the Jacobian that stems from denominators.

A saturating term, such as u/(K + |u|) or a yield stress, has almost no slope away from its kink, so
Newton's method leaps across the kink at every point at once. With its denominator held fixed, its
slope is that of the secant to the kink. A blend of the two slopes leads all points there together.
"""

from functools import cached_property

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives
from ufl.core.expr import Expr

from fracfem.assembly.equations.fields import Field
from fracfem.assembly.matrices import LocalMatrix
from fracfem.forms.nonlinearity import denominator_of
from fracfem.forms.traversal import fold, rebuilt, substitute
from fracfem.solvers.linear.algebra import Algebra


class Quotients:
    """Its forms are compiled only when a step needs them. Collective."""

    def __init__(self, integrals: list[ufl.Integral], algebra: Algebra) -> None:
        self._integrals, self._algebra = integrals, algebra

    def entries(self) -> np.ndarray:
        """On the pattern, at the increment of the last residual."""
        system, entries = self._algebra.system, np.zeros_like(self._algebra.entries)
        for field, matrix, places in self._parts:
            matrix.assemble()
            slopes = np.broadcast_to(system.slope_of(field), matrix.csr.shape[1])
            entries[places] += matrix.csr.data * slopes[matrix.csr.indices]
        return np.nan_to_num(entries, posinf=0.0, neginf=0.0)

    @cached_property
    def _parts(self) -> list[tuple[Field, LocalMatrix, np.ndarray | slice]]:
        system, parts = self._algebra.system, []
        for tangent in system.tangents:
            if (form := self._tangent(tangent.field.function)).arguments():
                matrix = LocalMatrix(form)
                matrix.allocate()
                parts.append((tangent.field, matrix, self._algebra.pattern.places_of(matrix.csr)))
        return parts

    def _tangent(self, function: fem.Function) -> ufl.Form:
        below = ufl.Coefficient(function.function_space)

        def visit(node: Expr, operands: list[Expr]) -> Expr:
            if denominator_of(node) is not None:
                place = int(isinstance(node, ufl.classes.Division))
                operands[place] = substitute(operands[place], function, below)
            return rebuilt(node, operands)

        form = ufl.Form(
            [i.reconstruct(integrand=fold(i.integrand(), visit)) for i in self._integrals]
        )
        trial = ufl.TrialFunction(function.function_space)
        return ufl.replace(
            expand_derivatives(ufl.derivative(form, below, trial)), {below: function}
        )
