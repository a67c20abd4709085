"""The matrix that PETSc solves with, filled from the entries of each rank's own cells."""

import numpy as np
from petsc4py import PETSc

from fracfem.assembly.numbering import Numbering
from fracfem.assembly.pattern import CHUNK, Pattern


class GlobalMatrix:
    """Holds `mat`, in which a row with no equation has only a 1 on the diagonal. It is collective.

    Where the dofs are the rows, PETSc works in our array. Its maps for summing entries would take
    more memory than the matrix does.
    """

    def __init__(self, pattern: Pattern, numbering: Numbering) -> None:
        sizes = ((numbering.owned, numbering.total),) * 2
        rows, idle, lengths = numbering.rows, numbering.idle, np.diff(pattern.starts)
        self._kept: np.ndarray | None = None
        if numbering.comm.size > 1 or numbering.periodic:
            self.values = np.ones(len(pattern.columns) + len(idle))
            self.mat = PETSc.Mat().create(numbering.comm)
            self.mat.setSizes(sizes, numbering.block)
            self.mat.setType("aij")
            self.mat.setPreallocationCOO(
                np.concatenate([rows.repeat(lengths), idle]),
                np.concatenate([rows[pattern.columns], idle]),
            )
            return
        self._kept = numbering.free.repeat(lengths) & numbering.free[pattern.columns]
        self._kept[pattern.diagonal] = True
        starts = np.zeros(len(self._kept) + 1, dtype=PETSc.IntType)
        np.cumsum(self._kept, out=starts[1:])
        starts, columns = starts[pattern.starts], pattern.columns[self._kept].astype(PETSc.IntType)
        self._ones = starts[idle]
        self.values = np.ones(len(columns))
        arrays = (starts, columns, self.values)
        self.mat = PETSc.Mat().createAIJWithArrays(sizes, arrays, numbering.block, numbering.comm)

    def fill(self, entries: np.ndarray, factor: float) -> None:
        """Take these entries, which lie on the pattern, times a factor."""
        if self._kept is None:
            np.multiply(entries, factor, out=self.values[: len(entries)])
            self.mat.setValuesCOO(self.values)
            return
        filled = 0
        for start in range(0, len(entries), CHUNK):
            part = entries[start : start + CHUNK][self._kept[start : start + CHUNK]]
            np.multiply(part, factor, out=self.values[filled : filled + len(part)])
            filled += len(part)
        self.values[self._ones] = 1.0
        self.mat.assemble()  # which tells PETSc that the values have changed
