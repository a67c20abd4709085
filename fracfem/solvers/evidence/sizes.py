"""How large each subfield of the unknown is, which gives a tolerance its meaning."""

import numpy as np

from fracfem.assembly.subfields import Subfields


class Sizes:
    """Follows the values of each subfield through a run. Its methods are collective.

    `magnitudes` are the largest absolute values in the state that was measured last, and `spreads`
    the highest value over the run less the lowest. `scales` are the less of the two, as for
    300 K ± 0.01 K.
    """

    def __init__(self, subfields: Subfields) -> None:
        self._subfields = subfields
        # The highest value, and minus the lowest: of the steps so far, and of the last iterate.
        self._past = np.full((2, subfields.count), -np.inf)
        self._present = np.zeros((2, subfields.count))
        self.magnitudes, self.spreads, self.scales = np.zeros((3, subfields.count))
        self._started = False

    def start(self, state: np.ndarray) -> None:
        """Take in the state that the first step starts from."""
        if not self._started:
            self.measure(state)
            self.keep()
            self._started = True

    def measure(self, state: np.ndarray) -> None:
        """Find the highest and the lowest value of each subfield in an iterate."""
        self._present = self._subfields.extremes(state)
        reached = np.maximum(self._past, self._present)
        self.magnitudes = np.maximum(self._present[0], self._present[1])
        self.spreads = reached[0] + reached[1]
        self.scales = np.minimum(self.magnitudes, self.spreads)

    def keep(self) -> None:
        """Count the state that was measured last among those of the run, as it is accepted."""
        self._past = np.maximum(self._past, self._present)

    @property
    def past_spreads(self) -> np.ndarray:
        """The spreads of the accepted steps alone."""
        return self._past.sum(axis=0)

    @property
    def peaks(self) -> np.ndarray:
        """The largest absolute values over the run."""
        return np.maximum(self._past, self._present).max(axis=0)

    @property
    def has_been_zero(self) -> np.ndarray:
        """Whether each subfield was 0 throughout the steps so far."""
        return self._past.max(axis=0) <= 0
