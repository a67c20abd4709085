"""Convergence studies: a case run at several levels, with its errors and their rates."""

import math
from collections.abc import Callable, Sequence
from typing import Any

from mpi4py import MPI

from fracfem.cases.building.builder import Setup, build
from fracfem.cases.building.time_steps import require_steps
from fracfem.cases.case import Case
from fracfem.cases.reading.reader import CaseSource
from fracfem.errors import InputError, option, suggest
from fracfem.geometry.meshes.shapes import require_cells
from fracfem.jobs.levels import (
    FINER,
    Errors,
    against_exact,
    against_finer,
    against_reference,
    refined,
    solve_reference,
)
from fracfem.jobs.notebook import is_quiet, show_plots
from fracfem.jobs.notices import noting_warnings
from fracfem.jobs.progress import say
from fracfem.jobs.results.folder import Folder, writing
from fracfem.jobs.run import PathLike, open_case
from fracfem.jobs.summary import count_dofs
from fracfem.parallel import on_root
from fracfem.plots.png_files import plot_study
from fracfem.schemes.grids import ACCURACIES, SAME_TIME
from fracfem.threads import single_thread

type Row = dict[str, Any]  # counts, errors and rates, or None where one does not apply

REFINEMENTS = ("time", "space", "both")
NORMS = {
    "l2": "L2, at the end",
    "max": "nodal, at the end",
    "max_all_times": "nodal, all times",
    "h1": "gradient, at the end",
}
COLUMNS = (
    "steps",
    "dofs",
    *(f"{kind}_{norm}" for kind in ("error", "rate") for norm in NORMS if norm != "h1"),
    *("error_h1", "rate_h1"),
)
MAX_LEVELS = 40
TABLE, PLOT, MEASURED = "study.csv", "study.png", "study_measures.csv"


