"""Matrices and vectors of a rank's own cells, with nothing yet summed between ranks.

They are kept so because a residual is a sum of many such products, and needs only one exchange.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import ufl
from dolfinx import fem, la
from scipy.sparse import csr_array

from fracfem.solvers.compiling import compile_apart
from fracfem.solvers.nodal import local_length


class LocalVector:
    def __init__(self, form: ufl.Form) -> None:
        self._forms = compile_apart(form)
        self.array = np.zeros(local_length(form.arguments()[0].ufl_function_space()))

    def assemble(self) -> np.ndarray:
        self.array[:] = 0.0
        for form in self._forms:
            fem.assemble_vector(self.array, form)
        return self.array


class LocalMatrix:
    """One that is `final` is assembled once, and so can drop its zeros and its spare storage."""

    def __init__(self, form: ufl.Form, *, final: bool = False) -> None:
        self._forms, self._final = compile_apart(form), final
        self._length = local_length(form.arguments()[0].ufl_function_space())
        self._storage: Any = None
        self._diagonal: np.ndarray | None = None
        self._columns: Any = None
        self.csr = csr_array((0, 0))

    def allocate(self) -> None:
        """Give `csr` its pattern. Collective."""
        self._storage = self._new_storage()
        self._read()

    def assemble(self) -> None:
        """Collective unless it has been allocated."""
        self.__dict__.pop("column_sums", None)
        self._columns = None
        self._storage = self._storage or self._new_storage()
        self._storage.data[:] = 0.0
        for form in self._forms:
            fem.assemble_matrix(self._storage, form)
        self._read()
        if not self._final:
            return
        self._storage = None
        self.csr = _pruned(self.csr)
        if np.array_equal(self.csr.indices, row_of_entries(self.csr)):
            self._diagonal = self.csr.diagonal()

    def _new_storage(self) -> la.MatrixCSR:
        pattern = fem.create_sparsity_pattern(self._forms[0])
        for form in self._forms[1:]:
            fem.build_sparsity_pattern(pattern, form)
        pattern.finalize()
        return la.matrix_csr(pattern)

    def _read(self) -> None:
        whole = csr_array(self._storage.to_scipy(ghosted=True).tocsr())
        # Columns beyond the local dofs are there for other ranks' entries, and stay empty.
        self.csr = whole if whole.shape[1] == self._length else whole[:, : self._length]

    @cached_property
    def column_sums(self) -> np.ndarray | None:
        """Without the rounding that would make a flux term seem to create mass, or None."""
        sums = self.csr.sum(axis=0)
        sums *= np.abs(sums) > 1e-13 * abs(self.csr).sum(axis=0)
        return sums if sums.any() else None

    def columns(self, dofs: np.ndarray) -> Any:
        """The part that acts on these dofs, which must be the same at every call."""
        if self._columns is None:
            self._columns = self.csr[:, dofs].tocsc()
        return self._columns

    def __matmul__(self, vector: np.ndarray) -> np.ndarray:
        return self.csr @ vector if self._diagonal is None else self._diagonal * vector


def row_of_entries(matrix: csr_array) -> np.ndarray:
    return np.repeat(np.arange(matrix.shape[0], dtype=np.int32), np.diff(matrix.indptr))


def _pruned(matrix: csr_array) -> csr_array:
    """Without the entries that only rounding keeps from being 0, as on a structured mesh."""
    scale = np.sqrt(np.abs(matrix.diagonal()))
    noise = np.repeat(4e-16 * scale, np.diff(matrix.indptr)) * scale[matrix.indices]
    kept = ~(np.abs(matrix.data) <= noise)
    starts = np.concatenate([[0], np.cumsum(kept, dtype=np.int32)], dtype=np.int32)[matrix.indptr]
    return csr_array((matrix.data[kept], matrix.indices[kept], starts), matrix.shape)


class Pattern:
    """The entries that any of some matrices has, and the diagonal."""

    def __init__(self, matrices: Sequence[csr_array], length: int) -> None:
        places = np.arange(length + 1, dtype=np.int32)
        union = csr_array((np.ones(length, dtype=bool), places[:-1], places), (length, length))
        for matrix in matrices:
            union = union + _like(matrix, np.ones(matrix.nnz, dtype=bool))
        union.sort_indices()
        self.rows, self.columns = row_of_entries(union), union.indices
        numbered = _like(union, np.arange(1, union.nnz + 1, dtype=np.int32))
        self.places: list[np.ndarray | slice] = [
            slice(None)
            if matrix.nnz == union.nnz
            else numbered.multiply(_like(matrix, np.ones(matrix.nnz, dtype=np.int32))).data - 1
            for matrix in matrices
        ]


def _like(matrix: csr_array, data: np.ndarray) -> csr_array:
    return csr_array((data, matrix.indices, matrix.indptr), matrix.shape)
