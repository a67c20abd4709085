"""A stored piece of a form."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from ufl.core.expr import Expr


@dataclass(eq=False)
class Part:
    """factor · matrix · field, or factor · vector. `value` is the factor's at the present step."""

    operator: Any
    # What the user may change in it, so that it must be assembled again.
    watched: list[Expr] = field(default_factory=list)
    factor: Callable[[], float] = lambda: 1.0
    field: Any = None
    value: float = 1.0
