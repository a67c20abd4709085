"""What is measured at every step. It costs microseconds, and one collective call."""

import math

from mpi4py import MPI

import numpy as np

from fracfem.assembly.norms import NodalError, gradient_norm, integral_weights, l2_norm
from fracfem.cases.building.builder import Setup
from fracfem.cases.case import Case
from fracfem.cases.measures.track import Sample
from fracfem.jobs.results.measures import MEASURES
from fracfem.jobs.results.records import Notes, Summary
from fracfem.parallel import largest

ROWS_AT_ONCE = 1024


class Monitor:
    """Keeps a row for each step, and the extremes of u and of its error over the run."""

    def __init__(self, case: Case, setup: Setup, notes: Notes) -> None:
        self._space, self._array = setup.problem.u.function_space, setup.problem.u.x.array
        self._comm, self._exact = self._space.mesh.comm, setup.exact
        self._owned = self._array[: self._space.dofmap.index_map.size_local]
        self._weights = integral_weights(self._space) if setup.weights is None else setup.weights
        self._error_at = NodalError(self._space, setup.exact) if setup.exact else None
        self._exact_gradient, self._symmetry = setup.exact_gradient, setup.symmetry
        self._errors: list[tuple[float, float]] = []
        self._measures = [make(case, setup) for make in MEASURES]
        self.columns, self._places = ["t", "integral", "min", "max"], []
        for measure in filter(lambda measure: measure.columns, self._measures):
            start = len(self.columns)
            self.columns += measure.columns
            self._places.append((measure, slice(start, len(self.columns))))
        self._rows = np.zeros((ROWS_AT_ONCE, len(self.columns)))
        self._count, self._shared = 0, np.zeros(4) if self._comm.size > 1 else None
        self.low = self.high = math.nan
        self._lowest, self._highest, self._worst = notes.get("extremes", (math.inf, -math.inf, 0.0))

    def measure(self, t: float, results: list[float], urgency: int = 0) -> int:
        """Add a row. The ranks agree on the greatest `urgency` in the same call, and it returns."""
        owned = self._owned
        # Indexing by argmin takes a quarter of the time that min does on a small array.
        low = owned.item(owned.argmin()) if owned.size else math.inf
        high = owned.item(owned.argmax()) if owned.size else -math.inf
        error = self._error_at(self._array, t) if self._error_at and t > 0 else 0.0
        if math.isnan(error):
            error = math.inf  # a maximum may drop a NaN
        if self._shared is not None:
            self._shared[:] = -low, high, error, urgency
            self._comm.Allreduce(MPI.IN_PLACE, self._shared, op=MPI.MAX)
            depth, high, error, agreed = self._shared.tolist()
            low, urgency = -depth, int(agreed)
        row = self._rows[self._count]
        self._count += 1
        row[0], row[1], row[2], row[3] = t, self._weights.dot(self._array), low, high
        for measure, place in self._places:
            row[place] = measure.share(Sample(t, self._array, results))
        self.low, self.high = low, high
        if self._error_at and t > 0:
            self._worst = max(self._worst, error)
            self._errors.append((t, error))
        return urgency

    def row_of(self, sample: Sample) -> np.ndarray:
        """Return the whole row of a sample, which is no step and counts in no range. Collective."""
        owned, row = sample.state[: len(self._owned)], np.zeros(len(self.columns))
        extremes = np.array([-owned.min(initial=np.inf), owned.max(initial=-np.inf)])
        row[1] = self._weights.dot(sample.state)
        for measure, place in self._places:
            row[place] = measure.share(sample)
        self._comm.Allreduce(MPI.IN_PLACE, row)
        self._comm.Allreduce(MPI.IN_PLACE, extremes, op=MPI.MAX)
        row[[0, 2, 3]] = sample.time, -extremes[0], extremes[1]
        return row

    @property
    def full(self) -> bool:
        return self._count == ROWS_AT_ONCE

    def take_rows(self) -> np.ndarray:
        """The rows since the last call, with the ranks' shares added up. Collective."""
        rows, self._count = self._rows[: self._count].copy(), 0
        self._lowest = rows[:, 2].min(initial=self._lowest).item()
        self._highest = rows[:, 3].max(initial=self._highest).item()
        if self._shared is not None:
            if self._comm.rank > 0:
                rows[:, [0, 2, 3]] = 0.0
            self._comm.Allreduce(MPI.IN_PLACE, rows)
        return rows

    def take_errors(self) -> np.ndarray:
        """Return the time and the largest nodal error of each step since the last call."""
        errors, self._errors = self._errors, []
        return np.array(errors)

    def notes(self) -> Notes:
        """What a resumed run needs, as of the last rows taken."""
        return {"extremes": [self._lowest, self._highest, self._worst]}

    def summary(self, t: float, results: list[float]) -> Summary:
        """The entries `final`, `range` and `error`, with u at time t. It ends the rows."""
        self.take_rows()
        self.measure(t, results)
        self.take_errors()
        row = dict(zip(self.columns, self.take_rows()[0].tolist(), strict=True))
        final: dict[str, object] = {
            "l2_norm": l2_norm(self._space, self._array, weight=self._symmetry)
        }
        final |= {name: row[name] for name in ("integral", "min", "max")}
        for measure in self._measures:
            final |= measure.final(row)
        entries: Summary = {"final": final, "range": [self._lowest, self._highest]}
        if self._error_at:
            entries["error"] = {
                "l2": l2_norm(self._space, self._array, self._exact, t, self._symmetry),
                "max": largest(self._comm, self._error_at(self._array, t)),
                "max_all_times": self._worst,
                "h1": gradient_norm(
                    self._space, self._array, self._exact_gradient, t, self._symmetry
                ),
            }
        return entries
