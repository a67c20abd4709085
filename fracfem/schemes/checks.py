"""Checks of the plain numbers that users pass in."""

import math
from numbers import Integral, Real

from fracfem.errors import InputError

# It stands in for a size of 0 in a divisor, and leaves the quotient room below the largest float.
TINY = 1e-290


def require_positive(name: str, value: object) -> None:
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) < math.inf:
        raise InputError(f"`{name}` must be a finite number above 0, but is {value!r}.")


def require_count(name: str, value: object) -> None:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < 1:
        raise InputError(f"`{name}` must be a whole number of at least 1, but is {value!r}.")
