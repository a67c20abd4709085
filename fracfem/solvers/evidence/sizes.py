"""How large each subfield of the unknown is, which gives a tolerance its meaning."""

import numpy as np

from fracfem.assembly.subfields import Subfields


class Sizes:
    """Follows the values of each subfield through a run. Its methods are collective."""

    def __init__(self, subfields: Subfields) -> None:
        self._subfields = subfields
        # The highest value, and minus the lowest: of the steps so far, and of the last iterate.
        self._past = np.full((2, subfields.count), -np.inf)
        self._present = np.zeros((2, subfields.count))
        self._started = False

    def start(self, state: np.ndarray) -> None:
        """Take in the state that the first step starts from."""
        if not self._started:
            self.measure(state)
            self.keep()
            self._started = True

    def measure(self, state: np.ndarray) -> None:
        """Find the highest and the lowest value of each subfield in an iterate."""
        self._present = self._subfields.highest(state, -state)

    def keep(self) -> None:
        """Count the state that was measured last among those of the run, as it is accepted."""
        self._past = np.maximum(self._past, self._present)

    @property
    def magnitudes(self) -> np.ndarray:
        """The largest absolute value of each subfield in the state that was measured last."""
        return self._present.max(axis=0)

    @property
    def scales(self) -> np.ndarray:
        """The magnitudes, or the spreads over the run if less, as for 300 K ± 0.01 K."""
        return np.minimum(self.magnitudes, self.spreads)

    @property
    def spreads(self) -> np.ndarray:
        """The highest value of each subfield over the run, less its lowest."""
        return np.maximum(self._past, self._present).sum(axis=0)

    @property
    def past_spreads(self) -> np.ndarray:
        """The same for the accepted steps alone."""
        return self._past.sum(axis=0)

    @property
    def peaks(self) -> np.ndarray:
        """The largest absolute values over the run."""
        return np.maximum(self._past, self._present).max(axis=0)

    @property
    def has_been_zero(self) -> np.ndarray:
        """Whether each subfield was 0 throughout the steps so far."""
        return self._past.max(axis=0) <= 0
