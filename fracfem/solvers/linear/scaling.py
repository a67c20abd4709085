"""Taking the units out of a matrix, before a linear solver with absolute thresholds sees it."""

from functools import cached_property

from mpi4py import MPI

import numpy as np
from scipy.sparse import csr_array

from fracfem.assembly.pattern import Pattern
from fracfem.assembly.subfields import Subfields

# In the fit of the scales, a block on the diagonal counts so many times as much as any other.
DIAGONAL_WEIGHT = 100.0
# Two entries count as equal if they differ by this share of the largest entry in their rows.
ASYMMETRY = 1e-13
# Two mirrored blocks share their factors if their largest entries agree to this share.
BLOCK_ASYMMETRY = 1e-6


def is_clearly_symmetric(matrix: csr_array) -> bool:
    """Tell whether a matrix and its transpose agree on a random vector, in every row.

    Each row is judged beside its diagonal entry, so a symmetric matrix with a 0 there may fail.
    """
    probe = np.random.default_rng(0).uniform(1, 2, matrix.shape[0])
    gaps = np.abs(matrix @ probe - matrix.T @ probe)
    return bool((gaps <= ASYMMETRY * np.abs(matrix.diagonal())).all())


class Scaling:
    """A factor for the rows and one for the columns of each subfield, all powers of 2.

    They bring the largest entry of each block as near to 1 as they can, by least squares in the
    logarithms (Curtis and Reid), so the scaled matrix is the same in any units.
    """

    def __init__(self, pattern: Pattern, subfields: Subfields, comm: MPI.Comm) -> None:
        self._pattern, self._subfields, self._comm = pattern, subfields, comm
        self.rows, self.columns = np.ones((2, subfields.count))
        self._blocks = np.ones((subfields.count, subfields.count))

    def fit(self, entries: np.ndarray) -> None:
        """Choose the factors for a matrix with these entries. Collective."""
        count = self._subfields.count
        blocks = np.zeros(count * count)
        if count == 1:
            blocks[0] = np.maximum(entries.max(initial=0.0), -entries.min(initial=0.0))
        else:
            np.maximum.at(blocks, self._block_of_entries, np.abs(entries))
        blocks[~np.isfinite(blocks)] = 0.0
        self._comm.Allreduce(MPI.IN_PLACE, blocks, MPI.MAX)
        self._blocks = blocks.reshape(count, count)
        if count == 1:
            self.rows = self.columns = np.exp2((-np.log2([blocks[0] or 1.0]) / 2).round())
            return
        rows, columns = np.nonzero(self._blocks)
        weights = np.where(rows == columns, DIAGONAL_WEIGHT, 1.0)
        unit = np.eye(2 * count)
        design = (unit[rows] + unit[count + columns]) * weights[:, None]
        wanted = -np.log2(self._blocks[rows, columns]) * weights
        powers = np.linalg.lstsq(design, wanted)[0].reshape(2, count)
        if self._has_symmetric_blocks():
            powers[:] = powers.mean(axis=0)
        self.rows, self.columns = np.exp2(powers.round())

    def apply(self, entries: np.ndarray) -> tuple[np.ndarray, float]:
        """Return the scaled entries, but for a positive factor that they share, and that factor."""
        factors = np.outer(self.rows, self.columns).ravel()
        if self._subfields.count == 1:
            return entries, float(factors[0])
        return entries * factors[self._block_of_entries], 1.0

    def is_symmetric(self, scaled: np.ndarray) -> bool:
        """Tell whether the scaled matrix is symmetric. Collective.

        The entries are judged one by one, each beside its own row and column.
        """
        pattern = self._pattern
        symmetric = self._has_symmetric_blocks()
        if symmetric and not is_clearly_symmetric(pattern.matrix(scaled)):
            mirrored = np.append(0.0, scaled)[self._mirrors]
            in_row = np.maximum.reduceat(np.abs(scaled), pattern.starts[:-1])
            allowed = ASYMMETRY * np.minimum(in_row[pattern.rows], in_row[pattern.columns])
            symmetric = bool((np.abs(scaled - mirrored) <= allowed).all())
        return self._comm.allreduce(symmetric, MPI.LAND)

    def _has_symmetric_blocks(self) -> bool:
        if self._subfields.count == 1:
            return True
        return bool((np.abs(self._blocks - self._blocks.T) <= BLOCK_ASYMMETRY * self._blocks).all())

    @cached_property
    def _block_of_entries(self) -> np.ndarray:
        labels, pattern = self._subfields.labels, self._pattern
        return labels[pattern.rows] * np.int32(self._subfields.count) + labels[pattern.columns]

    @cached_property
    def _mirrors(self) -> np.ndarray:
        """For each entry, the place of its transpose counted from 1, or 0 if there is none."""
        pattern = self._pattern
        places = pattern.matrix(np.arange(1, len(pattern.columns) + 1, dtype=np.int32))
        ones = pattern.matrix(np.ones(len(pattern.columns), dtype=np.int32))
        shifted = csr_array(ones + places.T.multiply(ones))
        shifted.sort_indices()
        return shifted.data - 1
