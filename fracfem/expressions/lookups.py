"""A table of data as an operation of expressions."""

from functools import cached_property
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from fracfem.errors import InputError
from fracfem.storage.tables.gridded import Gridded
from fracfem.storage.tables.interpolants import Interpolant, interpolant


class Lookup(str):
    """The name of an operation, which can be called and so brings its own meaning.

    The text holds the checksum of the rows, so two lookups are equal only if their tables are.
    """

    name: str
    steps: bool
    _rows: tuple[np.ndarray, np.ndarray]

    @classmethod
    def of(
        cls, name: str, checksum: str, arguments: np.ndarray, values: np.ndarray, *, steps: bool
    ) -> Self:
        lookup = cls(f"{name}[{checksum}, {'steps' if steps else 'linear'}]")
        lookup.name, lookup.steps, lookup._rows = name, steps, (arguments, values)
        return lookup

    def __call__(self, *arguments: ArrayLike) -> np.ndarray:
        return self.function(*arguments)

    @property
    def arity(self) -> int:
        return self._rows[0].shape[1]

    @property
    def grid(self) -> Gridded | None:
        """The function, if the rows fill a grid."""
        return self.function if isinstance(self.function, Gridded) else None

    @cached_property
    def function(self) -> Interpolant:
        try:
            return interpolant(*self._rows, steps=self.steps)
        except InputError as error:
            raise InputError(f"`data.{self.name}` cannot be a function: {error}") from None
