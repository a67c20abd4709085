"""Finding the chosen columns and the first row of data, below any titles, headers and units."""

import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

from fracfem.errors import InputError, suggest
from fracfem.storage.tables.numerals import is_missing
from fracfem.storage.tables.request import Request
from fracfem.storage.tables.separators import BLANKS, cells_of, is_value
from fracfem.storage.tables.sheets import Row, Sheet

UNIT = re.compile(r"\s*(?:[(\[].*[)\]]|\s/\s.*)$")
# A value with something beside it, such as "<0.1" or "5 mg".
NEARLY_A_NUMBER = re.compile(r"[<>~≈(]?\s?[-+−]?[.,]?\d[\d.,]*(?![\d.,]*/).{0,12}")


@dataclass(frozen=True)
class Layout:
    """Where the data of a table stand."""

    places: list[int]  # in a row: of the chosen columns, and then of those that select
    start: int  # the line of the first row of data
    width: int  # the cells in a row


def folded(name: str) -> str:
    """Return a name without the differences that a reader would not count."""
    return re.sub(r"[\s_]+", " ", unicodedata.normalize("NFKC", name).casefold()).strip()


def find_layout(top: list[Row], sheet: Sheet, request: Request) -> Layout:
    """Find the layout from the first rows of a sheet, whose cells are stripped."""
    if not any(is_value(cell) for _, cells in top for cell in cells):
        raise _no_data(top, request)
    data = [cells for _, cells in top if sum(map(is_value, cells)) > 1] or [top[-1][1]]
    usual = Counter(map(len, data)).most_common(1)[0][0]
    margin = min(next(i for i, cell in enumerate(cells) if cell) for _, cells in top)
    headers = _headers(top, sheet, usual)
    wanted = [*request.columns, *request.select]
    line, named = _named_places(wanted, headers, request)
    places = [named[w] if w in named else int(w) - 1 + margin for w in wanted]
    chosen = places[: len(request.columns)]
    if len(set(chosen)) < len(chosen):
        raise request.error("`columns` names one column twice. Name each once.")
    if max(places) >= (widest := max(len(cells) for _, cells in top)):
        raise request.error(
            f"there is no column {max(places) + 1 - margin}, since the rows have only "
            f"{widest - margin}. Check `columns`, and that one separator parts all cells.",
            top[-1][0],
        )
    start = _start([row for row in top if row[0] > line], chosen, bool(named), request)
    if sheet.separator == BLANKS:
        return Layout(places, start, usual)
    above = [c for n, c in headers if line <= n < start and sum(map(bool, c)) > 1]
    if named or any(n < start and sum(map(bool, cells)) > 1 for n, cells in top):
        return Layout(places, start, max(map(len, above), default=usual))
    return Layout(places, start, min(len(cells) for cells in data))


def _headers(top: list[Row], sheet: Sheet, width: int) -> list[Row]:
    """Return all that may be a header: the rows, and the comments among them, split into names."""
    separator = sheet.separator
    if separator is None:
        return top
    texts = [(n, text) for n, text in sheet.comments.items() if n < top[-1][0]]
    found = list(top)
    if separator == BLANKS:
        texts += [(n, " ".join(cells)) for n, cells in top if not all(map(is_value, cells))]
        found = [row for row in top if len(row[1]) == width]
    for line, text in texts:
        bare = text.lstrip("#%/ \t")
        splits = [cells_of(bare, separator), cells_of(text, separator), cells_of(bare, ",")]
        if separator == BLANKS:
            words = re.findall(r"(?i)(?:date time|[^\s(\[]+)(?:\s*[(\[][^)\]]*[)\]])?", bare)
            splits = [splits[2], splits[0], re.split(r"\s\s+|\t", bare), words]
        found += [(line, names) for names in splits if len(names) == width][:1]
    return sorted(found, key=lambda row: row[0])


def _named_places(
    wanted: Sequence[str | int], headers: list[Row], request: Request
) -> tuple[int, dict[str | int, int]]:
    """Return the line of the header, and the place of each column that goes by its name."""
    names = [w for w in wanted if isinstance(w, str)]
    numbers = [key for key in request.select if key.isdecimal() and int(key) > 0]
    names = [name for name in names if name in request.columns or name not in numbers]
    if not names:
        return 0, {}
    matches = [(line, cells, [_places(n, cells) for n in names]) for line, cells in headers]
    for line, _, found in matches:
        if all(found):
            for name, places in zip(names, found, strict=True):
                if len(places) > 1:
                    listed = " and ".join(str(place + 1) for place in places)
                    cure = "Rename one, or choose it by its number."
                    raise request.error(f"columns {listed} are each called '{name}'. {cure}", line)
            return line, {name: places[0] for name, places in zip(names, found, strict=True)}
    worded = [m for m in matches if sum(bool(c) and not is_value(c) for c in m[1]) > 1]
    if not worded:
        raise request.error(
            f"no header names a column '{names[0]}'. Choose the columns by number, from 1."
        )
    line, cells, found = max(worded, key=lambda m: (sum(map(bool, m[2])), sum(map(bool, m[1]))))
    name = names[found.index([])]
    raise request.error(f"there is no column '{name}'. {suggest(name, filter(None, cells))}", line)


def _places(name: str, cells: Sequence[str]) -> list[int]:
    """Return the cells that spell a name exactly, or else loosely, or else but for a unit."""
    for form in (str.strip, folded, lambda cell: UNIT.sub("", folded(cell))):
        sought = name.strip() if form is str.strip else folded(name)
        if places := [place for place, cell in enumerate(cells) if form(cell) == sought]:
            return places
    return []


def _start(rows: list[Row], places: list[int], headed: bool, request: Request) -> int:
    """Return the line from which all rows must be data."""
    start = doubtful = None
    for line, cells in rows:
        chosen = [cells[place] if place < len(cells) else "" for place in places]
        given = [cell for cell in chosen if not is_missing(cell)]
        if all(map(is_value, chosen)):
            return doubtful or start or line
        # A faulty row of data must not pass for a header, or it would be dropped in silence.
        faulty = headed and given and all(map(NEARLY_A_NUMBER.fullmatch, given))
        if faulty or (is_value(given[0]) if given else headed and any(map(is_value, cells))):
            start = start or line
        elif any(map(is_value, given)):
            # It is data unless a header follows, or its only number is 1, as in a line of units.
            if headed and start is None and set(filter(is_value, given)) != {"1"}:
                doubtful = doubtful or line
        elif given and (start is None or (len(given) > 1 and not headed)):
            start, doubtful, headed = None, None, headed or len(given) > 1
    if start is None:
        raise _no_data(rows, request)
    return start


def _no_data(rows: list[Row], request: Request) -> InputError:
    if not rows:
        return request.error("there are no rows of data. Check `file`, and `sheet` in a workbook.")
    line, cells = rows[min(2, len(rows) - 1)]
    return request.error(
        f"no row has numbers in the columns {list(request.columns)}. This one holds "
        f"{str(cells)[:200]}. Check `columns` and `sheet`, and write each number without a unit.",
        line,
    )
