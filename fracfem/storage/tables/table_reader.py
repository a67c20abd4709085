"""Reading the chosen columns of a table as numbers, row by row."""

import re
from array import array
from collections.abc import Iterable, Sequence
from itertools import chain, compress, islice

import numpy as np

from fracfem.errors import suggest
from fracfem.storage.tables.dates import MOMENT, read_times
from fracfem.storage.tables.headers import Layout, find_layout, folded
from fracfem.storage.tables.numerals import NUMBER, Marks, is_missing
from fracfem.storage.tables.request import BadCell, Request
from fracfem.storage.tables.separators import BLANKS, is_value
from fracfem.storage.tables.sheets import Row, open_sheet
from fracfem.storage.tables.table_rows import Rows

TOP_ROWS = 1000  # among which the data must begin
SUMMARY = re.compile(
    r"(?i)\s*(grand )?(totals?|sum|summe|mean|average|median|min|max|s\.?d|st\.?dev|std)\W*"
)
MOST_SUMMARIES = 6
SHOWN_ENTRIES = 20


def read_rows(request: Request) -> Rows:
    """Read a table, or raise an `InputError` that names the file, the line and the cure."""
    sheet = open_sheet(request)
    stripped = ((line, [cell.strip() for cell in cells]) for line, cells in sheet.rows)
    top = list(islice((row for row in stripped if any(row[1])), TOP_ROWS))
    layout = find_layout(top, sheet, request)
    body = chain((row for row in top if row[0] >= layout.start), sheet.rows)
    lines, columns, totals = _gather(body, layout, sheet.separator, request)
    count = len(request.columns)
    kept = _selected(columns[count:], len(lines), request)
    lines = lines[kept]
    table = _numbers(columns[:count], kept, lines, request)
    whole = ~np.isnan(table).any(axis=1)
    if not whole.any():
        raise request.error(
            f"every row has a blank or NA in the columns {list(request.columns)}. Check `columns`."
        )
    with np.errstate(over="ignore"):
        table = table[whole] * (request.scale or 1.0)
    if not np.isfinite(table).all():
        raise request.error("`scale` makes a number too large to hold. Lower it.")
    left_out = np.append(lines[~whole], totals).astype(int)
    return Rows(table[:, :-1], table[:, -1], lines[whole], left_out)


def _gather(
    rows: Iterable[Row], layout: Layout, separator: str | None, request: Request
) -> tuple[np.ndarray, list[list[str]], list[int]]:
    """Return the lines and the wanted cells of all rows, and the lines of any totals below them."""
    lines, cells, labels = array("q"), list[str](), set()
    places, width, needed = layout.places, layout.width, max(layout.places) + 1
    for line, row in rows:
        first = row[0]
        if not first.strip() and not "".join(row).strip():
            continue
        if first[:1].isalpha() and SUMMARY.fullmatch(first):
            labels.add(line)
        elif len(row) != width and separator is not None:
            _check_width(row, line, layout, separator, request)
        if len(row) < needed:
            row += [""] * needed
        lines.append(line)
        for place in places:
            cells.append(row[place].strip())
    end = len(lines)
    while end and lines[end - 1] in labels:
        end -= 1
    # A word such as "mean" may also be the name of a sample, in many rows or by `select`.
    named = any(SUMMARY.fullmatch(str(entry)) for entry in request.select.values())
    if named or not end or len(labels) > min(len(lines) - end, MOST_SUMMARIES):
        end = len(lines)
    columns = [cells[index : end * len(places) : len(places)] for index in range(len(places))]
    return np.array(lines[:end]), columns, list(lines[end:])


def _check_width(
    row: list[str], line: int, layout: Layout, separator: str, request: Request
) -> None:
    """Refuse a row whose cells may have slipped into other columns."""
    counts = f"this row has {len(row)} cells, where {layout.width} are expected"
    surplus = any(is_value(cell.strip()) for cell in row[layout.width :])
    if separator == BLANKS:
        if surplus or len(set(layout.places)) < layout.width > len(row):
            raise request.error(
                f"{counts}, and blanks do not show which is which. Write NA for a missing entry, "
                "put quotes round one with a space, or put # before a line that holds no data.",
                line,
            )
    elif surplus and separator == ",":
        raise request.error(
            f"{counts}. If a number has a comma in it, save the file with semicolons between the "
            "cells, or with decimal points. If not, give every column a header.",
            line,
        )
    elif surplus and any(isinstance(name, str) for name in (*request.columns, *request.select)):
        raise request.error(f"{counts}. Give every column a header.", line)


def _selected(columns: Sequence[list[str]], count: int, request: Request) -> np.ndarray:
    """Return a mask of the rows that have all the entries of `select`."""
    kept = np.ones(count, bool)
    for (name, entry), cells in zip(request.select.items(), columns, strict=True):
        present = dict.fromkeys(compress(cells, kept.tolist()))
        # Spellings that differ only a little, as "A3" and "a3 " do, are one entry.
        fitting = {cell for cell in present if _is_entry(cell, entry)}
        if not fitting:
            choices = suggest(str(entry), islice(filter(None, present), SHOWN_ENTRIES))
            raise request.error(f"`select` leaves no row with {name} = {entry}. {choices}")
        kept &= np.array([cell in fitting for cell in cells])
    return kept


def _is_entry(cell: str, entry: str | float) -> bool:
    if isinstance(entry, str):
        return folded(cell) == folded(entry)
    try:
        return float(cell.replace(",", ".").replace("−", "-")) == entry
    except ValueError:
        return False


def _numbers(
    columns: Sequence[list[str]], kept: np.ndarray, lines: np.ndarray, request: Request
) -> np.ndarray:
    """Return the kept rows as numbers, with NaN for what is missing: (row, column)."""
    firsts = [next((cell for cell in column if not is_missing(cell)), "") for column in columns]
    timed = [bool(MOMENT.fullmatch(cell)) and not NUMBER.fullmatch(cell) for cell in firsts]
    for key in ("unit", "origin", "day_first"):
        if getattr(request, key) is not None and not any(timed):
            raise request.error(
                f"`{key}` is for dates and clock times, and the first row holds {firsts}. "
                "Remove it, and convert plain numbers with `scale`.",
                lines[0],
            )
    marks = Marks([column for column, dates in zip(columns, timed, strict=True) if not dates])
    found = []
    for name, column, dates in zip(request.columns, columns, timed, strict=True):
        cells = column if kept.all() else list(compress(column, kept.tolist()))
        try:
            found.append(read_times(cells, column, request) if dates else marks.read(cells))
        except BadCell as fault:
            cell, line = cells[fault.index][:60], lines[fault.index]
            raise request.error(f"{cell!r} in column {name!r} {fault}", line) from None
    return np.column_stack(found)
