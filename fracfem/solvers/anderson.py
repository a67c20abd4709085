"""Anderson acceleration of a fixed-point iteration. On a linear problem it is GMRES."""

from mpi4py import MPI

import numpy as np


class Anderson:
    """Keeps the last `depth` differences between the points of an iteration, and mixes them.

    Arrays have the dofs along their last axis, the `owned` ones first.
    """

    def __init__(self, comm: MPI.Comm, owned: int, depth: int) -> None:
        self._comm, self._owned, self._depth = comm, owned, depth
        self.clear()

    @property
    def is_empty(self) -> bool:
        return self._last is None

    def clear(self) -> None:
        # The last point and its change, and the differences between successive ones of each.
        self._last: tuple[np.ndarray, np.ndarray] | None = None
        self._moves: list[np.ndarray] = []
        self._turns: list[np.ndarray] = []
        # This rank's share of the inner products of the turns.
        self._gram = np.zeros((0, 0))

    def note(self, mapped: np.ndarray, change: np.ndarray) -> None:
        """Record that the iteration has moved a point by `change`, to `mapped`."""
        before, self._last = self._last, (mapped.copy(), change[..., : self._owned].flatten())
        if before is None:
            return
        move, turn = (np.subtract(a, b, out=b) for a, b in zip(self._last, before, strict=True))
        first = int(len(self._turns) == self._depth)
        self._moves, self._turns = [*self._moves[first:], move], [*self._turns[first:], turn]
        gram = np.empty((len(self._turns),) * 2)
        gram[:-1, :-1] = self._gram[first:, first:]
        gram[-1] = gram[:, -1] = [turn.dot(other) for other in self._turns]
        self._gram = gram

    def improve(self, mapped: np.ndarray) -> None:
        """Replace the last point noted by the best mixture of all of them. Collective."""
        if self._last is None or not self._turns:
            return
        sums = np.empty((len(self._turns) + 1, len(self._turns)))
        sums[:-1], sums[-1] = self._gram, [turn.dot(self._last[1]) for turn in self._turns]
        if self._comm.size > 1:
            self._comm.Allreduce(MPI.IN_PLACE, sums)
        norms = np.sqrt(sums.diagonal())
        if not (np.isfinite(sums).all() and norms.all()):
            return
        shares = sums[-1] / norms
        if len(shares) > 1:
            shares = np.linalg.lstsq(sums[:-1] / norms / norms[:, None], shares, rcond=1e-13)[0]
        for share, move in zip((shares / norms).tolist(), self._moves, strict=True):
            mapped -= share * move
