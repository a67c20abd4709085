"""What a user changes between two steps, which automatic steps take for a jump in the data."""

import numpy as np

from fracfem.assembly.watching import Watch
from fracfem.errors import warn
from fracfem.forms.traversal import inputs
from fracfem.stepping.control.automatic.spreads import Extent
from fracfem.stepping.posing.equation import Equation
from fracfem.stepping.stepper import Stepper

# Changes before so many steps in a row are no jumps, but data that the loop keeps up to date.
MOST_IN_A_ROW = 3
# An edit below this share of a subfield's size is rounding.
ROUNDING = 1e-13


class Changes:
    """Notices new boundary values and edits of u. The system watches the coefficients itself."""

    def __init__(self, equation: Equation, accuracy: float) -> None:
        self._accuracy = accuracy
        self._equation, constraints = equation, equation.constraints
        given = [part for part in inputs(*constraints.expressions) if part is not equation.clock.t]
        self.may_move_boundary = not constraints.declared or bool(Watch.among(given))
        self._warned = self.has_rewritten_the_past = False

    def is_edited(self, stepper: Stepper, time: float, extents: list[Extent]) -> bool:
        """Tell whether u or its boundary values differ from the last step's. Collective."""
        equation = self._equation
        equation.fill_ghosts()
        left = equation.previous + stepper.increment if stepper.pending else equation.previous
        edit = equation.u - left
        if self.may_move_boundary:
            edit[equation.fixed] = equation.boundary_values(time) - equation.u[equation.fixed]
        sizes = zip(equation.subfields.largest(edit)[0].tolist(), extents, strict=True)
        edited = [change > ROUNDING * extent.size for change, extent in sizes]
        if any(edited) and not self.has_rewritten_the_past:
            edit[equation.fixed] = 0.0
            allowed = [self._accuracy * extent.spread for extent in extents]
            self._check_edit(edited & (equation.subfields.largest(edit)[0] > allowed))
        return any(edited)

    def _check_edit(self, large: np.ndarray) -> None:
        """Warn of a large edit under a memory, where it has no limit as the steps shorten."""
        orders = [field.order for field in self._equation.derivatives]
        if large.any() and not all(order.low == order.high == 1 for order in orders):
            self.has_rewritten_the_past = True
            warn(
                "The loop has changed u, and the history takes that as a part of the last step. "
                "Unless the order is 1, the result then depends on that step's length, and "
                "`accuracy` does not hold. Use a source, or start a new run from the new u."
            )

    def counts_as_jump(self, in_a_row: int) -> bool:
        """Tell whether to start afresh, after a change before so many steps in a row."""
        if in_a_row > MOST_IN_A_ROW and not self._warned:
            self._warned = True
            warn(
                "The loop changes the problem at every step, so its data come a step late and "
                "`accuracy` does not hold for them. Set them in `update`, or write them in t."
            )
        return in_a_row <= MOST_IN_A_ROW
