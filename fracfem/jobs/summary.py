"""The summary of a run: its numbers, where its time went, and the lines that tell a user so."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from time import perf_counter

from mpi4py import MPI

from petsc4py import PETSc

from fracfem import __version__
from fracfem.cases.building.builder import Setup
from fracfem.cases.case import Case
from fracfem.errors import command, option, warn
from fracfem.jobs.results.recorder import Results
from fracfem.jobs.results.records import Notes, Summary
from fracfem.jobs.resuming import Start
from fracfem.stepping.control.automatic.spreads import FINEST
from fracfem.stepping.iterator import Run

SHOWN_PROBES = 8


@dataclass
class Account:
    """Keeps the totals since t = 0, which each checkpoint hands on in its notes."""

    case: Case
    setup: Setup
    run: Run
    results: Results
    start: Start
    warnings: list[str]
    output_seconds: float = 0.0
    _final: Summary | None = None

    def __post_init__(self) -> None:
        # What the run assembled as it was made is part of the stepping.
        self._started = perf_counter() - sum(self.run.seconds.values())

    @contextmanager
    def output(self) -> Iterator[None]:
        started = perf_counter()
        with PETSc.Log.Event("fracfem output"):
            yield
        self.output_seconds += perf_counter() - started

    def notes(self) -> Notes:
        """Return the totals so far, which are the same on every rank. Collective."""
        earlier, plotting = self.start.notes, self.results.plot_seconds
        spent = {**self.run.seconds, "output": self.output_seconds - plotting}
        spent["other"] = perf_counter() - self._started - plotting - sum(spent.values())
        before = earlier.get("seconds", {})
        seconds = {part: max(time, 0.0) + before.get(part, 0.0) for part, time in spent.items()}
        counted = earlier.get("iterations", {})  # release 0.1.0 kept no count
        iterations = {
            kind: int(count) + counted.get(kind, 0) for kind, count in self.run.iterations.items()
        }
        return {
            "case": self.start.identity,
            "unit_free": not self.case.legacy,
            "seconds": self.setup.domain.mesh.comm.bcast(seconds),
            "iterations": iterations,
            "history_vectors": max(self.run.history_vectors, earlier.get("history_vectors", 0)),
            "warnings": list(dict.fromkeys([*earlier.get("warnings", ()), *self.warnings])),
        }

    def summary(self, status: str) -> Summary:
        """Return the content of summary.json. The clock stops at the first call. Collective."""
        if self._final is None:
            self._final = self._measure()
        return {"status": status, **self._final}

    def _measure(self) -> Summary:
        run, notes, comm = self.run, self.notes(), self.setup.domain.mesh.comm
        measured = self.results.summary(run.t)
        if self.case.equation.bounds is not None:
            measured["within_bounds"] = self._check_bounds(
                *self.case.equation.bounds, *measured["range"]
            )
        if not math.isfinite(measured.get("error", {}).get("max_all_times", 0)):
            warn("`equation.exact` is not finite at some steps, so `max_all_times` is not known.")
        if self.case.legacy:
            measured["begun_by"] = "0.1.0"
        if self.case.time.steps is None:
            measured["rejected_steps"] = run.rejected
        if run.estimated_error is not None:
            measured["estimated_error"] = run.estimated_error
        return {
            "steps": int(run.index),
            "time": float(run.t),
            "dofs": count_dofs(self.setup),
            "ranks": comm.size,
            "stepping_seconds": sum(notes["seconds"].values()),
            "seconds": notes["seconds"],
            "iterations": notes["iterations"],
            "history_vectors": int(comm.allreduce(notes["history_vectors"], op=MPI.MAX)),
            **measured,
            "warnings": list(dict.fromkeys([*notes["warnings"], *self.warnings])),
            "version": __version__,
            "case": self.start.identity,
        }

    def _check_bounds(self, low: float, high: float, lowest: float, highest: float) -> bool:
        # A solve is only this accurate, so a smaller excess says nothing about the scheme.
        slack = (self.case.solver.tolerance or FINEST) * max(abs(lowest), abs(highest))
        slack += (self.case.time.accuracy or 0.0) * (highest - lowest)
        if low - slack <= lowest and highest <= high + slack:
            return True
        if self.case.space.method == "galerkin":
            cure = 'set space.method = "lumped", and use the scheme l1'
        elif self.case.time.scheme not in ("l1", None):
            cure = "use the scheme l1"
        else:
            cure = "mend the mesh if it was warned of, or else take shorter steps"
        warn(
            f"u left its bounds [{low:g}, {high:g}]: it ranged from {lowest:.9g} to {highest:.9g}. "
            f"If the data and the source respect them, {cure}."
        )
        return False


def count_dofs(setup: Setup) -> int:
    dofmap = setup.problem.u.function_space.dofmap
    return dofmap.index_map.size_global * dofmap.index_map_bs


def opening_line(case: Case, setup: Setup, run: Run) -> str:
    size = setup.domain.mesh.comm.size
    ranks = "1 rank" if size == 1 else f"{size} ranks"
    steps = f"{case.time.steps:,} steps" if case.time.steps else "adaptive steps"
    steps += f" of {setup.scheme.name}"
    if case.time.accuracy is not None:
        steps = f"automatic steps for an accuracy of {case.time.accuracy:g},"
    resumed = f", from step {run.index:,} at t = {run.t:.6g}" if run.index else ""
    return (
        f"{case.name}: {count_dofs(setup):,} unknowns on {ranks}, "
        f"{steps} to t = {case.time.end:g}{resumed}"
    )


def closing_lines(summary: Summary, directory: Path) -> list[str]:
    final, (lowest, highest) = summary["final"], summary["range"]
    verdict = {True: ", within its bounds", False: ", outside its bounds", None: ""}
    probes = ", ".join(f"{value:.7g}" for value in final["probes"][:SHOWN_PROBES])
    rows = {
        "u": f"from {final['min']:.7g} to {final['max']:.7g}, integral {final['integral']:.7g}",
        "probes": f"{probes}, ..." if len(final["probes"]) > SHOWN_PROBES else probes,
        "all steps": f"u from {lowest:.7g} to {highest:.7g}{verdict[summary.get('within_bounds')]}",
    }
    named = [f"{name} = {value:.7g}" for name, value in final.get("measures", {}).items()]
    rows["measures"] = ", ".join(named[:SHOWN_PROBES] + ["..."] * (len(named) > SHOWN_PROBES))
    if error := summary.get("error"):
        l2, nodal, worst = (_figure(error[key]) for key in ("l2", "max", "max_all_times"))
        rows["error"] = f"{l2} in L2, {nodal} at the nodes, {worst} over all times"
        rows["gradient"] = f"error {_figure(error['h1'])} in L2"
    # A run that stops before any time asked for has no estimate yet.
    if "estimated_error" in summary and (
        summary["estimated_error"] or summary["status"] != "stopped"
    ):
        rows["estimate"] = (
            f"error {summary['estimated_error']:.1e} of the spread of u, after "
            f"{summary['steps']:,} steps. That is the error in time alone:\n"
            f"{'':13}{command('study')} with {option('--refine space')} finds that of the mesh."
        )
    rows["results"] = str(directory)
    advice = f" Go on with {option('--resume')}." if summary["status"] == "stopped" else ""
    return [
        f"{summary['status'].capitalize()} at t = {summary['time']:.6g}.{advice}",
        *(f"  {label:10} {text}" for label, text in rows.items() if text),
    ]


def _figure(value: float) -> str:
    return f"{value:.3e}" if math.isfinite(value) else "not finite"
