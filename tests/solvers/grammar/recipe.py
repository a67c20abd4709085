"""A problem as a few plain values, which can be printed and read back."""

from ast import literal_eval
from dataclasses import dataclass, fields


@dataclass(frozen=True)
class Recipe:
    # These decide the forms, so a new combination of them costs a compilation.
    model: str = "p1"
    cell: str = "interval"
    lumped: bool = False
    operator: str = "caputo"
    terms: tuple[str, ...] = ()
    blocked: bool = False  # a form and an unknown for each field, in place of one mixed space

    # The rest enter through constants, functions and options alone.
    strength: int = 0  # the power of ten of the large coefficients
    initial: str = "smooth"
    boundary: str = "closed"
    memory: str = "one"
    alpha: float = 0.5
    grid: str = "uniform"
    steps: int = 8
    scheme: str = "l1"
    corrections: str = "auto"
    history: str = "compressed"
    tolerance: float = 1e-8
    solver: str = "automatic"
    large: str = ""  # a method of `as_large`, to have the shortcuts of a large problem
    change: str = "none"
    update: str = "none"  # what `update` moves with time

    # The units, as powers of ten. The last two have an entry for each field.
    length: int = 0
    time: int = 0
    sizes: tuple[int, int] = (0, 0)
    equations: tuple[int, int] = (0, 0)

    def literal(self):
        """The entries that differ from their defaults, as a Python dictionary."""
        entries = ((field, getattr(self, field.name)) for field in fields(self))
        return repr({field.name: value for field, value in entries if value != field.default})

    @classmethod
    def from_literal(cls, text):
        return cls(**literal_eval(text))
