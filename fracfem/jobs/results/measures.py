"""The further columns of series.csv, after the time, the integral and the range of u.

A measure is a class that is made from the case and its `Setup`, and listed in `MEASURES`.
"""

from collections.abc import Callable, Sequence
from typing import Protocol

import numpy as np

from fracfem.cases.building.builder import Setup
from fracfem.cases.case import Case
from fracfem.geometry.probes import Probes


class Measure(Protocol):
    """Something that is recorded at every step. If it has no columns, it costs a step nothing."""

    columns: Sequence[str]

    def share(self, t: float) -> np.ndarray:
        """Return this rank's share of each column. The shares are added up later, in batches."""

    def final(self, row: dict[str, float]) -> dict[str, object]:
        """Return its entries of `final` in the summary, given the last row by column."""


class ProbeValues:
    """Records u at the points of `output.probes`."""

    def __init__(self, case: Case, setup: Setup) -> None:
        points, self._array = case.output.probes, setup.problem.u.x.array
        self.columns: Sequence[str] = [f"probe_{k}" for k in range(1, len(points) + 1)]
        if points:
            self._probes = Probes(setup.problem.u.function_space, points)

    def share(self, t: float) -> np.ndarray:
        return self._probes.local(self._array)

    def final(self, row: dict[str, float]) -> dict[str, object]:
        return {"probes": [row[name] for name in self.columns]}


MEASURES: tuple[Callable[[Case, Setup], Measure], ...] = (ProbeValues,)
