"""The difference between the slopes of tangents and of secants, for quotients and roots.

A saturating term, such as u/(K + |u|), a yield stress or √u, has little slope away from its kink,
so Newton's method leaps across the kink at every point at once. With its denominator held fixed,
its slope is that of the secant to the kink. A blend of the two leads all points there together.
"""

from functools import cached_property

import numpy as np
import ufl
from dolfinx import fem
from ufl.core.expr import Expr

from fracfem.assembly.equations.fields import Field
from fracfem.assembly.equations.tangents import derivative_of
from fracfem.assembly.matrices import LocalMatrix
from fracfem.forms.nonlinearity import denominator_of
from fracfem.forms.slopes import root_power
from fracfem.forms.traversal import fold, holds, rebuilt, substitute
from fracfem.solvers.linear.algebra import Algebra


class Secants:
    """Assembles what must be taken from the Jacobian to give it the slopes of secants.

    Its forms are compiled only when a step needs them. Its methods are collective.
    """

    def __init__(self, integrals: list[ufl.Integral], algebra: Algebra) -> None:
        self._integrals, self._algebra = integrals, algebra

    def entries(self) -> np.ndarray:
        """Return the Jacobian less that of the secants, at the increment of the last residual."""
        entries = np.zeros_like(self._algebra.entries)
        for field, matrix, places in self._parts:
            matrix.assemble()
            slopes = np.broadcast_to(field.nodal_slope(), matrix.csr.shape[1])
            entries[places] += matrix.csr.data * slopes[matrix.csr.indices]
        return np.nan_to_num(entries, posinf=0.0, neginf=0.0)

    @cached_property
    def _parts(self) -> list[tuple[Field, LocalMatrix, np.ndarray | slice]]:
        parts = []
        for tangent in self._algebra.system.tangents:
            if (form := self._by_denominators(tangent.field.function)).arguments():
                matrix = LocalMatrix(form)
                matrix.allocate()
                parts.append((tangent.field, matrix, self._algebra.pattern.places_of(matrix.csr)))
        return parts

    def _by_denominators(self, function: fem.Function) -> ufl.Form:
        """Differentiate by the function only where it stands in a denominator."""
        below = ufl.Coefficient(function.function_space)

        def visit(node: Expr, operands: list[Expr]) -> Expr:
            if denominator_of(node) is not None:
                place = 1 if isinstance(node, ufl.classes.Division) else 0
                operands[place] = substitute(node.ufl_operands[place], function, below)
            elif (power := root_power(node)) and holds(node, function):
                # Its value is that of the root, and its slopes are those of x / x^(1 − p).
                return (node - (1 - power) * substitute(node, function, below)) / power
            return rebuilt(node, operands)

        marked = [i.reconstruct(integrand=fold(i.integrand(), visit)) for i in self._integrals]
        return ufl.replace(derivative_of(ufl.Form(marked), below), {below: function})
