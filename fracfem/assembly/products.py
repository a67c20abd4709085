"""The product of a sparse matrix and a vector, at the least cost for each call."""

import numpy as np
from scipy.sparse import csr_array

try:
    # SciPy's operator spends longer on its checks than this does on a thousand rows.
    from scipy.sparse._sparsetools import csr_matvec
except ImportError:
    csr_matvec = None


def times(matrix: csr_array, vector: np.ndarray, entries: np.ndarray | None = None) -> np.ndarray:
    """Return matrix @ vector, or the same with other `entries` on the matrix's pattern."""
    entries = matrix.data if entries is None else entries
    rows, columns = matrix.shape
    if csr_matvec is None or vector.shape != (columns,):
        return csr_array((entries, matrix.indices, matrix.indptr), matrix.shape) @ vector
    product = np.zeros(rows)
    csr_matvec(rows, columns, matrix.indptr, matrix.indices, entries, vector, product)
    return product
