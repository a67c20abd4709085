"""The files that a fit writes. Rank 0 writes them, and all calls are collective."""

import json
from time import perf_counter

from mpi4py import MPI

import numpy as np

from fracfem import __version__
from fracfem.cases.case import Case, Curve
from fracfem.cases.reading.documents import text_of, with_values
from fracfem.expressions.tree import AXES
from fracfem.jobs.fitting.findings import Findings
from fracfem.jobs.fitting.fit_display import with_error
from fracfem.jobs.fitting.runs.residuals import by_curve
from fracfem.jobs.fitting.runs.trials import Trial
from fracfem.jobs.results.folder import Folder, as_json, writing
from fracfem.jobs.results.records import Summary
from fracfem.parallel import on_root
from fracfem.plots.fit_plot import Comparison, Prediction, plot_fit

RESULT, TABLE, PLOT, FITTED = "fit.json", "fit.csv", "fit.png", "fitted.toml"


class FitFiles:
    """Takes the folder's lock, and refuses it if someone else's file is in the way."""

    def __init__(self, folder: Folder, case: Case, comm: MPI.Comm, warnings: list[str]) -> None:
        self._folder, self._case, self._comm, self._warnings = folder, case, comm, warnings
        self._names = [RESULT, TABLE, FITTED] + [PLOT] * case.output.plots
        self._started = perf_counter()
        on_root(comm, folder.lock)
        on_root(comm, lambda: folder.check(self._names))

    def keep(self, findings: Findings) -> None:
        """Write the best values so far, which then outlast even a job that is killed."""
        with writing(self._folder):
            on_root(self._comm, lambda: self._write(findings, {"status": "stopped"}))

    def conclude(self, findings: Findings, status: str, failure: Exception | None) -> Summary:
        """Write all the files, and return the content of fit.json."""
        heading = {"status": status} | ({"failure": str(failure)} if failure else {})
        with writing(self._folder):
            summary = on_root(self._comm, lambda: self._write(findings, heading))
            if self._case.output.plots:
                on_root(self._comm, lambda: self._draw(findings, summary))
            on_root(self._comm, self._folder.release_unused)
        return summary

    def _write(self, findings: Findings, heading: Summary) -> Summary:
        folder = self._folder
        folder.claim(self._names)
        folder.lock()
        folder.confirm_lock()
        folder.remove([PLOT] if findings.trial else [PLOT, TABLE])
        folder.write(FITTED, self._fitted(findings))
        if findings.trial:
            folder.write(TABLE, _table(findings.trial))
        seconds = perf_counter() - self._started
        rest = {"seconds": seconds, "warnings": list(self._warnings), "version": __version__}
        text = as_json(heading | findings.summary() | rest)
        folder.write(RESULT, text)
        return json.loads(text)

    def _fitted(self, findings: Findings) -> str:
        tables = with_values(findings.fit.document, findings.values)
        # A shift may have carried the data past a given end, or the end before a saved field.
        output, time = self._case.output, tables.get("time", {})
        asked = [
            *(output.times or ()),
            *(output.samples if isinstance(output.samples, tuple) else ()),
        ]
        curves = findings.trial.curves if findings.trial else findings.fit.curves
        last, latest = float(max(curve.times.max() for curve in curves)), max(asked, default=0.0)
        if (self._case.time.end < last) if "end" in time else (last < latest):
            tables["time"] = time | {"end": max(last, latest)}
        return f"# The case at the best values that `fracfem fit` found.\n\n{text_of(tables)}"

    def _draw(self, findings: Findings, summary: Summary) -> None:
        if (trial := findings.trial) is None:
            return
        label, order = "fit", findings.order
        if order:
            entry, symbol = summary["parameters"][order], "α" if order == "alpha" else order
            label = f"fit, {symbol} = {with_error(entry['value'], entry['stderr'])}"
        models = [_predictions(trial, label)]
        if findings.classical:
            models.append(_predictions(findings.classical.trial, f"classical, {symbol} = 1"))
        panels = [_panel(curve, own) for curve, *own in zip(trial.curves, *models, strict=True)]
        plot_fit(self._folder.path / PLOT, panels)


def _table(trial: Trial) -> str:
    """Return the text of fit.csv. Curves go by their number, since two may share a table."""
    axes = max(0 if curve.points is None else curve.points.shape[1] for curve in trial.curves)
    lines = [",".join(["curve", "t", "datum", "model", "residual", *AXES[:axes]])]
    parts = zip(trial.curves, trial.readings, by_curve(trial), strict=True)
    for number, (curve, reading, residuals) in enumerate(parts, 1):
        places = np.full((len(residuals), axes), np.nan)
        if curve.points is not None:
            places[:, : curve.points.shape[1]] = curve.points
        rows = np.column_stack([curve.clock, curve.values, reading.values, residuals, places])
        lines += [",".join(map(repr, [number, *row])) for row in rows.tolist()]
    return "\n".join(lines) + "\n"


def _predictions(trial: Trial, label: str) -> list[Prediction]:
    pairs = zip(trial.readings, by_curve(trial), strict=True)
    return [Prediction(label, reading.values, reading.line, part) for reading, part in pairs]


def _panel(curve: Curve, predictions: list[Prediction]) -> Comparison:
    profile = curve.points is not None
    residual = "ln(model/datum)" if curve.logarithmic else "model − datum"
    return Comparison(
        name=f"{curve.data}, t = {curve.clock[0]:.6g}" if profile else curve.data,
        quantity=str(curve.model.text),
        residual=residual if (curve.sigmas == 1).all() else "residual / σ",
        places=curve.clock if curve.points is None else curve.points,
        data=curve.values,
        logarithmic=curve.logarithmic,
        predictions=predictions,
    )