@single_thread()
def study(
    case: CaseSource,
    *,
    refine: str,
    levels: int,
    reference_steps: int | None = None,
    overrides: Sequence[str] = (),
    output: PathLike | None = None,
    quiet: bool | None = None,
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> list[Row]:
    """Measure the errors of a case and their rates, as the command ``fracfem study`` does.

    The first level is the case as it stands, and each further one is twice as fine. Errors are
    against a reference run if one is asked for, else against ``equation.exact`` if the case has
    it, and else against a run that is twice as fine. A rate is log₂ of the ratio of two errors.

    Parameters
    ----------
    case : str, path or mapping
        A case file, or a dictionary of its tables. Paths in a dictionary are relative to the
        working directory.
    refine : {"time", "space", "both"}
        What each level doubles: the steps, the cells along each axis, or both. In place of more
        steps, ``time.accuracy`` is divided by 10.
    levels : int
        The number of levels, from 1 to 40.
    reference_steps : int, optional
        With ``refine="time"``, measure errors at the end against one run of so many steps.
    overrides : sequence of str, optional
        Keys to change, such as ``"time.steps=256"``. An empty value removes a key.
    output : str or path, optional
        The folder for the results. By default ``output.directory``, or ``results/<case name>``.
    quiet : bool, optional
        Whether to show nothing but warnings. That is the default, except in a notebook, where
        the plots appear in the cell too.
    comm : mpi4py.MPI.Comm, default MPI.COMM_WORLD
        The ranks that share the work. All of them must make the call.

    Returns
    -------
    list of dict
        The rows of ``study.csv``: ``steps``, ``dofs``, errors such as ``error_l2``, and rates such
        as ``rate_l2``. An entry that does not apply is None.

    Raises
    ------
    InputError
        If the case or the request is wrong, or the last level cannot fit in memory.
    RunError
        If a level fails. The rows before it stay in ``study.csv``.

    Examples
    --------
    Linear elements have order 2 in space.

    >>> import fracfem
    >>> case = {
    ...     "mesh": {"shape": "interval", "cells": 8},
    ...     "equation": {"alpha": 0.5, "initial": "cos(pi*x)"},
    ...     "time": {"end": 1, "steps": 8},
    ...     "output": {"plots": False},
    ... }
    >>> rows = fracfem.study(case, refine="space", levels=2)
    >>> round(rows[-1]["rate_l2"])
    2
    """
    shown = not is_quiet(quiet) and comm.rank == 0
    with noting_warnings(speaks=comm.rank == 0):
        posed, folder = open_case(case, overrides, output, comm)
        tell = say if shown else lambda text: None
        rows = _measure(posed, folder, refine.lower(), levels, reference_steps, tell, comm)
    if shown:
        show_plots(folder, [PLOT])
    return rows


def _measure(
    posed: Case,
    folder: Folder,
    refine: str,
    levels: int,
    reference_steps: int | None,
    tell: Callable[[str], None],
    comm: MPI.Comm,
) -> list[Row]:
    """Run the levels, and write their table and its plot."""
    named = list(posed.measures.named)
    _check_request(posed, refine, levels, reference_steps)
    on_root(comm, lambda: folder.check([TABLE, PLOT] + [MEASURED] * bool(named)))
    time, space = refine != "space", refine != "time"

    setup = build(posed, comm)
    orders, reference = setup.expected_orders, None
    _check_room(posed, setup, levels - (setup.exact is not None), time, space)
    if reference_steps is not None:
        reference, scheme = solve_reference(posed, reference_steps, orders["time"], comm)
        against = f"{reference_steps:,} steps of {scheme}"
    elif setup.exact is not None:
        against = "the exact solution"
    else:
        halved = {"time": "each step bisected", "space": "each cell split"}
        if posed.time.accuracy:
            halved["time"] = "a tenth of the accuracy"
        against = f"a run with {halved.get(refine) or ' and '.join(halved.values())}"
    if posed.time.accuracy:
        orders = orders | {"time": math.log2(FINER)}
    slope = min(orders[part] for part in REFINEMENTS[:2] if refine in (part, "both"))
    tell(f"{posed.name}: errors against {against}. For smooth data, expect rate {slope:.3g}.")
    tell(_line(COLUMNS))

    rows: list[Row] = []
    measured = [["steps", "dofs", *named]]
    for level in range(levels):
        current = refined(posed, time=level * time, space=level * space)
        if level:
            del setup  # frees the last level before the next is built
            setup = build(current, comm)
        if reference is not None:
            errors = against_reference(setup, reference)
        elif setup.exact is not None:
            errors = against_exact(setup, setup.exact)
        else:
            errors = against_finer(current, setup, time=time, space=space)
        rows.append(_row(errors, count_dofs(setup), rows[-1] if rows else None))
        tell(_line([_shown(name, value) for name, value in rows[-1].items()]))
        values = (rows[-1]["steps"], rows[-1]["dofs"], *map(float, errors.measures.values()))
        measured.append([repr(value) for value in values])
        with writing(folder):
            on_root(comm, lambda: _write_table(folder, rows))
            if named:
                on_root(comm, lambda: _write(folder, MEASURED, measured))
    if named:
        tell(f"The measures of each level, at the end, are in {MEASURED}.")
    if posed.output.plots:
        guide = None if time and posed.time.accuracy else slope  # it is no power of the steps
        with writing(folder):
            on_root(comm, lambda: _plot(folder, rows, refine, guide))
    rate = rows[-1]["rate_l2"]
    if setup.exact and not reference and refine != "both" and rate is not None and rate < slope / 2:
        fixed = "space" if time else "time"
        both = option("--refine both")
        tell(f"The rate is low. If the error in {fixed} has taken over, use {both}.")
    tell(f"Results are in {folder.path}")
    return rows


def _check_request(case: Case, refine: str, levels: int, reference_steps: int | None) -> None:
    if refine not in REFINEMENTS:
        raise InputError(
            f"{option('--refine')} cannot be '{refine}'. {suggest(refine, REFINEMENTS)}"
        )
    asked = option(f"--refine {refine}")
    if not 1 <= levels <= MAX_LEVELS:
        raise InputError(
            f"{option('--levels')} must be from 1 to {MAX_LEVELS}, since each doubles the last, "
            f"not {levels}."
        )
    if refine != "space" and case.time.tolerance is not None:
        raise InputError(
            f"{asked} doubles time.steps, and this case has time.tolerance in its place. "
            f"Give the case steps, or use {option('--refine space')}."
        )
    needed = levels - (case.equation.exact is not None or reference_steps is not None)
    accuracy = case.time.accuracy or 0.0
    if refine != "space" and 0 < accuracy / FINER**needed < ACCURACIES[0] * (1 - SAME_TIME):
        raise InputError(
            f"{asked} divides time.accuracy by {FINER} at each level, and would take it below "
            f"{ACCURACIES[0]:g}. Raise it, or ask for fewer {option('--levels')}."
        )
    if reference_steps is not None:
        if refine != "time":
            raise InputError(
                f"{option('--reference-steps')} goes with {option('--refine time')}, not {asked}."
            )
        if reference_steps <= (finest := (case.time.steps or 0) * 2 ** (levels - 1)):
            raise InputError(
                f"{option('--reference-steps')} must be more than the {finest} steps of the last "
                f"level, not {reference_steps}. Four times as many is a good start."
            )


def _check_room(case: Case, setup: Setup, doublings: int, time: bool, space: bool) -> None:
    """Refuse now a last level that cannot fit, and not after the hours that the others take."""
    mesh, cure = setup.domain.mesh, f"Ask for fewer {option('--levels')}."
    if space:
        cells = mesh.topology.index_map(mesh.topology.dim).size_global
        count = cells * 2.0 ** (mesh.topology.dim * doublings)
        require_cells(mesh.comm, count, mesh.topology.cell_name(), cure)
    if time:
        steps = (case.time.steps or 0) * 2.0**doublings
        require_steps(mesh.comm, steps, f"A grid of {steps:.3g} steps", cure)


def _row(errors: Errors, dofs: int, coarser: Row | None) -> Row:
    row: Row = dict.fromkeys(COLUMNS) | {"steps": int(errors.steps), "dofs": dofs}
    for norm in NORMS:
        error = row[f"error_{norm}"] = getattr(errors, norm)
        before = coarser[f"error_{norm}"] if coarser else None
        if error and before and math.isfinite(error + before):
            row[f"rate_{norm}"] = math.log2(before / error)
    return row


def _write_table(folder: Folder, rows: list[Row]) -> None:
    """Write study.csv. That is done after every level, so a study that fails keeps its rows."""
    if len(rows) == 1:
        folder.remove([PLOT, MEASURED])
    lines = [COLUMNS, *(["" if x is None else repr(x) for x in row.values()] for row in rows)]
    _write(folder, TABLE, lines)


def _write(folder: Folder, name: str, lines: Sequence[Sequence[str]]) -> None:
    folder.claim([name])
    folder.write(name, "".join(",".join(line) + "\n" for line in lines))


def _plot(folder: Folder, rows: list[Row], refine: str, slope: float | None) -> None:
    if refine == "space":
        sizes, label = [2**level for level in range(len(rows))], "refinement of the mesh"
    else:
        sizes = [row["steps"] for row in rows]
        label = "steps" if refine == "time" else "steps, with the mesh refined alike"
    curves = {words: [row[f"error_{norm}"] for row in rows] for norm, words in NORMS.items()}
    errors = {words: curve for words, curve in curves.items() if curve[0] is not None}
    folder.claim([PLOT])
    plot_study(folder.path / PLOT, sizes, errors, slope=slope, label=label)


def _shown(column: str, value: float | None) -> str:
    style = ".3e" if column.startswith("error") else ".2f" if column.startswith("rate") else "d"
    return "-" if value is None else format(value, style)


def _line(cells: Sequence[str]) -> str:
    widths = (max(len(name), 9 if name.startswith("error") else 7) for name in COLUMNS)
    return "  ".join(cell.rjust(width) for cell, width in zip(cells, widths, strict=True))
