"""Splitting the lines of a text into cells, by the separator that they turn out to have."""

import csv
import re
from collections.abc import Iterable, Iterator, Sequence

from fracfem.storage.tables.dates import CLOCK, DATE, MOMENT, ZONE
from fracfem.storage.tables.numerals import NUMBER

BLANKS, TABS = " ", "\t+"  # each is any run of them
# The earlier ones are less likely to stand inside a cell.
SEPARATORS = ("\t", ";", "|", ",", BLANKS, ":", "~", "^", "&")
# Between blanks, a date and its time are one cell, and so are words in quotes.
WORD = re.compile(
    rf'"(?P<quoted>[^"]*)"|(?:(?:{DATE})\s+)?{CLOCK}(?:(?!\s[-+]){ZONE})?(?!\S)|(?:{DATE})(?!\S)'
    r"|[^ \t]+",
    re.IGNORECASE,
)
MORE_THAN_NUMBERS = re.compile(r"[^-+.,\deE \t]")


def is_value(cell: str) -> bool:
    """Tell whether a cell holds a number, a date or a time."""
    return bool(NUMBER.fullmatch(cell) or MOMENT.fullmatch(cell))


def split(lines: Iterable[str], separator: str) -> Iterator[list[str]]:
    """Yield the cells of each row. A cell in quotes may run over several lines."""
    if separator == BLANKS:
        return map(_words, lines)
    if separator == TABS:
        lines = (re.sub(TABS, "\t", line.strip()) for line in lines)
    return csv.reader(lines, delimiter=separator[0], skipinitialspace=True)


def cells_of(line: str, separator: str) -> list[str]:
    try:
        return [cell.strip() for cell in next(split([line], separator), [])]
    except csv.Error:
        return [line]


def find_separator(lines: Sequence[str]) -> str:
    """Return the separator under which these lines hold two values or more."""
    tables = {separator: _data(lines, separator) for separator in SEPARATORS}
    most = max(map(len, tables.values()))
    if not most:
        return next((s for s in SEPARATORS if any(s in line for line in lines[-3:])), ",")
    separator = next(s for s, rows in tables.items() if 2 * len(rows) > most)
    if separator == "," and len(tables[BLANKS]) >= len(tables[","]):
        with_commas = [cell for row in tables[BLANKS] for cell in row if "," in cell]
        if all(map(is_value, with_commas)):
            return BLANKS
    if separator == "\t":
        if any(_values(cell.split()) > 1 and not is_value(cell) for cell in tables["\t"][-1]):
            return BLANKS
        # Tabs that only line the columns up leave rows of unequal length, with no cell lacking.
        filled = {sum(map(bool, row)) for row in tables["\t"]}
        widest = max(len(cells_of(line, TABS)) for line in lines)
        if (
            filled == {widest}
            and len({len("\t".join(r).rstrip().split("\t")) for r in tables["\t"]}) > 1
        ):
            return TABS
    return separator


def _data(lines: Sequence[str], separator: str) -> list[list[str]]:
    if separator == ":" and any(MOMENT.fullmatch(line.strip()) for line in lines):
        return []
    rows = (cells_of(line, separator) for line in lines if separator in line or separator == BLANKS)
    return [row for row in rows if _values(row) > 1]


def _values(cells: Sequence[str]) -> int:
    return sum(map(is_value, cells))


def _words(line: str) -> list[str]:
    if not MORE_THAN_NUMBERS.search(line):
        return line.split()
    return [word[0] if word["quoted"] is None else word["quoted"] for word in WORD.finditer(line)]
