"""Sums of matrices on a shared pattern."""

import numpy as np
from scipy.sparse import csr_array, random_array

from fracfem.assembly.pattern import CHUNK, Pattern, add_multiple


def test_matrices_of_several_chunks_add_up_as_dense_ones_do():
    size, factors = 600, (2.0, -0.5, 3.0)
    matrices = [
        csr_array(random_array((size, size), density=density, random_state=seed))
        for seed, density in enumerate((0.5, 0.01))
    ]
    matrices.append(csr_array(sum(matrices).toarray() + np.eye(size)))  # which fills the pattern
    assert matrices[0].nnz > 2 * CHUNK
    pattern = Pattern(matrices, size)
    entries, expected = np.zeros(len(pattern.columns)), np.zeros((size, size))
    for matrix, places, factor in zip(matrices, pattern.places, factors, strict=True):
        add_multiple(entries, places, matrix.data, factor)
        expected += factor * matrix.toarray()
    np.testing.assert_allclose(pattern.matrix(entries).toarray(), expected, atol=1e-14)
    np.testing.assert_allclose(entries, expected[pattern.rows, pattern.columns], atol=1e-14)
