"""Running a case file from start to finish, or from one checkpoint to the next."""

import os
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from time import perf_counter

from mpi4py import MPI

from petsc4py import PETSc

from fracfem.cases.building.builder import build
from fracfem.cases.case import Case
from fracfem.cases.reading.data_tables import warn_of_rows_left_out
from fracfem.cases.reading.reader import CaseSource, read_case
from fracfem.errors import InputError, RunError, option
from fracfem.jobs.interrupts import Interrupts, holding_signals
from fracfem.jobs.notebook import is_quiet, show_plots
from fracfem.jobs.notices import noting_warnings
from fracfem.jobs.progress import Progress, say
from fracfem.jobs.results.folder import Folder
from fracfem.jobs.results.recorder import NAMES, NOTHING, SAVE, STOP, Results
from fracfem.jobs.results.records import Summary, is_legacy
from fracfem.jobs.results.run_plots import EVERY_PLOT
from fracfem.jobs.resuming import INTERPOLATE, find_start
from fracfem.jobs.summary import Account, closing_lines, opening_line
from fracfem.parallel import on_root, together
from fracfem.stack import check_stack
from fracfem.stepping.inspection.hidden_data import warn_of_hidden_data
from fracfem.storage.tables.table_rows import Rows
from fracfem.threads import single_thread

type PathLike = str | os.PathLike[str]

PROGRESS_SECONDS = 0.1


