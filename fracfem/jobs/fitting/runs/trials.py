"""The model of a fit: all its experiments, run at one set of values.

Each trial reads and builds the case anew, so whatever depends on a parameter follows it. That is
cheap: a mesh is kept while its keys stay the same, and numbers do not enter compiled forms.
"""

import gc
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace

from mpi4py import MPI

import numpy as np

from fracfem.cases.building.builder import build
from fracfem.cases.building.meshing import domain_of
from fracfem.cases.case import Case, Curve, Document, Experiment, Fit, Mesh
from fracfem.cases.reading.documents import with_values
from fracfem.errors import FracfemWarning, InputError, RunError
from fracfem.geometry.domain import Domain
from fracfem.jobs.fitting.runs.readings import Reader, Reading
from fracfem.jobs.fitting.runs.same_steps import Steps
from fracfem.jobs.run import read_together
from fracfem.schemes.grids import DEFAULT_ACCURACY
from fracfem.stepping.control.automatic.tolerances import kernel_tolerance
from fracfem.storage.tables.table_rows import Rows

# Python 3.12 starts with some hundred frozen objects. Any more are the user's, and stay frozen.
FROZEN_AT_START = 1000
# A run fails once it has taken so many times the steps of the first, and this many more.
MOST_STEPS, SPARE_STEPS = 30, 2000
# Rough runs have an accuracy so many times coarser, up to this, and take about half the steps.
ROUGHER, ROUGHEST = 100, 1e-2

type Values = dict[str, float]  # of the parameters that vary
type Change = Callable[[Case], Case]


@dataclass(frozen=True, eq=False)
class Trial:
    """The curves at one set of values, each with the model's reading."""

    values: Values
    curves: tuple[Curve, ...]
    readings: tuple[Reading, ...]
    # The steps of each experiment, and the values for which they were chosen.
    steps: tuple[Steps, ...]
    chosen_at: Values
    noise: float  # the relative error that the solver and the history may leave
    warnings: tuple[str, ...] = ()


