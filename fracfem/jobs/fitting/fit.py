"""Fitting a case to its data, from reading the file to the last line of the report."""

from collections.abc import Sequence
from contextlib import ExitStack

from mpi4py import MPI

from fracfem.cases.reading.reader import CaseSource
from fracfem.errors import InputError, RunError, warn
from fracfem.jobs.fitting.fit_display import Display, closing_lines
from fracfem.jobs.fitting.fit_files import PLOT, FitFiles
from fracfem.jobs.fitting.inquiry import Inquiry, Stopped
from fracfem.jobs.fitting.runs.trials import quick_collections
from fracfem.jobs.interrupts import holding_signals
from fracfem.jobs.notebook import is_quiet, show_plots
from fracfem.jobs.notices import noting_warnings
from fracfem.jobs.results.records import Summary
from fracfem.jobs.run import PathLike, open_case, single_thread


@single_thread()
def fit(
    case: CaseSource,
    *,
    overrides: Sequence[str] = (),
    output: PathLike | None = None,
    quiet: bool | None = None,
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> Summary:
    """Fit the parameters of a case to measured data, as the command ``fracfem fit`` does.

    The case's table ``[fit]`` says what varies, and which data the model is compared with. The
    method is least squares. The standard errors assume that the residuals are independent.

    Parameters
    ----------
    case : str, path or mapping
        A case file, or a dictionary of its tables. Paths in a dictionary are relative to the
        working directory.
    overrides : sequence of str, optional
        Keys to change, such as ``"fit.starts=4"``. An empty value removes a key.
    output : str or path, optional
        The folder for the results. By default ``output.directory``, or ``results/<case name>``.
    quiet : bool, optional
        Whether to show nothing but warnings. That is the default, except in a notebook, where
        the plot appears in the cell too.
    comm : mpi4py.MPI.Comm, default MPI.COMM_WORLD
        The ranks that share each run. All of them must make the call.

    Returns
    -------
    dict
        The content of ``fit.json``. ``parameters`` has the ``value``, ``stderr``, 95% ``interval``
        and ``at_bound`` of each. If alpha varies, ``classical`` is the best fit with alpha = 1.

    Raises
    ------
    InputError
        If the case or its data cannot be fitted as they stand. Earlier results are untouched.
    RunError
        If no run near the start succeeds, or the search does not settle. ``fit.json`` is written.

    Warns
    -----
    FracfemWarning
        If the values or their errors are less certain than they look. ``warnings`` has the texts.

    Notes
    -----
    Ctrl-C, SIGTERM and SIGUSR1 take effect after the best values so far have been written.

    Examples
    --------
    A closed rod that is fed at the rate 1 holds tᵅ/Γ(1 + α). These data are that, for α = 1/2.

    >>> import fracfem, pathlib
    >>> _ = pathlib.Path("held.csv").write_text("1,1.14\\n2,1.58\\n3,1.97\\n4,2.24\\n5,2.53\\n")
    >>> case = {
    ...     "mesh": {"shape": "interval", "cells": 4},
    ...     "equation": {"alpha": 0.8, "source": 1},
    ...     "time": {"scheme": "l2", "steps": 32},
    ...     "data": {"held": {"file": "held.csv"}},
    ...     "fit": {"vary": ["alpha"], "curve": [{"data": "held", "model": "integral(u)"}]},
    ...     "output": {"plots": False},
    ... }
    >>> round(fracfem.fit(case)["parameters"]["alpha"]["value"], 2)
    0.5
    """
    shown = not is_quiet(quiet) and comm.rank == 0
    with ExitStack() as stack:
        interrupts = stack.enter_context(holding_signals())
        warnings = stack.enter_context(noting_warnings(speaks=comm.rank == 0))
        posed, folder = open_case(case, overrides, output, comm)
        if posed.fit is None:
            raise InputError(
                "The case has no [fit], which says what varies and which data to compare with. "
                "`fracfem new fit` writes an example."
            )
        stack.callback(folder.unlock)
        files = FitFiles(folder, posed, comm, warnings)
        display = Display(shown=shown)
        stack.callback(display.close)
        inquiry = Inquiry(posed, comm, interrupts, display, files.keep)
        stack.enter_context(quick_collections())
        status, failure = "converged", None
        try:
            inquiry.complete()
        except Stopped:
            status = "stopped"
        except RunError as error:
            status, failure = "failed", error
        findings = inquiry.findings
        for text in findings.doubts():
            warn(text)
        summary = files.conclude(findings, status, failure)
        if failure:
            raise failure
        display.tell("\n".join(closing_lines(summary, findings, folder.path)))
        if shown:
            show_plots(folder, [PLOT])
    return summary
