"""Numbers as they are typed: with a decimal point or comma, and perhaps in groups of three."""

import math
import re
from collections.abc import Sequence

import numpy as np

from fracfem.storage.tables.request import BadCell

MISSING = frozenset(["", "na", "n/a", "n.a.", "#n/a", "#nv", "nan", "-nan", "null", "none"])
MISSING |= {"<na>", "nat", "-", "--", "–", "—"}
SPACES = " \u00a0\u2009\u202f'’"
NUMBER = re.compile(
    rf"[-+−–]?(?:(?:\d{{1,3}}(?:[{SPACES}.,]\d{{3}})+|\d+)(?:[.,]\d*(?<!,))?|[.,]\d+)"
    r"(?:[eEdD][-+−–]?\d+)?"
)
PLAIN_SIGNS = str.maketrans("−–dD", "--ee", SPACES)
OTHER = {".": ",", ",": "."}
# In these patterns M stands for the mark, and each line is a cell.
DOUBTFUL = r"(?m)^[-+−–]?[1-9]\d{0,2}M\d{3}$"
DECIMAL = r"(?m)^(?![-+−–]?[1-9]\d{0,2}M\d{3}$)[-+−–\dO 'S]*M\d+(?:[eEdD].*)?$"
GROUPING = r"(?m)^[-+−–]?[1-9]\d{0,2}M\d{3}(?:M\d{3}|O\d)"


def is_missing(cell: str) -> bool:
    return cell.lower() in MISSING


class Marks:
    """Decides what a point and a comma mean, from all the columns of numbers that are read."""

    def __init__(self, columns: Sequence[Sequence[str]]) -> None:
        self._text = "\n".join(cell for column in columns for cell in column)

    def read(self, cells: Sequence[str]) -> np.ndarray:
        """Return the numbers in some cells, with NaN for those that are missing."""
        if "," not in self._text:
            return _floats(cells, cells)
        text = "\n".join(cells)
        grouping = [mark for mark in OTHER if self._groups(mark, text)]
        if grouping or "." in text:
            plain = [_with_point(cell, grouping) for cell in cells]
        else:
            plain = [c.replace(",", ".") if c.count(",") < 2 else _with_point(c, []) for c in cells]
        return _floats(plain, cells)

    def _groups(self, mark: str, column: str) -> bool:
        """Tell whether the mark in a cell of this column such as 1,234 parts the thousands."""
        doubtful = _find(DOUBTFUL, mark, column)
        if not doubtful:
            return False
        decimal, grouping = _find(DECIMAL, mark, column), _find(GROUPING, mark, column)
        if bool(decimal) != bool(grouping):
            return bool(grouping)
        own, other = (_find(DECIMAL, m, self._text) for m in (mark, OTHER[mark]))
        if not other and (own or mark == "."):
            return False
        if not own and (_find(GROUPING, mark, self._text) or (other and mark == ",")):
            return True
        whole = doubtful[0].replace(mark, "")
        raise BadCell(
            column.count("\n", 0, doubtful.start()),
            f"may have a decimal mark, or may mean {whole}. Write it as {doubtful[0]}0 if the mark "
            "is decimal, or else save the file without marks between the thousands.",
        )


def _find(pattern: str, mark: str, text: str) -> re.Match[str] | None:
    if mark not in text:
        return None
    pattern = pattern.replace("M", re.escape(mark)).replace("O", re.escape(OTHER[mark]))
    return re.search(pattern.replace(" 'S", SPACES), text)


def _with_point(cell: str, grouping: Sequence[str]) -> str:
    """Respell a number with a decimal point and no groups. Other text is left as it is."""
    if ("," not in cell and "." not in grouping and cell.count(".") < 2) or not NUMBER.fullmatch(
        cell
    ):
        return cell
    last = "," if cell.rfind(",") > cell.rfind(".") else "."
    if OTHER[last] not in cell and (
        re.fullmatch(rf"[-+−–]?[1-9]\d{{0,2}}(\{last}\d{{3}})+", cell)
        and (last in grouping or cell.count(last) > 1)
    ):
        return cell.replace(last, "")
    return cell.replace(OTHER[last], "").replace(",", ".")


def _floats(plain: Sequence[str], written: Sequence[str]) -> np.ndarray:
    values = np.empty(len(plain))
    for index, cell in enumerate(plain):
        try:
            values[index] = float(cell)
        except ValueError:
            values[index] = _unusual(cell, index)
    for index in np.flatnonzero(~np.isfinite(values)).tolist():
        if not is_missing(written[index]):
            raise BadCell(index, "is not finite. Write a number there, or NA to leave the row out.")
    return values


def _unusual(cell: str, index: int) -> float:
    if is_missing(cell):
        return math.nan
    try:
        if NUMBER.fullmatch(cell):
            return float(_with_point(cell, []).translate(PLAIN_SIGNS))
    except ValueError:
        pass
    raise BadCell(
        index,
        "is not a number. Write the number alone, or NA to leave the row out. If the line is no "
        "part of the table, put # before it.",
    )