class Model:
    """Makes trials. `attend` is told the count of runs and the time of each step. Collective."""

    def __init__(self, fit: Fit, comm: MPI.Comm, attend: Callable[[int, float], None]) -> None:
        self._document, self._comm, self._attend = fit.document, comm, attend
        self._rows: dict[str, Rows] = {}
        accuracy = read_together(fit.document, (), self._rows, comm).time.accuracy
        self.can_be_rough = accuracy is not None and accuracy < ROUGHEST / 10
        self._rough = False
        self._domains: dict[Mesh, tuple[Domain, list[str]]] = {}
        self._kept_meshes = len(fit.experiments)
        self._longest = self._allowed = 0
        self.runs = 0
        self.failure = ""  # why the last attempt that failed did so

    @contextmanager
    def roughly(self) -> Iterator[None]:
        """Have the runs of a block take coarser steps, which is enough far from the minimum."""
        self._rough = True
        try:
            yield
        finally:
            self._rough = False

    def read(self, values: Values) -> tuple[Case, Fit]:
        """Return the case at these values, and its table [fit]."""
        tables = {name: table for name, table in self._document.items() if name != "output"}
        case = self._read(with_values(tables, values))
        assert case.fit is not None
        return case, case.fit

    def trial(
        self,
        values: Values,
        like: Trial | None = None,
        *,
        change: Change | None = None,
        drawn: bool = False,
    ) -> Trial:
        """Run all experiments, on the steps of the trial `like` if one is given.

        `change` alters each experiment's case, and `drawn` asks for lines between the data.
        """
        case, fit = self.read(values)
        if like and len(like.steps) != len(fit.experiments):
            like = None  # two curves' parameters were equal by chance
        readings: dict[str, Reading] = {}
        steps = []
        with _collecting_warnings() as texts:
            for index, experiment in enumerate(fit.experiments):
                own = self._case_of(experiment, case, values)
                own = change(own) if change else own
                self.runs += 1
                try:
                    setup = build(own, self._comm, self._domain(own.mesh, texts))
                    reader = Reader(setup, experiment, drawn=drawn)
                    given = like.steps[index] if like else None
                    steps.append(reader.march(given, self._after_step))
                    readings |= {curve.key: reader.reading(curve) for curve in experiment.curves}
                    del setup, reader
                finally:
                    gc.collect()  # a run is a web of cycles round large arrays
        self._allowed = self._allowed or MOST_STEPS * self._longest + SPARE_STEPS
        # Every rank must take the same decisions, so all get the same bits.
        found = self._comm.bcast(tuple(readings[curve.key] for curve in fit.curves))
        for curve, reading in zip(fit.curves, found, strict=True):
            for index in np.flatnonzero(~np.isfinite(reading.values))[:1]:
                raise RunError(
                    f"`{curve.key}.model` is {reading.values[index]} at t = "
                    f"{curve.times[index]:.6g}. Guard it with where(test, value, 0), or leave out "
                    "that datum."
                )
        chosen_at = like.chosen_at if like else values
        return Trial(values, fit.curves, found, tuple(steps), chosen_at, _noise(own), tuple(texts))

    def attempt(
        self,
        values: Values,
        like: Trial | None = None,
        *,
        change: Change | None = None,
        drawn: bool = False,
    ) -> Trial | None:
        """Return a trial, or None if these values are refused or a run fails."""
        try:
            return self.trial(values, like, change=change, drawn=drawn)
        except (InputError, RunError, ArithmeticError) as error:
            self.failure = str(error)
        self._attend(self.runs, 0.0)  # the cause may be a signal that reached the compiler
        return None

    def _read(self, document: Document) -> Case:
        return read_together(document, (), dict(self._rows), self._comm)

    def _case_of(self, experiment: Experiment, case: Case, values: Values) -> Case:
        """Return the case of one experiment, which asks for the times of its data alone."""
        times = np.unique(np.concatenate([curve.times for curve in experiment.curves])).tolist()
        tables = with_values(self._document, values | experiment.parameters)
        time = tables.get("time", {})
        end = max(times[-1], case.time.end) if "end" in time or not times[-1] else times[-1]
        tables = {name: table for name, table in tables.items() if name not in ("fit", "measures")}
        own = self._read(tables | {"time": time | {"end": end}, "output": {"frames": 0}})
        own = _with_digits(_roughened(own) if self._rough else own)
        return replace(own, output=replace(own.output, samples=tuple(times)))

    def _domain(self, mesh: Mesh, texts: list[str]) -> Domain:
        """Return a mesh that was made lately, or else make it. Its warnings join `texts`."""
        if mesh not in self._domains:
            for oldest in list(self._domains)[: -self._kept_meshes]:
                del self._domains[oldest]
            with _collecting_warnings() as own:
                self._domains[mesh] = domain_of(mesh, self._comm), own
        domain, own = self._domains[mesh] = self._domains.pop(mesh)
        texts += own
        return domain

    def _after_step(self, index: int, t: float) -> None:
        self._longest = max(self._longest, index)
        self._attend(self.runs, t)
        if index > self._allowed > 0:
            raise RunError(f"The run was given up at t = {t:.6g}, after {index:,} steps.")


def _roughened(case: Case) -> Case:
    assert case.time.accuracy is not None
    accuracy = min(ROUGHER * case.time.accuracy, ROUGHEST)
    return replace(case, time=replace(case.time, accuracy=accuracy))


def _with_digits(case: Case) -> Case:
    """Keep the tolerances from following a coarse accuracy, which leaves too few digits."""
    time, tolerance = case.time, kernel_tolerance(DEFAULT_ACCURACY)
    if (time.accuracy or 0) <= DEFAULT_ACCURACY:
        return case
    if time.history != "direct":
        time = replace(time, history_tolerance=time.history_tolerance or tolerance)
    solver = replace(case.solver, tolerance=case.solver.tolerance or tolerance)
    return replace(case, time=time, solver=solver)


def _noise(case: Case) -> float:
    accuracy = case.time.accuracy
    following = kernel_tolerance(min(accuracy, DEFAULT_ACCURACY)) if accuracy else 0.0
    return max(case.solver.tolerance or following, case.time.history_tolerance or following)


@contextmanager
def quick_collections() -> Iterator[None]:
    """Have the garbage collector pass over all that exists already, such as the modules."""
    ours = gc.get_freeze_count() < FROZEN_AT_START
    if ours:
        gc.collect()  # or the mesh of each earlier fit would stay, with its MPI communicators
        gc.freeze()
    try:
        yield
    finally:
        if ours:
            gc.unfreeze()


@contextmanager
def _collecting_warnings() -> Iterator[list[str]]:
    """List fracfem's warnings and show none, since most trials are only passed through."""
    texts: list[str] = []

    def note(message: Warning | str, category: type[Warning], *details: object) -> None:
        if issubclass(category, FracfemWarning) and str(message) not in texts:
            texts.append(str(message))

    with warnings.catch_warnings(action="always"):
        warnings.showwarning = note  # type: ignore[assignment]
        yield texts
