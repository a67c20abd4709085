"""One run of one experiment, read where its curves have their data."""

from collections.abc import Callable, Iterable
from contextlib import suppress
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from fracfem.cases.building.builder import Setup
from fracfem.cases.building.ties import settled
from fracfem.cases.case import Curve, Experiment
from fracfem.cases.measures.instruments import Instruments
from fracfem.cases.measures.track import Sample, Track
from fracfem.errors import InputError
from fracfem.geometry.probes import Probes
from fracfem.jobs.fitting.runs.same_steps import Steps, steps_of
from fracfem.plots.fit_plot import Line, along_line

EVEN_POINTS, EARLY_POINTS = 160, 40  # of a line that is drawn
GAP = 0.2  # a line is drawn from t = 0 if its data begin within this share of their last time


class Reading(NamedTuple):
    """The model of a curve at its data, and perhaps between them, for a plot."""

    values: np.ndarray
    line: Line | None


class Reader:
    """Marches an experiment, and reads its curves. With `drawn`, also between their data."""

    def __init__(self, setup: Setup, experiment: Experiment, *, drawn: bool) -> None:
        self._setup, self._experiment = setup, experiment
        measures = experiment.measures
        self._instruments = Instruments(measures, setup) if measures.named else None
        self._profiles = {
            curve.key: _Profile(curve, setup, drawn=drawn)
            for curve in experiment.curves
            if curve.points is not None
        }
        in_time = [curve.times for curve in experiment.curves if curve.points is None]
        self._between = _between(np.concatenate(in_time)) if drawn and in_time else np.empty(0)
        self._results: dict[float, list[float]] = {}

    def march(self, steps: Steps | None, attend: Callable[[int, float], None]) -> Steps:
        """Take the case's own steps or the given ones, and tell `attend` of each. Collective."""
        setup, curves = self._setup, self._experiment.curves
        u, comm = setup.problem.u.x.array, setup.domain.mesh.comm
        wanted = np.concatenate([self._between, *(curve.times for curve in curves)])
        with setup.march(steps.grid_for(setup) if steps else None) as run:
            track, times = Track(setup, self._instruments, run, wanted.tolist()), [0.0]
            start = u.copy()
            u[:] = start if setup.reported is None else setup.reported
            self._take(track.advance())
            u[:] = start
            for step in run:
                self._take(track.advance())
                times.append(step.t)
                if setup.watch is not None:
                    ends = np.array([-u.min(initial=np.inf), u.max(initial=-np.inf)])
                    comm.Allreduce(MPI.IN_PLACE, ends, MPI.MAX)
                    setup.watch(-ends[0], ends[1], step)
                attend(step.index, step.t)
            return steps or steps_of(setup, run, times)

    def reading(self, curve: Curve) -> Reading:
        """Return what the march found for one of its curves."""
        if curve.points is not None:
            return self._profiles[curve.key].reading
        column = list(self._experiment.measures.named).index(curve.key)

        def at(times: np.ndarray) -> np.ndarray:
            return np.array([self._results[time][column] for time in times.tolist()])

        if not len(self._between):
            return Reading(at(curve.times), None)
        shown = (self._between >= _first_drawn(curve.times)) & (self._between < curve.times.max())
        clock = np.concatenate([self._between[shown] + curve.shift, curve.clock])
        values = at(np.concatenate([self._between[shown], curve.times]))
        order = clock.argsort()
        return Reading(at(curve.times), Line(clock[order], values[order]))

    def _take(self, samples: Iterable[Sample]) -> None:
        for sample in samples:
            self._results[sample.time] = sample.results
            for profile in self._profiles.values():
                if profile.time == sample.time:
                    profile.take(sample.state)


class _Profile:
    """Evaluates the model of a profile at its points, and at others between them if drawn."""

    reading: Reading

    def __init__(self, curve: Curve, setup: Setup, *, drawn: bool) -> None:
        assert curve.points is not None
        V, mesh, points = setup.setting.method.V, setup.domain.mesh, curve.points
        self.time, self._comm, self._count = float(curve.times[0]), mesh.comm, len(points)
        self._tree = settled(curve.model.tree, setup.setting.case, mesh)
        if points.shape[1] < mesh.geometry.dim or points[:, mesh.geometry.dim :].any():
            raise InputError(
                f"`{curve.key}` is a profile, so `data.{curve.data}` needs a column for each of "
                f"the mesh's {mesh.geometry.dim} axes and then the value. It has "
                f"{points.shape[1] + 1} `columns`."
            )
        try:
            self._probes = Probes(V, points, "datum at")
        except InputError as error:
            raise InputError(f"In `{curve.key}`: {error}") from None
        self._axis = along_line(points) if drawn else None
        if self._axis is not None:
            first, last = points[points[:, self._axis].argsort()[[0, -1]]]
            with suppress(InputError):  # the line may cross a hole
                more = np.vstack([points, np.linspace(first, last, EVEN_POINTS)])
                self._probes, points = Probes(V, more), more
        self._x = np.pad(points.T, [(0, 3 - points.shape[1]), (0, 0)])

    def take(self, state: np.ndarray) -> None:
        u = self._comm.allreduce(self._probes.local(state))
        values, line = self._tree.at(self._x, self.time, u), None
        if self._axis is not None:
            order = self._x[self._axis].argsort()
            line = Line(self._x[self._axis, order], values[order])
        self.reading = Reading(values[: self._count], line)


def _first_drawn(times: np.ndarray) -> float:
    return 0.0 if times.min() < GAP * times.max() else float(times.min())


def _between(times: np.ndarray) -> np.ndarray:
    """Return times at which a line through these looks smooth, on a logarithmic axis too."""
    if not times.any():
        return np.empty(0)
    even = np.linspace(_first_drawn(times), times.max(), EVEN_POINTS)
    early = np.geomspace(min(times[times > 0].min(), even[1] / 4), times.max(), EARLY_POINTS)
    return np.union1d(even, early).clip(max=times.max())
