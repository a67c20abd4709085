"""PETSc vectors that are also the rows of one array, so that BLAS can combine them all at once."""

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc
from scipy.linalg.blas import dgemm

# Columns at a time in a product made in place: its rows then stay in the cache.
CHUNK = 1024


class Rows:
    """Each vector is in local form, a rank's own values and then its ghosts: none communicates."""

    def __init__(self, length: int, count: int) -> None:
        self.array = np.zeros((count, length))
        self._wrap()

    def vector(self, row: int) -> PETSc.Vec:
        self._vectors[row].stateIncrease()  # BLAS writes behind PETSc's back
        return self._vectors[row]

    def pad(self, before: int, after: int) -> None:
        grown = np.zeros((before + len(self.array) + after, self.array.shape[1]))
        grown[before : before + len(self.array)] = self.array
        self.array = grown
        self._wrap()

    def transform(self, matrix: np.ndarray, source: slice, target: slice) -> None:
        """rows[target] = matrix @ rows[source], where the two may overlap."""
        for start in range(0, self.array.shape[1], CHUNK):
            columns = self.array[:, start : start + CHUNK]
            columns[target] = matrix @ columns[source]

    def decay(self, factors: np.ndarray, matrix: np.ndarray, source: slice, target: slice) -> None:
        """rows[target] = factors · rows[target] + matrix @ rows[source], at a third of the work."""
        rows = self.array[target]
        if rows.size:
            rows *= factors[:, None]
            dgemm(1.0, self.array[source].T, matrix.T, 1.0, rows.T, overwrite_c=True)

    def _wrap(self) -> None:
        self._vectors = [PETSc.Vec().createWithArray(row, comm=MPI.COMM_SELF) for row in self.array]
