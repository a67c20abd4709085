"""The plots of a run."""

from collections.abc import Sequence
from pathlib import Path
from time import perf_counter

import numpy as np
from dolfinx import fem

from fracfem.cases.case import Case
from fracfem.jobs.results.step_table import Series
from fracfem.parallel import together
from fracfem.plots.png_files import (
    Snapshots,
    plot_errors,
    plot_field,
    plot_measures,
    plot_series,
    plot_steps,
)

PANELS = ".snapshots.npz"  # the snapshots so far, kept beside a checkpoint
PLOTS = ("field.png", "snapshots.png", "probes.png", "range.png", "steps.png")
ERROR_PLOT, MEASURE_PLOT = "errors.png", "measures.png"
EVERY_PLOT = (*PLOTS, MEASURE_PLOT, ERROR_PLOT)


class Pictures:
    """Keeps snapshots during a run, and draws its plots at the end."""

    def __init__(self, directory: Path, u: fem.Function, resumed_at: float | None) -> None:
        started = perf_counter()
        self._directory, self._u = directory, u
        self._snapshots = Snapshots(u.function_space)
        self.unsaved: dict[float, np.ndarray] = {}  # u at the snapshots since the last `save`
        if resumed_at is not None:
            self._snapshots.load(directory / PANELS, resumed_at)
        self.seconds = perf_counter() - started  # on snapshots, which are no part of the stepping

    def add(self, array: np.ndarray, t: float) -> None:
        started = perf_counter()
        self._snapshots.add(array, t)
        self.unsaved[t] = array.copy()
        self.seconds += perf_counter() - started

    def save(self) -> None:
        self._snapshots.save(self._directory / PANELS)
        self.unsaved.clear()

    def draw(
        self, t: float, case: Case, series: Series | None, errors: Series | None, frames: int
    ) -> None:
        """Draw all the plots, with u at time t and so many frames saved. Collective."""
        field, snapshots, probes, extremes, steps = (self._directory / name for name in PLOTS)
        space = self._u.function_space
        plot_field(field, space, self._u.x.array, title=f"u at t = {t:.6g}")
        if frames > 1:
            self._snapshots.plot(snapshots)
        with together(space.mesh.comm):
            if series is not None and t > 0:
                columns = series.read()
                times = columns["t"]
                if points := case.output.probes:
                    chosen = {_label(n, p): columns[f"probe_{n}"] for n, p in enumerate(points, 1)}
                    plot_series(probes, times, chosen)
                else:
                    plot_series(extremes, times, {"max": columns["max"], "min": columns["min"]})
                if named := {name: columns[name] for name in case.measures.named}:
                    plot_measures(self._directory / MEASURE_PLOT, times, named)
                if case.time.steps is None:
                    plot_steps(steps, times)
            if errors is not None and t > 0:
                plot_errors(self._directory / ERROR_PLOT, *errors.read().values())


def _label(number: int, point: Sequence[float]) -> str:
    return f"{number}: at ({', '.join(f'{x:g}' for x in point)})"
