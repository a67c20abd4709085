"""Anderson acceleration of a fixed-point iteration. On a linear problem it is GMRES."""

from collections import deque

from mpi4py import MPI

import numpy as np


class Anderson:
    """Keeps the last `depth` + 1 points of an iteration, and mixes them into a better one.

    Arrays have the dofs along their last axis, the `owned` ones first.
    """

    def __init__(self, comm: MPI.Comm, owned: int, depth: int) -> None:
        self._comm, self._owned = comm, owned
        self._pairs: deque[tuple[np.ndarray, np.ndarray]] = deque(maxlen=depth + 1)

    @property
    def is_empty(self) -> bool:
        return not self._pairs

    def clear(self) -> None:
        self._pairs.clear()

    def note(self, mapped: np.ndarray, change: np.ndarray) -> None:
        """Record that the iteration has moved a point by `change`, to `mapped`."""
        self._pairs.append((mapped.copy(), change[..., : self._owned].flatten()))

    def improve(self, mapped: np.ndarray) -> None:
        """Replace the last point noted by the best mixture of all of them. Collective."""
        if len(self._pairs) < 2:
            return
        points, changes = zip(*self._pairs, strict=True)
        table = np.array(changes)
        table[:-1] = np.diff(table, axis=0)
        gram = table @ table.T
        if self._comm.size > 1:
            self._comm.Allreduce(MPI.IN_PLACE, gram)
        norms = np.sqrt(np.diag(gram)[:-1])
        if not (np.isfinite(gram).all() and norms.all()):
            return
        scaled = gram[:-1, :-1] / norms / norms[:, None]
        shares = np.linalg.lstsq(scaled, gram[:-1, -1] / norms, rcond=1e-13)[0] / norms
        for share, earlier, later in zip(shares, points, points[1:], strict=False):
            mapped -= share * (later - earlier)
