"""Many vectors as the rows of one array, so that BLAS can combine them all at once."""

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

# Columns at a time in a product made in place: its rows then stay in the cache.
CHUNK = 1024


class Rows:
    """Each row holds a rank's own values and then its ghosts, so the history never communicates."""

    def __init__(self, comm: MPI.Comm, owned: int, length: int, count: int) -> None:
        self._comm, self._sizes = comm, (owned, comm.allreduce(owned))
        self.array = np.zeros((count, length))
        self._vectors: dict[int, PETSc.Vec] = {}

    def vector(self, row: int) -> PETSc.Vec:
        """The PETSc vector whose storage is this row. Collective."""
        if row not in self._vectors:
            owned = self.array[row, : self._sizes[0]]
            self._vectors[row] = PETSc.Vec().createWithArray(owned, self._sizes, comm=self._comm)
        self._vectors[row].stateIncrease()  # NumPy writes behind PETSc's back
        return self._vectors[row]

    def pad(self, before: int, after: int) -> None:
        self.close()
        grown = np.zeros((before + len(self.array) + after, self.array.shape[1]))
        grown[before : before + len(self.array)] = self.array
        self.array = grown

    def transform(self, matrix: np.ndarray, source: slice, target: slice) -> None:
        """rows[target] = matrix @ rows[source], where the two may overlap."""
        for start in range(0, self.array.shape[1], CHUNK):
            columns = self.array[:, start : start + CHUNK]
            columns[target] = matrix @ columns[source]

    def close(self) -> None:
        for vector in self._vectors.values():
            vector.destroy()
        self._vectors.clear()
