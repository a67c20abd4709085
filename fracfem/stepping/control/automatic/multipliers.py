"""The error that a step makes in a field that only enforces a constraint, as a pressure does.

Such a field balances the time derivatives, and so has their error whole. That leaps whenever the
size or the degree changes, so the field's own differences would call for ever shorter steps.
"""

import numpy as np

from fracfem.assembly.equations.system import Drag
from fracfem.schemes.checks import TINY
from fracfem.stepping.posing.algebraic import multiplier_subfields
from fracfem.stepping.posing.equation import Equation


class Multipliers:
    """Finds their errors from those of the subfields that are `evolving`. Collective."""

    def __init__(self, equation: Equation, evolving: np.ndarray) -> None:
        self._equation, self._evolving = equation, evolving
        self._labels = sorted(multiplier_subfields(equation))
        self.marked = [label in self._labels for label in range(len(evolving))]
        self._found = np.zeros(0)

    def probe(self, increment: np.ndarray, misses: np.ndarray) -> None:
        """Find how far they move if the derivatives err by each miss in the solved increment."""
        if not self._labels:
            return
        system, newton = self._equation.system, self._equation.newton
        assembled, responses = system.assembled.copy(), []
        try:
            left_by_solve = newton.correction_at(increment)[0].copy()
            for miss in misses:
                system.drag = Drag(1.0, increment - miss)
                responses.append(newton.correction_at(increment)[0] - left_by_solve)
        finally:
            system.drag = None
            system.assembled[:] = assembled
        self._found = self._equation.subfields.largest(*responses)[:, self._labels]

    def put_errors(self, errors: np.ndarray, allowed: list[float], noise: list[float]) -> None:
        """Write what was found into `errors`, which go by miss and subfield."""
        if self._labels:
            # What comes of the others' rounding would only grow with a shorter step.
            most = (errors / np.add(noise, TINY))[:, self._evolving].max(axis=1, keepdims=True)
            errors[:, self._labels] = np.minimum(self._found, most * np.take(allowed, self._labels))
