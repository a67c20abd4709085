"""The further columns of series.csv, after the time, the integral and the range of u.

A measure is a class that is made from the case and its `Setup`, and listed in `MEASURES`.
"""

from collections.abc import Callable, Sequence
from typing import Protocol

import numpy as np

from fracfem.cases.building.builder import Setup
from fracfem.cases.case import Case
from fracfem.cases.measures.track import Sample
from fracfem.geometry.probes import Probes


class Measure(Protocol):
    """Something that is recorded at every step. If it has no columns, it costs a step nothing."""

    columns: Sequence[str]

    def share(self, sample: Sample) -> np.ndarray | Sequence[float]:
        """Return this rank's share of each column. The shares are added up later, in batches."""

    def final(self, row: dict[str, float]) -> dict[str, object]:
        """Return its entries of `final` in the summary, given the last row by column."""


class ProbeValues:
    """Records u at the points of `output.probes`."""

    def __init__(self, case: Case, setup: Setup) -> None:
        points = case.output.probes
        self.columns: Sequence[str] = [f"probe_{k}" for k in range(1, len(points) + 1)]
        if points:
            self._probes = Probes(setup.problem.u.function_space, points)

    def share(self, sample: Sample) -> np.ndarray:
        return self._probes.local(sample.state)

    def final(self, row: dict[str, float]) -> dict[str, object]:
        return {"probes": [row[name] for name in self.columns]}


class NamedMeasures:
    """Records the measures of `[measures]`, which the run's `Track` has evaluated."""

    def __init__(self, case: Case, setup: Setup) -> None:
        self.columns: Sequence[str] = list(case.measures.named)
        self._first = setup.domain.mesh.comm.rank == 0

    def share(self, sample: Sample) -> Sequence[float]:
        return sample.results if self._first else [0.0] * len(self.columns)

    def final(self, row: dict[str, float]) -> dict[str, object]:
        return {"measures": {name: row[name] for name in self.columns}} if self.columns else {}


MEASURES: tuple[Callable[[Case, Setup], Measure], ...] = (ProbeValues, NamedMeasures)
