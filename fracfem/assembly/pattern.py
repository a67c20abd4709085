"""The sparsity pattern that a Jacobian's matrices share, and arithmetic on their entries."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy.linalg.blas import daxpy
from scipy.sparse import csr_array

# Entries are taken so many at a time, which spares an array as large as the matrix.
CHUNK = 2**16


class Pattern:
    """The sparsity pattern that holds the entries of several matrices, and the diagonal."""

    def __init__(self, matrices: Sequence[csr_array], length: int) -> None:
        places = np.arange(length + 1, dtype=np.int32)
        union = csr_array((np.ones(length, dtype=bool), places[:-1], places), (length, length))
        for matrix in matrices:
            union = union + with_entries(matrix, np.ones(matrix.nnz, dtype=bool))
        union.sort_indices()
        # The matrices that fill the pattern share one array of columns with it.
        full = [matrix for matrix in matrices if np.array_equal(matrix.indices, union.indices)]
        self.columns = full[-1].indices if full else union.indices.copy()
        for matrix in full:
            matrix.indices = self.columns
        self.starts = union.indptr
        # Where the diagonal stands among the entries.
        self.diagonal = np.flatnonzero(row_of_entries(union) == self.columns)
        self.places = [self.places_of(matrix) for matrix in matrices]

    @cached_property
    def rows(self) -> np.ndarray:
        """The row of each entry. Most runs of a single field are spared this long array."""
        return row_of_entries(self.matrix(self.columns))

    def places_of(self, matrix: csr_array) -> np.ndarray | slice:
        """Return where the entries of a matrix stand among the pattern's."""
        if matrix.nnz == len(self.columns):
            return slice(None)
        numbered = self.matrix(np.arange(1, len(self.columns) + 1, dtype=np.int32))
        return numbered.multiply(with_entries(matrix, np.ones(matrix.nnz, dtype=np.int32))).data - 1

    def row_sums(self, entries: np.ndarray) -> np.ndarray:
        """Return the sum of each row of the matrix that has these entries."""
        return np.add.reduceat(entries, self.starts[:-1])  # each row has its diagonal at least

    def column_sums(self, entries: np.ndarray) -> np.ndarray:
        """Return the sum of each column of the matrix that has these entries."""
        return self.matrix(entries).T @ np.ones(len(self.diagonal))

    def matrix(self, entries: np.ndarray) -> csr_array:
        """Return the matrix that has these entries on the pattern."""
        return csr_array((entries, self.columns, self.starts), (len(self.diagonal),) * 2)


def with_entries(matrix: csr_array, data: np.ndarray) -> csr_array:
    """Return a matrix with the same pattern, and these entries."""
    return csr_array((data, matrix.indices, matrix.indptr), matrix.shape)


def row_of_entries(matrix: csr_array) -> np.ndarray:
    return np.repeat(np.arange(matrix.shape[0], dtype=np.int32), np.diff(matrix.indptr))


def add_multiple(
    entries: np.ndarray, places: np.ndarray | slice, values: np.ndarray, factor: float
) -> None:
    """Add factor · values to the entries at these places, with no array as long as they are."""
    if isinstance(places, np.ndarray):
        for start in range(0, len(values), CHUNK):
            part = slice(start, start + CHUNK)
            np.add.at(entries, places[part], factor * values[part])
    elif len(entries):
        daxpy(values, entries, a=factor)
