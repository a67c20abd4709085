"""The statements of a loop over cells, each placed as far outside as its inputs allow."""

import math
from collections.abc import Hashable
from enum import IntEnum
from typing import NamedTuple

import numpy as np

C_TYPES = {np.dtype(np.float64): "double", np.dtype(np.int32): "int"}


class Unsupported(Exception):
    """Says that an integral must be left to DOLFINx."""


class Level(IntEnum):
    """How often a value must be computed: once, for each cell, or for each quadrature point."""

    ONCE = 0
    CELL = 1
    POINT = 2


class Value(NamedTuple):
    """A C expression with one number for each cell of a batch."""

    code: str
    level: Level


def number(value: float) -> Value:
    if not math.isfinite(value):
        raise Unsupported
    return Value(f"all({float(value)!r})", Level.ONCE)


ZERO, ONE = number(0), number(1)


class Program:
    """Collects the statements of one C function, and the arrays that it reads."""

    def __init__(self) -> None:
        self.statements: dict[Level, list[str]] = {level: [] for level in Level}
        self.arrays: list[np.ndarray] = []
        self._names: dict[Hashable, str] = {}
        self._values: dict[str, Value] = {}

    def array(self, key: Hashable, array: np.ndarray, dtype: type = np.float64) -> str:
        """Return the C name of an array, which is read in place at every call."""
        if key not in self._names:
            if array.dtype != dtype or not array.flags.c_contiguous:
                raise Unsupported
            place = len(self.arrays)
            self._names[key] = f"a{place}"
            declared = f"const {C_TYPES[array.dtype]} *a{place} = arrays[{place}];"
            self.statements[Level.ONCE].append(declared)
            self.arrays.append(array)
        return self._names[key]

    def value(
        self, template: str, *operands: Value, level: Level = Level.ONCE, kind: str = "vec"
    ) -> Value:
        """Return a variable that holds the template, filled with the operands."""
        code = template.format(*(operand.code for operand in operands))
        if code not in self._values:
            level = max([level, *(operand.level for operand in operands)])
            name = f"v{len(self._values)}"
            self._values[code] = Value(name, level)
            self.statements[level].append(f"const {kind} {name} = {code};")
        return self._values[code]

    def product(self, first: Value, second: Value) -> Value:
        if ONE in (first, second):
            return second if first == ONE else first
        return self.value("{} * {}", first, second)
