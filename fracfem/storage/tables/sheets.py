"""A text file or a sheet of a workbook, as rows of cells that are still text."""

import csv
import io
import re
import unicodedata
import zipfile
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import timedelta

from fracfem.errors import suggest
from fracfem.storage.decoding import decode
from fracfem.storage.tables.request import MAX_BYTES, MAX_ROWS, Request
from fracfem.storage.tables.separators import SEPARATORS, find_separator, split

ZIP, OLD_EXCEL = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
SAMPLED_LINES = 200
# East Asian keyboards type digits and signs at twice the width.
FULL_WIDTH = re.compile("[\uff01-\uff5e]")
# A spreadsheet's errors, such as #N/A and #DIV/0!, start no comment.
HASH = r"#(?!N/A|NV\b|[A-Z/0]+[!?])"
COMMENT = re.compile(rf'[ \t]*"?(?:{HASH}|%|//|```)')
REMARK = re.compile(rf'(?<=[\d.])[ \t]*{HASH}(?!\d)[^"]*$')
COMMAS_AND_SPACES = re.compile(r"\s*[-+]?\d+(,\d+)?(, +[-+]?\d+(,\d+)?)+\s*")

type Row = tuple[int, list[str]]  # with the number of its line


@dataclass(frozen=True)
class Sheet:
    """The rows that are no comments, which can be gone through once, and the comments."""

    rows: Iterator[Row]
    comments: dict[int, str]
    separator: str | None  # None in a workbook


def open_sheet(request: Request) -> Sheet:
    """Open the file of a request. Its content tells a workbook from text, and not its name."""
    try:
        if request.file.stat().st_size > MAX_BYTES:
            raise request.too_large()
        if not request.file.is_file():
            raise request.error("this is no ordinary file. Name the table's own file.")
        data = request.file.read_bytes()
    except FileNotFoundError:
        raise request.error(
            "there is no such file. A path counts from the folder of the case file."
        ) from None
    except OSError as error:
        raise request.error(f"the file cannot be read: {error.strerror}.") from None
    if data.startswith((ZIP, OLD_EXCEL)):
        return Sheet(_workbook_rows(data, request), {}, None)
    if request.sheet is not None:
        raise request.error("this is text and no workbook, so `sheet` does not apply. Remove it.")
    return _text_sheet(_narrowed(decode(data, request.file)), request)


def _text_sheet(text: str, request: Request) -> Sheet:
    if max(text.count("\n"), text.count("\r") // (2 if "\r\r\n" in text else 1)) > MAX_ROWS:
        raise request.too_large()
    text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    lines, comments = text.rstrip("\x1a").split("\n"), {}
    if any(mark in text for mark in ("#", "%", "//", "```")):
        for index, line in enumerate(lines):
            if COMMENT.match(line):
                comments[index + 1], lines[index] = line, ""
            elif "#" in line:
                lines[index] = REMARK.sub("", line)
    if declared := re.fullmatch(r'"?sep=([^"])"?\W*', lines[0], re.IGNORECASE):
        separator, lines[0] = declared[1], ""
    else:
        filled = [line for line in lines if line]
        spread = filled[SAMPLED_LINES :: len(filled) // SAMPLED_LINES + 1]
        separator = find_separator([line[:10_000] for line in filled[:SAMPLED_LINES] + spread])
    if separator == ",":
        _refuse_two_kinds_of_comma(lines[:SAMPLED_LINES], request)
    return Sheet(_text_rows(lines, separator, request), comments, separator)


def _refuse_two_kinds_of_comma(lines: list[str], request: Request) -> None:
    """Refuse rows such as `0,5, 1,25`, which are more likely two numbers than four."""
    numeric = [(n, line) for n, line in enumerate(lines, 1) if re.match(r"\s*[-+]?\d", line)]
    if all(COMMAS_AND_SPACES.fullmatch(line) for _, line in numeric):
        for number, line in numeric:
            if re.search(r"\d,\d", line):
                raise request.error(
                    "some commas may be decimal, and others part the cells. Save the file with "
                    "semicolons between the cells, or with decimal points.",
                    number,
                )


def _text_rows(lines: list[str], separator: str, request: Request) -> Iterator[Row]:
    reader, done = split(lines, separator), 0
    unclosed = "a quote opens here, and is not closed in its row. Close it, or remove it."
    try:
        for cells in reader:
            first, done = done + 1, getattr(reader, "line_num", done + 1)
            # A stray quote would swallow the rows after it without a trace.
            if done > first and _holds_a_row(lines[first:done], separator, len(cells)):
                raise request.error(unclosed, first)
            if cells:
                yield first, cells
    except csv.Error:
        raise request.error(unclosed, done + 1) from None


def _holds_a_row(lines: list[str], separator: str, width: int) -> bool:
    whole = (line for line in lines if line.count(separator) >= max(width - 1, 1))
    return separator in SEPARATORS and any(
        '"' not in line and re.search(r"\d", line) for line in whole
    )


def _workbook_rows(data: bytes, request: Request) -> Iterator[Row]:
    from python_calamine import CalamineError, CalamineWorkbook

    try:
        if data.startswith(ZIP):
            parts = zipfile.ZipFile(io.BytesIO(data)).infolist()
            if max((part.file_size for part in parts), default=0) > MAX_BYTES:
                raise request.too_large()
        book = CalamineWorkbook.from_filelike(io.BytesIO(data))
        names, wanted = book.sheet_names, request.sheet
        fitting = [
            n for n in names if wanted is None or n.strip().lower() == wanted.strip().lower()
        ]
        if not fitting:
            raise request.error(f"there is no sheet '{wanted}'. {suggest(str(wanted), names)}")
        rows = book.get_sheet_by_name(fitting[0]).to_python(skip_empty_area=False)
    except (CalamineError, zipfile.BadZipFile) as error:
        raise request.error(
            f"the workbook cannot be read: {error}. Save it again as .xlsx, with no password."
        ) from None
    for line, row in enumerate(rows, 1):
        if row and not (isinstance(row[0], str) and COMMENT.match(row[0]) and row[0] != "#"):
            yield line, [_as_text(cell) for cell in row]


def _as_text(cell: object) -> str:
    if isinstance(cell, float):
        # The zero keeps 1.234 from being taken for a thousand and more.
        text = repr(cell).removesuffix(".0")
        return text + "0" if text[-4:-3] == "." and "e" not in text else text
    if isinstance(cell, timedelta):
        minutes, seconds = divmod(cell.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
    return _narrowed(str(cell))


def _narrowed(text: str) -> str:
    if text.isascii():
        return text
    return FULL_WIDTH.sub(lambda wide: unicodedata.normalize("NFKC", wide[0]), text)
