"""The [data.NAME] tables of a case, and the files that they name."""

import datetime
import re
from pathlib import Path

from fracfem.cases.case import Data
from fracfem.cases.reading.scope import Scope, describe
from fracfem.cases.reading.table import Table
from fracfem.errors import InputError, warn
from fracfem.expressions.functions import FUNCTIONS
from fracfem.expressions.lookups import Lookup
from fracfem.expressions.parser import NAME
from fracfem.storage.tables.request import SECONDS, Request
from fracfem.storage.tables.table_rows import Rows

KEYS = ("file", "sheet", "columns", "scale", "select", "between", "unit", "origin", "day_first")
MOST_COLUMNS, LISTED_LINES = 4, 5


class DataReader:
    """Reads each table when it is first asked for, as a parameter may need one and `scale` another.

    `known` has the rows that are read already, and gains the others.
    """

    def __init__(self, written: object, folder: Path, known: dict[str, Rows]) -> None:
        if not isinstance(written, dict) or not all(isinstance(t, dict) for t in written.values()):
            raise InputError("Each table of data needs a name: head its keys with [data.NAME].")
        for name in written:
            if not re.fullmatch(NAME, name):
                raise InputError(
                    f"The table '{name}' cannot stand in an expression. "
                    "Use letters, digits and underscores, and start with a letter."
                )
            if name.lower() in FUNCTIONS:
                raise InputError(f"The table '{name}' has the name of a function: rename it.")
        self.names = list(written)
        self._written, self._folder, self._known = written, folder, known
        self._read: dict[str, Data] = {}
        self._begun: set[str] = set()

    def data(self, name: str, scope: Scope) -> Data:
        if name not in self._read:
            if name in self._begun:
                raise InputError(f"`data.{name}.scale` depends on its own table. Give it numbers.")
            self._begun.add(name)
            table = Table(f"data.{name}", self._written[name], scope, KEYS)
            request = _request(table, self._folder)
            between = table.choice("between", ("linear", "steps"), "linear")
            key = f"{name} {request.columns} {request.scale}"  # these may hold parameters
            rows = self._known[key] = self._known.get(key) or _rows(name, request)
            steps = between == "steps"
            lookup = Lookup.of(name, rows.checksum, rows.arguments, rows.values, steps=steps)
            self._read[name] = Data(request=request, between=between, rows=rows, lookup=lookup)
        return self._read[name]

    def lookup(self, name: str, scope: Scope) -> Lookup:
        return self.data(name, scope).lookup


def warn_of_rows_left_out(tables: dict[str, Data]) -> None:
    for name, data in tables.items():
        if count := len(lines := data.rows.left_out):
            listed = ", ".join(map(str, lines[:LISTED_LINES]))
            what = "1 row" if count == 1 else f"{count} rows"
            where = "line" if count == 1 else "lines"
            warn(
                f"`data.{name}` leaves out {what} with a blank, NA or a total, and keeps "
                f"{len(data.rows.values)}: see {where} {listed}"
                f"{', …' if count > LISTED_LINES else ''} of '{data.request.file.name}'."
            )


def _rows(name: str, request: Request) -> Rows:
    from fracfem.storage.tables.table_reader import read_rows

    try:
        return read_rows(request)
    except InputError as error:
        raise InputError(f"In `data.{name}`: {error}") from None


def _request(table: Table, folder: Path) -> Request:
    columns = tuple(_column(table, written) for written in table.listed("columns", [1, 2]))
    if not 2 <= len(columns) <= MOST_COLUMNS:
        raise table.error(
            "columns", f"needs one to three arguments and then the value, but has {len(columns)}."
        )
    scale = table.numbers("scale", [1] * len(columns))
    if len(scale) != len(columns):
        raise table.error(
            "scale", f"needs a factor for each of the {len(columns)} columns, not {len(scale)}."
        )
    if 0 in scale[:-1]:
        raise table.error("scale", "cannot be 0 for an argument. Write 1 to leave it as it is.")
    select = table.get("select", {})
    if not isinstance(select, dict) or any(isinstance(e, dict | list) for e in select.values()):
        raise table.error("select", 'takes one entry for each column, as in { sample = "A3" }.')
    return Request(
        file=table.path("file", folder),
        sheet=_text(table, "sheet", "a sheet's name in quotes"),
        columns=columns,
        scale=scale,
        select={key: e if type(e) in (int, float) else str(e) for key, e in select.items()},
        unit=table.choice("unit", SECONDS) if "unit" in table else None,
        origin=_text(table, "origin", "a date or a time, such as 2024-03-31"),
        day_first=table.flag("day_first", False) if "day_first" in table else None,
    )


def _column(table: Table, written: object) -> str | int:
    if isinstance(written, str) and written.strip():
        return written
    if isinstance(written, bool | str):
        raise table.error("columns", f"takes headers, or numbers from 1, not {describe(written)}.")
    return table.as_whole("columns", written, 1)


def _text(table: Table, key: str, what: str) -> str | None:
    written = table.entries.get(key)
    if isinstance(written, datetime.date | datetime.time):
        return written.isoformat()
    if written is not None and not isinstance(written, str):
        raise table.error(key, f"takes {what}, not {describe(written)}.")
    return written