@single_thread()
def run_case(
    case: CaseSource,
    *,
    overrides: Sequence[str] = (),
    output: PathLike | None = None,
    quiet: bool | None = None,
    stop_after: int | None = None,
    resume: bool = False,
    overwrite: bool = False,
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> Summary:
    """Solve a case and write its results, as the command ``fracfem run`` does.

    Parameters
    ----------
    case : str, path or mapping
        A case file, or a dictionary of its tables. Paths in a dictionary are relative to the
        working directory.
    overrides : sequence of str, optional
        Keys to change, such as ``"time.steps=256"``. An empty value removes a key.
    output : str or path, optional
        The folder for the results. By default ``output.directory``, or ``results/<case name>``.
    quiet : bool, optional
        Whether to show nothing but warnings. That is the default, except in a notebook, where
        the plots appear in the cell too.
    stop_after : int, optional
        Take only so many more steps, then write a checkpoint.
    resume : bool, default False
        Go on from the last checkpoint, if there is one. A finished run is left as it is.
    overwrite : bool, default False
        Replace an unfinished run.
    comm : mpi4py.MPI.Comm, default MPI.COMM_WORLD
        The ranks that share the work. All of them must make the call.

    Returns
    -------
    dict
        The content of ``summary.json``. ``status`` is ``"finished"`` or ``"stopped"``, and
        ``final`` has the norm, integral, extremes, probes and measures at the time reached.

    Raises
    ------
    InputError
        If the case cannot be run as it stands, or the folder holds an unfinished run. Earlier
        results are untouched.
    RunError
        If a step fails or the disk fills. What was computed is written first.

    Warns
    -----
    FracfemWarning
        If the result may be less accurate than expected. The summary lists the texts.

    Notes
    -----
    Ctrl-C, SIGTERM and SIGUSR1 take effect after a checkpoint has been written.

    Examples
    --------
    A closed rod that is fed at the rate 1 holds the amount tᵅ/Γ(1 + α), which is 1.128 here.

    >>> import fracfem
    >>> case = {
    ...     "mesh": {"shape": "interval", "cells": 4},
    ...     "equation": {"alpha": 0.5, "source": 1},
    ...     "time": {"end": 1, "steps": 64},
    ...     "output": {"plots": False},
    ... }
    >>> round(fracfem.run_case(case)["final"]["integral"], 2)
    1.13
    """
    if resume and overwrite:
        raise InputError(
            f"{option('--resume')} goes on with an unfinished run and {option('--overwrite')} "
            "replaces it. Give only one."
        )
    if stop_after is not None and stop_after < 0:
        raise InputError(
            f"{option('--stop-after')} takes a number of steps, 0 or more, not {stop_after}."
        )
    shown = not is_quiet(quiet) and comm.rank == 0
    with ExitStack() as stack:
        interrupts = stack.enter_context(holding_signals())
        warnings = stack.enter_context(noting_warnings(speaks=comm.rank == 0))
        posed, folder = open_case(case, overrides, output, comm)
        stack.callback(folder.unlock)
        on_root(comm, folder.lock)
        on_root(comm, lambda: folder.check(NAMES))
        start = find_start(comm, folder, posed, resume=resume, overwrite=overwrite)
        if start.finished:
            if shown:
                say(f"The run in {folder.path} has finished already.")
                show_plots(folder, EVERY_PLOT)
            return start.finished

        posed = replace(posed, legacy=is_legacy(start.notes))
        if start.identity["space.projection"] == INTERPOLATE:
            posed = replace(posed, space=replace(posed.space, projection="interpolate"))
        setup = build(posed, comm)
        results = stack.enter_context(closing(Results(folder, posed, setup, start.notes)))
        if start.checkpoint is not None and "summary" in start.notes:
            summary = results.redraw(start.checkpoint)
        else:
            run = stack.enter_context(setup.march(resume=start.checkpoint))
            if posed.time.steps is not None and not run.index:
                warn_of_hidden_data(run)
            results.follow(run)
            account = Account(posed, setup, run, results, start, warnings)
            if shown:
                say(opening_line(posed, setup, run))
            progress = Progress(posed.time.end, posed.time.steps, shown=shown)
            summary = _Job(account, interrupts, progress).complete(stop_after)
        if shown:
            say("\n".join(closing_lines(summary, folder.path)))
            show_plots(folder, EVERY_PLOT)
    return summary


def open_case(
    source: CaseSource, overrides: Sequence[str], output: PathLike | None, comm: MPI.Comm
) -> tuple[Case, Folder]:
    """Read a case, and find the folder for its results. Collective."""
    check_stack()
    if isinstance(overrides, str):
        overrides = [overrides]
    case = read_together(source, overrides, {}, comm)
    warn_of_rows_left_out(case.data)
    if output is not None and not os.fspath(output):
        raise InputError(f"{option('--output')} is empty. Give a folder, or '.' for this one.")
    return case, Folder(Path(output or case.output.directory).expanduser())


def read_together(
    source: CaseSource, overrides: Sequence[str], rows: dict[str, Rows], comm: MPI.Comm
) -> Case:
    """Read a case on every rank. Only rank 0 opens the tables of data that `rows` lacks."""
    known = set(rows)
    with together(comm):
        first = read_case(source, overrides, rows) if comm.rank == 0 else None
    if comm.size > 1:
        rows |= comm.bcast({key: table for key, table in rows.items() if key not in known})
    with together(comm):
        return first or read_case(source, overrides, rows)


class _Job:
    """Takes the steps of one process's stretch of a run, and has their results written."""

    def __init__(self, account: Account, interrupts: Interrupts, progress: Progress) -> None:
        self._setup, self._run, self._results = account.setup, account.run, account.results
        self._account, self._interrupts, self._progress = account, interrupts, progress
        self._whole = False  # whether the results stand exactly where the run does

    def complete(self, stop_after: int | None) -> Summary:
        """Step to the end, or until the run is stopped, and return the summary."""
        run, results, account = self._run, self._results, self._account
        with account.output(), self._as_reported():
            results.begin(run.t)
        try:
            try:
                self._step(None if stop_after is None else run.index + stop_after)
            finally:
                self._progress.close(run.index, run.t)
            with account.output():
                if run.finished:
                    results.flush(run.t)
                else:
                    self._whole = False  # a checkpoint that fails is not tried twice
                    results.checkpoint(run, account.notes())
            with self._as_reported():
                summary = account.summary("finished" if run.finished else "stopped")
                # After a signal there may be only seconds left. A finished run has no later chance.
                signalled = self._setup.domain.mesh.comm.allreduce(self._interrupts.received)
                if run.finished or not signalled:
                    self._draw(summary)
            results.conclude(summary)
        except (RunError, InputError) as error:
            self._keep_what_was_computed(error)
            raise
        return summary

    @contextmanager
    def _as_reported(self) -> Iterator[None]:
        """Before the first step, let u hold the state to report in place of its projection."""
        array, reported = self._setup.problem.u.x.array, self._setup.reported
        if reported is None or self._run.index:
            yield
            return
        start, array[:] = array.copy(), reported
        try:
            yield
        finally:
            array[:] = start

    def _draw(self, summary: Summary) -> None:
        """Draw the plots. If that is all that fails, a resumed run takes no step again."""
        try:
            self._results.draw(self._run.t)
        except RunError:
            if self._run.finished:
                notes = self._account.notes() | {"summary": summary}
                self._whole = not self._results.keep_for_plots(notes)
            raise

    def _step(self, last: int | None) -> None:
        run, results, account = self._run, self._results, self._account
        interrupts, monitor, watch = self._interrupts, results.monitor, self._setup.watch
        event, show_at = PETSc.Log.Event("fracfem output"), 0.0
        due = NOTHING
        if not account.start.notes:
            with account.output(), self._as_reported():
                due = results.record(run.t, perf_counter(), bool(interrupts.received))
        self._whole = True
        if due == STOP or run.index == last:
            return
        for step in run:
            # This is account.output(), spelt out: a context manager costs a tenth of a small step.
            now = perf_counter()
            event.begin()
            self._whole = False
            try:
                due = results.record(step.t, now, interrupts.received != 0)
                if due == STOP or step.index == last:
                    self._whole = True
                    return
                if due == SAVE and not run.finished:
                    results.checkpoint(run, account.notes())
                self._whole = True
            finally:
                event.end()
                account.output_seconds += perf_counter() - now
            if watch is not None:
                watch(monitor.low, monitor.high, step)
            if now > show_at:
                self._progress.update(step.index, step.t)
                show_at = now + PROGRESS_SECONDS

    def _keep_what_was_computed(self, error: Exception) -> None:
        """Write what can still be written. On a full disk, each write may fail in turn."""
        run, results = self._run, self._results
        if self._whole:
            with suppress(RunError):
                results.checkpoint(run, self._account.notes())
        with suppress(RunError), self._as_reported():
            results.conclude(self._account.summary("failed") | {"failure": str(error)})
        if self._whole:
            with suppress(RunError), self._as_reported():
                results.draw(run.t)
