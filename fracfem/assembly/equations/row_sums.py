"""Weighted sums of the rows of a step's residual, such as the reaction of a held face."""

import numpy as np

from fracfem.assembly.equations.fields import AffineField
from fracfem.assembly.equations.system import System


class RowSums:
    """Gives this rank's share of weights @ residual, where few of the weights are not 0.

    The stored matrices of a linear system are reduced to their few columns once. Any other system
    has its whole residual evaluated, which overwrites u.
    """

    def __init__(self, system: System, weights: np.ndarray) -> None:
        self._system = system
        self._rows = np.flatnonzero(weights.any(axis=0))
        self._weights = weights[:, self._rows]
        self._columns, self._reduced = self._rows, self._weights  # until the first call
        self._revision = -1
        self.overwrites = not (system.linear and not system.tangents) or system.approximate

    def __call__(self, increment: np.ndarray) -> np.ndarray:
        """Return the sums for the step that is posed. Collective."""
        system = self._system
        if self.overwrites:
            kept = system.assembled.copy()  # the solver's next guess reads it
            residual = system.residual(increment)
            system.assembled[:] = kept
            return self.of(residual)
        if self._revision != system.revision:
            self._reduce()
        columns, values = self._columns, []
        change = increment[columns]
        for part in system.products:
            field = part.field
            assert isinstance(field, AffineField)
            slope = field.slope[columns] if isinstance(field.slope, np.ndarray) else field.slope
            own = slope * change
            if field.offset is not None:
                own += field.offset[columns]
            values.append(own if part.value == 1 else part.value * own)
        total = self._reduced.dot(np.concatenate(values))
        return total if system.data is None else total + self.of(system.data)

    def of(self, rows: np.ndarray) -> np.ndarray:
        """Return the sums of these rows."""
        return self._weights @ rows[self._rows]

    def _reduce(self) -> None:
        """Sum the rows of each stored matrix, and put the columns that are left side by side."""
        sums = [self._weights @ part.operator.csr[self._rows] for part in self._system.products]
        self._columns = np.flatnonzero(np.vstack(sums).any(axis=0))
        self._reduced = np.hstack([matrix[:, self._columns] for matrix in sums])
        self._revision = self._system.revision
