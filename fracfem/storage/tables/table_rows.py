"""The numbers of a table that has been read."""

import hashlib
from dataclasses import dataclass
from functools import cached_property

import numpy as np


@dataclass(frozen=True, eq=False)
class Rows:
    """The rows of a table that were selected and are whole, scaled, and in the file's order."""

    arguments: np.ndarray  # (row, argument)
    values: np.ndarray
    lines: np.ndarray  # of the file, counted from 1
    left_out: np.ndarray  # the lines of the rows that lack an entry, or hold the table's total

    @cached_property
    def checksum(self) -> str:
        """A digest of the numbers, which is the same however the file spells or orders them."""
        rows = np.column_stack([self.arguments, self.values]) + 0.0
        if not (np.diff(rows[:, 0]) > 0).all():
            rows = rows[np.lexsort(rows.T[::-1])]
        return hashlib.sha256(rows).hexdigest()[:16]
