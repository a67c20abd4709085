"""The span of a run's earlier corrections, in which the next increment lies all but wholly.

The increments of a linear problem are smooth in time, so a few dozen vectors hold them to many
digits. Galerkin's method finds the best combination for any step size, without a large solve.
"""

from collections.abc import Sequence

from mpi4py import MPI

import numpy as np
from scipy.sparse import csr_array

from fracfem.solvers.linear.scaling import is_clearly_symmetric

# The vectors that are held at most, and those that are left when room is made.
CAPACITY, KEPT = 32, 18
# In making room, so many of the last increments count, each this much less than the one after it.
REMEMBERED, FADING = 48, 0.7
# A combination of unit vectors with less energy than this is rounding.
DEPENDENT = 1e-12
# Columns at a time in a product made in place.
CHUNK = 2048


class Subspace:
    """Holds some vectors, and each of the `matrices` reduced to their span. It is collective.

    The vectors have values at all local dofs, and the matrices are those of this rank's cells. The
    Jacobian is the sum of the matrices, each times a factor that `begin_step` gives.
    """

    def __init__(self, matrices: Sequence[csr_array], length: int, comm: MPI.Comm) -> None:
        self._matrices, self._comm = matrices, comm
        symmetric = comm.allreduce(all(map(is_clearly_symmetric, matrices)), MPI.LAND)
        self._transposes = [] if symmetric else [matrix.T for matrix in matrices]
        self._vectors = np.empty((CAPACITY, length))
        self._reduced = np.zeros((len(matrices), CAPACITY, CAPACITY))
        self._factors: list[float] = []
        self._inverse: np.ndarray | None = None
        # The coordinates of this step's increment, and then of the earlier ones.
        self._increments = np.zeros((REMEMBERED, CAPACITY))
        self.size = 0

    def begin_step(self, factors: list[float]) -> None:
        if factors != self._factors:
            self._factors, self._inverse = factors, None
        self._increments[1:] = self._increments[:-1].copy()
        self._increments[0] = 0.0

    def correction(self, residual: np.ndarray) -> np.ndarray:
        """Return the combination of the vectors that leaves a residual orthogonal to them all."""
        return self._combination(self._summed(self._vectors[: self.size] @ residual))

    def widen(self, change: np.ndarray, residual: np.ndarray, *, exact: bool) -> np.ndarray | None:
        """Add a solver's correction to the span, and return the best correction in the wider span.

        That is `change` itself if it is `exact`. None says that the Jacobian is not definite.
        """
        largest = self._comm.allreduce(float(np.abs(change).max(initial=0.0)), MPI.MAX)
        if not 0 < largest < np.inf:
            return None if largest else change
        if self.size == CAPACITY:
            self._make_room()
        new, count = self.size, len(self._matrices)
        self.size, self._inverse = new + 1, None
        vector = np.divide(change, largest, out=self._vectors[new])
        products = [matrix @ vector for matrix in (*self._matrices, *self._transposes)]
        table = self._summed(np.array([*products, residual]) @ self._vectors[: self.size].T)
        self._reduced[:, : self.size, new] = table[:count]
        self._reduced[:, new, : self.size] = table[-1 - count : -1]
        energies = self._jacobian().diagonal()
        if not ((energies > 0).all() or (energies < 0).all()):
            return None
        self._increments[:, new] = 0.0
        if not exact:
            return self._combination(table[-1])
        self._increments[0, new] = largest
        return change

    def _combination(self, load: np.ndarray) -> np.ndarray:
        """Return the correction for a residual that has these products with the vectors."""
        if self._inverse is None:
            jacobian, scales = self._scaled_jacobian()
            finite = np.where(np.isfinite(jacobian), jacobian, 0.0)
            self._inverse = np.linalg.pinv(finite, DEPENDENT) * scales * scales[:, None]
        shares = self._agreed(-self._inverse @ load)
        self._increments[0, : self.size] += shares
        return shares @ self._vectors[: self.size]

    def _make_room(self) -> None:
        """Keep only the directions that matter most to the latest increments."""
        jacobian, scales = self._scaled_jacobian()
        energies, axes = np.linalg.eigh((jacobian + jacobian.T) / 2 * np.sign(jacobian[0, 0]))
        sound = energies > DEPENDENT
        roots, axes = np.sqrt(energies[sound]), axes[:, sound]
        # Coordinates along axes that are orthonormal in the Jacobian's energy.
        increments = (self._increments / scales) @ axes * roots
        sizes = np.abs(increments).max(axis=1, keepdims=True)
        weights = FADING ** np.arange(REMEMBERED)[:, None]
        main = np.linalg.svd(increments / np.where(sizes > 0, sizes, 1.0) * weights)[2][:KEPT]
        change = self._agreed(main / roots @ axes.T * scales)
        self.size = size = len(change)
        for start in range(0, self._vectors.shape[1], CHUNK):
            columns = self._vectors[:, start : start + CHUNK]
            columns[:size] = change @ columns
        self._reduced[:, :size, :size] = change @ self._reduced @ change.T
        self._increments[:, :size] = increments @ main.T

    def _jacobian(self) -> np.ndarray:
        return np.tensordot(self._factors, self._reduced[:, : self.size, : self.size], 1)

    def _scaled_jacobian(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the reduced Jacobian with ±1 on its diagonal, and the factors that make it so."""
        jacobian = self._jacobian()
        energies = np.abs(jacobian.diagonal())
        scales = 1 / np.sqrt(np.where(energies > 0, energies, 1.0))
        return jacobian * scales * scales[:, None], scales

    def _summed(self, values: np.ndarray) -> np.ndarray:
        if self._comm.size > 1:
            self._comm.Allreduce(MPI.IN_PLACE, values)
        return values

    def _agreed(self, values: np.ndarray) -> np.ndarray:
        """Return rank 0's values, since LAPACK may round otherwise on another kind of node."""
        return self._comm.bcast(values) if self._comm.size > 1 else values
