"""Reading a case file. Nothing here needs a mesh, so mistakes are found at once."""

import os
from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path

from fracfem.cases.case import KEYS, REPEATED, Case
from fracfem.cases.reading.data_tables import DataReader
from fracfem.cases.reading.dictionary import as_document
from fracfem.cases.reading.documents import portable
from fracfem.cases.reading.equation_tables import read_boundary, read_equation, read_point_source
from fracfem.cases.reading.fit_table import read_fit
from fracfem.cases.reading.measure_table import read_measures
from fracfem.cases.reading.scope import Scope, describe
from fracfem.cases.reading.space_tables import read_mesh, read_space
from fracfem.cases.reading.table import Table, keywords
from fracfem.cases.reading.text import load, override
from fracfem.cases.reading.time_tables import read_output, read_solver, read_time
from fracfem.errors import InputError, option, suggest
from fracfem.storage.tables.table_rows import Rows

TABLES = ("parameters", *KEYS, "data", "measures", "fit")

type CaseSource = str | os.PathLike[str] | Mapping[str, object]


def read_case(
    source: CaseSource, overrides: Iterable[str] = (), rows: dict[str, Rows] | None = None
) -> Case:
    """Read a TOML file or a dictionary as a case, with settings such as "time.steps=256" on top.

    `rows` has those of the tables of data that need not be read, and gains those of the others.
    """
    if isinstance(source, Mapping):
        written, path, folder, name = as_document(source), None, Path.cwd(), "case"
    elif isinstance(source, str | os.PathLike):
        written, path = load(Path(source)), Path(source).absolute()
        folder, name = path.parent, path.stem.strip(". ") or "case"
    else:
        raise InputError(
            "`case` must be the path of a case file or a dictionary of its tables, but has the "
            f"type {type(source).__name__}."
        )
    declared = list(_parameters(written))
    for setting in overrides:
        override(written, setting)
    document = keywords(written, "", TABLES)

    alpha = keywords(document.get("equation", {}), "equation", KEYS["equation"]).get("alpha")
    scoped = partial(_scoped, document, alpha, folder, {} if rows is None else rows)
    scope, data = scoped({})
    tables = {key: Table(key, document.get(key, {}), scope) for key in KEYS if key not in REPEATED}
    boundaries, sources = (_repeated(name, document.get(name, []), scope) for name in REPEATED)

    equation = read_equation(tables["equation"])
    space = read_space(tables["space"], equation.kind)
    mesh = read_mesh(tables["mesh"], folder, space.method)
    if equation.kind == "space-fractional":
        if mesh.periodic:
            tables["mesh"].refuse("periodic", "the space-fractional equation has zero ends")
        if mesh.symmetry or mesh.stretch:
            tables["mesh"].refuse(
                "symmetry" if mesh.symmetry else "stretch",
                "the space-fractional equation needs a plain interval of equal cells",
            )
        if mesh.shape not in (None, "interval"):
            raise InputError(
                f"The space-fractional equation needs an interval, not a {mesh.shape}."
            )
    measures, fit = document.get("measures", {}), None
    named = read_measures(measures, scope)
    if "fit" in document:
        fit = read_fit(document["fit"], equation, measures, (scope, data), scoped)
        if fit.times[-1] > 0:
            tables["time"].entries.setdefault("end", fit.times[-1])
        elif "end" not in tables["time"]:
            raise InputError("No datum of [fit] comes after t = 0. Check `shift` and `columns`.")
    time = read_time(tables["time"], equation.kind)
    case = Case(
        name=name,
        path=path,
        parameters=scope.parameters,
        mesh=mesh,
        equation=equation,
        boundaries=tuple(read_boundary(table, equation.kind) for table in boundaries),
        point_sources=tuple(read_point_source(table, mesh) for table in sources),
        space=space,
        time=time,
        solver=read_solver(tables["solver"], time),
        output=read_output(tables["output"], folder, name, mesh, time.end),
        measures=named,
        data={table: data.data(table, scope) for table in data.names},
    )
    for stray in sorted(scope.unused.difference(declared)):
        raise InputError(
            f"Setting parameters.{stray} with {option('--set')} would do nothing, since no "
            "expression uses it. " + suggest(stray, declared)
        )
    return replace(case, fit=replace(fit, document=portable(document, case))) if fit else case


def _scoped(
    document: dict[str, object],
    alpha: object,
    folder: Path,
    rows: dict[str, Rows],
    changes: dict[str, float],
) -> tuple[Scope, DataReader]:
    """Return the names and the tables of a case, with other values for some parameters or alpha."""
    data = DataReader(document.get("data", {}), folder, rows)
    parameters = _parameters(document) | changes
    alpha = parameters.pop("alpha") if "alpha" in changes else alpha
    return Scope(parameters, alpha, {n: partial(data.lookup, n) for n in data.names}), data


def _repeated(name: str, written: object, scope: Scope) -> list[Table]:
    listed = written if isinstance(written, list) else [written]
    return [Table(f"{name}.{n}", table, scope) for n, table in enumerate(listed, 1)]


def _parameters(written: dict[str, object]) -> dict[str, object]:
    parameters = keywords(written, "", TABLES).get("parameters", {})
    if not isinstance(parameters, dict):
        raise InputError(f"`parameters` must be a table of keys, not {describe(parameters)}.")
    return parameters
