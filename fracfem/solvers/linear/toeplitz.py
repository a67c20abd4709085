"""A dense Toeplitz term on a uniform interval: its products and solves, by the FFT."""

from collections.abc import Callable

import numpy as np
from scipy.fft import irfft, next_fast_len, rfft
from scipy.linalg import toeplitz
from scipy.sparse import coo_array, csr_array
from scipy.sparse.linalg import LinearOperator, gmres

from fracfem.assembly.equations.fields import State
from fracfem.assembly.matrices import Sparse
from fracfem.assembly.pattern import Pattern
from fracfem.errors import InputError
from fracfem.solvers.failures import LinearFailure
from fracfem.solvers.linear.protocol import Solver

type Map = Callable[[np.ndarray], np.ndarray]

# Written out in full, the term costs the cube of its size to factorise.
MOST_WRITTEN_OUT = 4096
# A product by the FFT has about so many times the rounding of a plain sum.
FFT_ROUNDING = 4
# The explicit inverse counts as a direct solve if it returns a probe of size 1 with less error.
EXACT = 1e-10


class Toeplitz(Sparse):
    """A matrix that couples `dofs`, in this order, and is constant along each diagonal.

    `diagonals` runs from the one above the main diagonal downwards.
    """

    is_sparse = False

    def __init__(self, dofs: np.ndarray, diagonals: np.ndarray, length: int) -> None:
        super().__init__(csr_array((length, length)))
        self.dofs, self.diagonals = dofs, diagonals
        self.product = _multiplier(diagonals)

    def __matmul__(self, vector: np.ndarray) -> np.ndarray:
        result = np.zeros_like(vector)
        result[self.dofs] = self.product(vector[self.dofs])
        return result

    @property
    def column_sums(self) -> np.ndarray:
        sums = np.zeros(self.csr.shape[1])
        sums[self.dofs] = self.product(np.ones(len(self.dofs)))[::-1]
        return sums

    def absolute_sums(self, labels: np.ndarray, count: int) -> np.ndarray:
        """Return a bound, which also allows for the rounding of the FFT."""
        return np.full((count, len(labels)), FFT_ROUNDING * np.abs(self.diagonals).sum())

    def written_out(self) -> Sparse:
        """Return the same matrix with all its entries stored, for the plain solver."""
        count = len(self.dofs)
        if count > MOST_WRITTEN_OUT:
            raise InputError(
                "The `plain` solver writes the space-fractional matrix out in full, and takes at "
                f"most {MOST_WRITTEN_OUT} cells. Check the case on a coarser mesh."
            )
        first_row = np.pad(self.diagonals[1::-1], (0, count))[:count]
        full = coo_array(toeplitz(self.diagonals[1:], first_row))
        dofs = self.dofs.astype(np.int32)
        return Sparse(csr_array((full.data, (dofs[full.row], dofs[full.col])), self.csr.shape))


class ToeplitzSolver(Solver):
    """Solves with the sum of a Toeplitz matrix and a tridiagonal one.

    With its diagonals averaged the sum is Toeplitz, and has an explicit inverse. That is the
    answer where they are constant, and otherwise the preconditioner.
    """

    # These are made by `update`: the largest entry, and the sum divided by it and its inverse.
    _scale: float
    _product: Map
    _inverse: Map

    def __init__(self, term: Toeplitz, state: State, pattern: Pattern) -> None:
        self._term, self._state, self._pattern = term, state, pattern

    def update(self, entries: np.ndarray) -> None:
        term, slope = self._term, self._state.slope
        self.setups += 1
        sparse = self._pattern.matrix(entries)[term.dofs][:, term.dofs]
        diagonals = slope * term.diagonals
        for index in range(min(3, len(diagonals))):
            values = sparse.diagonal(1 - index)
            diagonals[index] += values.mean() if len(values) else 0.0
        self._scale = np.abs(diagonals).max()
        self._product = lambda x: (sparse @ x + slope * term.product(x)) / self._scale
        self._inverse = _inverse(diagonals / self._scale)
        probe = np.sin(np.linspace(0.1, 3, len(term.dofs)))
        self.direct = bool(np.abs(self._inverse(self._product(probe)) - probe).max() < EXACT)

    def solve(self, rhs: np.ndarray, into: np.ndarray, reduction: float) -> None:
        solution = self._inverse(rhs[self._term.dofs] / self._scale)
        self.iterations += 1
        if not self.direct:
            accuracy = min(max(reduction, 1e-7), 0.1) / 10
            solution = _solve(lambda x: self._inverse(self._product(x)), solution, accuracy)
        into[:] = 0.0
        into[self._term.dofs] = solution


def _multiplier(diagonals: np.ndarray) -> Map:
    """Return the function that multiplies by the Toeplitz matrix with these diagonals."""
    count = len(diagonals) - 1
    size = next_fast_len(2 * count + 1, real=True)
    symbol = rfft(diagonals, size)
    return lambda x: irfft(symbol * rfft(x, size), size)[1 : count + 1]


def _inverse(diagonals: np.ndarray) -> Map:
    """Return the function that solves with the Toeplitz matrix with these diagonals.

    It uses the Gohberg-Semencul formula, from the first and last columns of the inverse.
    """
    count = len(diagonals) - 1
    product = _multiplier(diagonals)
    size = next_fast_len(2 * count + 1, real=True)
    symbol = rfft(np.roll(np.pad(diagonals, (0, size - count - 1)), -1))

    def circulant(x: np.ndarray) -> np.ndarray:
        return irfft(rfft(x, size) / symbol, size)[:count]

    def column(index: int) -> np.ndarray:
        unit = np.zeros(count)
        unit[index] = 1.0
        return circulant(_solve(lambda x: product(circulant(x)), unit, 1e-14))

    first, last = column(0), column(-1)
    lower = [rfft(part, size) for part in (first, np.pad(last[:-1], (1, 0)))]
    upper = [rfft(part, size).conj() for part in (last[::-1], np.pad(first[:0:-1], (1, 0)))]

    def apply(x: np.ndarray) -> np.ndarray:
        spectrum = rfft(x, size)
        inner = [rfft(irfft(part * spectrum, size)[:count], size) for part in upper]
        return irfft(lower[0] * inner[0] - lower[1] * inner[1], size)[:count] / first[0]

    return apply


def _solve(product: Map, rhs: np.ndarray, accuracy: float) -> np.ndarray:
    """Solve by GMRES, and raise if the true residual is not small."""
    if not np.isfinite(rhs).all():
        raise LinearFailure("the residual is not finite")
    operator = LinearOperator((len(rhs), len(rhs)), product, dtype=float)
    solution, _ = gmres(operator, rhs, rtol=accuracy, restart=60, maxiter=3)
    allowed = max(accuracy * 10, 1e-6) * np.linalg.norm(rhs)
    if not np.linalg.norm(product(solution) - rhs) <= allowed:
        raise LinearFailure("GMRES did not converge on the space-fractional system")
    return solution
