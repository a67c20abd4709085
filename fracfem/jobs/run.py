"""Running a case file from start to finish, or from one checkpoint to the next."""

import os
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from time import perf_counter
from typing import Any

from mpi4py import MPI

from petsc4py import PETSc

from fracfem.cases.building.builder import Setup, build
from fracfem.cases.case import Case
from fracfem.cases.reading.reader import CaseSource, read_case
from fracfem.errors import InputError, RunError
from fracfem.jobs.interrupts import Interrupts, holding_signals
from fracfem.jobs.notices import noting_warnings
from fracfem.jobs.progress import Progress, say
from fracfem.jobs.results.folder import Folder
from fracfem.jobs.results.recorder import NAMES, SAVE, STOP, Results
from fracfem.jobs.resuming import find_start
from fracfem.jobs.summary import Account, closing_lines, is_unit_free, opening_line
from fracfem.parallel import on_root, together
from fracfem.stack import check_stack
from fracfem.stepping.march import Run, march
from fracfem.threads import SingleThread

type PathLike = str | os.PathLike[str]

PROGRESS_SECONDS = 0.1


@contextmanager
def single_thread() -> Iterator[None]:
    """Extend the march's limit on BLAS threads to the set-up, the norms and the plots."""
    limit = SingleThread()
    try:
        yield
    finally:
        limit.release()


@single_thread()
def run_case(
    case: CaseSource,
    *,
    overrides: Sequence[str] = (),
    output: PathLike | None = None,
    quiet: bool = True,
    stop_after: int | None = None,
    resume: bool = False,
    overwrite: bool = False,
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> dict[str, Any]:
    """Do what `fracfem run` does, and return the summary. Collective.

    `case` is the path of a case file, or a dictionary of its tables. `overrides` are strings such
    as "time.steps=256". A run that fails raises RunError, after it has written what it computed.
    Ctrl-C, SIGTERM and SIGUSR1 take effect after a checkpoint.
    """
    if resume and overwrite:
        raise InputError(
            "--resume goes on with an unfinished run and --overwrite replaces it. Give only one."
        )
    if stop_after is not None and stop_after < 0:
        raise InputError(f"--stop-after takes a number of steps, 0 or more, not {stop_after}.")
    shown = not quiet and comm.rank == 0
    with ExitStack() as stack:
        interrupts = stack.enter_context(holding_signals())
        warnings = stack.enter_context(noting_warnings())
        posed, folder = open_case(case, overrides, output, comm)
        stack.callback(folder.unlock)
        on_root(comm, folder.lock)
        on_root(comm, lambda: folder.check(NAMES))
        start = find_start(comm, folder, posed, resume=resume, overwrite=overwrite)
        if start.finished:
            if shown:
                say(f"The run in {folder.path} has finished already.")
            return start.finished

        setup = build(replace(posed, unit_free=is_unit_free(start.notes)), comm)
        results = stack.enter_context(closing(Results(folder, posed, setup, start.notes)))
        checkpoint = start.checkpoint
        run = stack.enter_context(
            march(setup.problem, setup.grid, setup.scheme, resume=checkpoint, **setup.options)
        )
        account = Account(posed, setup, run, results, start, warnings)
        if shown:
            say(opening_line(posed, setup, run))
        progress = Progress(posed.time.end, posed.time.steps, shown=shown)
        job = _Job(setup, run, results, account, interrupts, progress)
        summary = job.complete(resumed=bool(start.notes), stop_after=stop_after)
        if shown:
            say("\n".join(closing_lines(summary, folder.path)))
    return summary


def open_case(
    source: CaseSource, overrides: Sequence[str], output: PathLike | None, comm: MPI.Comm
) -> tuple[Case, Folder]:
    """The case, and the folder for its results."""
    check_stack()
    if isinstance(overrides, str):
        overrides = [overrides]
    with together(comm):
        case = read_case(source, overrides)
    if output is not None and not os.fspath(output):
        raise InputError("--output is empty. Give a folder, or '.' for this one.")
    return case, Folder(Path(output or case.output.directory).expanduser())


class _Job:
    """One process's stretch of a run."""

    def __init__(
        self,
        setup: Setup,
        run: Run,
        results: Results,
        account: Account,
        interrupts: Interrupts,
        progress: Progress,
    ) -> None:
        self._setup, self._run, self._results = setup, run, results
        self._account, self._interrupts, self._progress = account, interrupts, progress
        self._whole = False  # whether the results stand exactly where the run does

    def complete(self, *, resumed: bool, stop_after: int | None) -> dict[str, Any]:
        run, results, account = self._run, self._results, self._account
        with account.output():
            results.begin(run.t)
        try:
            try:
                self._step(resumed, -1 if stop_after is None else run.index + stop_after)
            finally:
                self._progress.close(run.index, run.t)
            with account.output():
                if run.finished:
                    results.flush(run.t)
                else:
                    self._whole = False  # a checkpoint that fails is not tried twice
                    results.checkpoint(run, account.notes())
            summary = account.summary("finished" if run.finished else "stopped")
            # After a signal there may be only seconds left. A finished run has no later chance.
            signalled = self._setup.domain.mesh.comm.allreduce(self._interrupts.received)
            if run.finished or not signalled:
                results.draw(run.t)
            results.conclude(summary)
        except (RunError, InputError) as error:
            self._keep_what_was_computed(error)
            raise
        return summary

    def _step(self, resumed: bool, last: int) -> None:
        run, results, account = self._run, self._results, self._account
        interrupts, monitor, watch = self._interrupts, results.monitor, self._setup.watch
        event, show_at = PETSc.Log.Event("fracfem output"), 0.0
        due = 0
        if not resumed:
            with account.output():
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
        """Each write may fail in turn, on a full disk. The first error is the one to report."""
        run, results = self._run, self._results
        if self._whole:
            with suppress(RunError):
                results.checkpoint(run, self._account.notes())
        with suppress(RunError):
            results.conclude(self._account.summary("failed") | {"failure": str(error)})
        if self._whole:
            with suppress(RunError):
                results.draw(run.t)
