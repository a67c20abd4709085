"""PETSc vectors that are also the rows of one array, so that BLAS can combine them all at once."""

from typing import NamedTuple

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc
from scipy.linalg.blas import dgemm

# Columns at a time in a product made in place: its rows then stay in the cache.
CHUNK = 1024


class Layout(NamedTuple):
    """How a rank's share of a vector lies in an array: its `owned` values, and then its ghosts."""

    comm: MPI.Comm
    owned: int
    length: int
    total: int


class Rows:
    """An array whose rows are also distributed PETSc vectors. Making or padding it is collective.

    A vector covers the owned part of its row. The ghosts are combined along with the owned values,
    so that they never need an exchange.
    """

    def __init__(self, layout: Layout, count: int) -> None:
        self._layout = layout
        self.array = np.zeros((count, layout.length))
        self._vectors = self._wrapped()

    def vector(self, row: int) -> PETSc.Vec:
        self._vectors[row].stateIncrease()  # BLAS writes behind PETSc's back
        return self._vectors[row]

    def pad(self, before: int, after: int) -> None:
        """Add so many rows of zeros before the first and after the last."""
        grown = np.zeros((before + len(self.array) + after, self.array.shape[1]))
        grown[before : before + len(self.array)] = self.array
        self.array = grown
        self._vectors = self._wrapped()

    def transform(self, matrix: np.ndarray, source: slice, target: slice) -> None:
        """Set rows[target] = matrix @ rows[source], where the two may overlap."""
        for start in range(0, self.array.shape[1], CHUNK):
            columns = self.array[:, start : start + CHUNK]
            columns[target] = matrix @ columns[source]

    def decay(self, factors: np.ndarray, matrix: np.ndarray, source: slice, target: slice) -> None:
        """Set rows[target] = factors · rows[target] + matrix @ rows[source].

        This is a third of the work of `transform`.
        """
        rows = self.array[target]
        if rows.size:
            rows *= factors[:, None]
            dgemm(1.0, self.array[source].T, matrix.T, 1.0, rows.T, overwrite_c=True)

    def _wrapped(self) -> list[PETSc.Vec]:
        comm, owned, _, total = self._layout
        return [
            PETSc.Vec().createWithArray(row[:owned], (owned, total), comm=comm)
            for row in self.array
        ]
