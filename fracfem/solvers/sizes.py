"""The size of a correction, relative to u, and to each field of a mixed u."""

import math

import numpy as np
from dolfinx import fem


class Sizes:
    def __init__(self, V: fem.FunctionSpace) -> None:
        self._comm = V.mesh.comm
        self._fields: list[np.ndarray | slice] = [slice(None)]
        if V.ufl_element().is_mixed:  # a pressure of 1e8 must not hide a concentration of 1e-3
            self._fields = [np.unique(V.sub(i).dofmap.list) for i in range(V.num_sub_spaces)]
        self._floors = [1e-290] * len(self._fields)
        # The largest |u|, and the last correction: relative to that, and as it is.
        self.magnitude = self.overall = self.change = 0.0

    def measure(self, correction: np.ndarray, state: np.ndarray) -> float:
        """The largest ratio over the fields, or infinity if anything is not finite. Collective."""
        table = np.array(
            [[_largest(a[field]) for field in self._fields] for a in (correction, state)]
        )
        if self._comm.size > 1:  # gathered, since MPI's maximum may lose a NaN
            every = np.empty((self._comm.size, *table.shape))
            self._comm.Allgather(table, every)
            table = every.max(axis=0)
        self._changes, magnitudes = table.tolist()
        if not sum(magnitudes) < 1e300:
            return math.inf
        self.magnitude = max(magnitudes)
        self.change = max(self._changes)
        self.overall = self.change / max(self.magnitude, self.change, 1e-290)
        triples = zip(self._changes, magnitudes, self._floors, strict=True)
        return max(change / max(change, magnitude, floor) for change, magnitude, floor in triples)

    def note_rounding(self, tolerance: float) -> None:
        """The last correction was all rounding, and no field can be held to less than that."""
        if len(self._fields) > 1:
            self._floors = [min(10 * c / tolerance, self.magnitude) + 1e-290 for c in self._changes]


def _largest(values: np.ndarray) -> float:
    return float(np.abs(values).max(initial=0.0))
