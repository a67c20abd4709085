"""Time as the forms see it."""

from collections.abc import Iterable

import numpy as np
from dolfinx import fem
from ufl.core.expr import Expr

from fracfem.assembly.updating import Update
from fracfem.forms.coefficients import TimedConstant, TimedFunction

type Timed = TimedConstant | TimedFunction


def timed_among(coefficients: Iterable[Expr]) -> list[Timed]:
    """Return those of the coefficients that Python must evaluate whenever time moves."""
    return [c for c in dict.fromkeys(coefficients) if isinstance(c, TimedConstant | TimedFunction)]


class Clock:
    """Sets the constant `t`, and brings the data to that time unless they are there."""

    def __init__(self, t: fem.Constant | None) -> None:
        self.t = t
        self._value = np.zeros(()) if t is None else t.value
        self._shown: dict[int, float] = {}
        self.update: Update | None = None
        # For times within rounding of a jump in the data: the last time before it.
        self.stand_ins: dict[float, float] = {}

    @property
    def has_update(self) -> bool:
        """Whether any of the user's constants and functions may move with time, unforeseeably."""
        return self.update is not None

    def forget(self) -> None:
        """Trust no coefficient to be where it was left, since another run has moved them."""
        self._shown.clear()

    def set(self, time: float, timed: Iterable[Timed] | None = None) -> None:
        """Move t, and the data if they are about to be read. Collective if there is an `update`.

        Whoever reads data lists the `timed` coefficients among them, even if there are none.
        """
        self._value[()] = time = self.stand_ins.get(time, time)
        if timed is None:
            return
        if self.update is not None:
            self.update(time)
        for coefficient in timed:
            if self._shown.get(id(coefficient)) != time:
                self._shown.pop(id(coefficient), None)  # in case this is interrupted
                coefficient.set_time(time)
                self._shown[id(coefficient)] = time
