"""What is asked of a file that holds a table, and the limits on its size."""

from dataclasses import dataclass, field
from pathlib import Path

from fracfem.errors import InputError

MAX_ROWS, MAX_BYTES = 5_000_000, 500_000_000
SECONDS = {"second": 1, "minute": 60, "hour": 3600, "day": 86400, "year": 365.25 * 86400}


@dataclass(frozen=True, kw_only=True)
class Request:
    """The keys of a [data.NAME] that say which numbers to read."""

    file: Path
    sheet: str | None = None
    columns: tuple[str | int, ...] = (1, 2)
    scale: tuple[float, ...] | None = None
    select: dict[str, str | int | float] = field(default_factory=dict)
    unit: str | None = None
    origin: str | None = None  # a date or a time, spelled as by ISO 8601
    day_first: bool | None = None

    def error(self, message: str, line: int | None = None) -> InputError:
        """Return an error that names the file and, if one is at fault, the line."""
        return InputError(f"'{self.file}'{'' if line is None else f', line {line}'}: {message}")

    def too_large(self) -> InputError:
        return self.error(
            f"a table may have at most {MAX_ROWS:,} lines and {MAX_BYTES // 10**6} MB of text. "
            "Thin it out, or save only the columns that are needed."
        )


class BadCell(Exception):
    """The cell at this index of a column cannot be read. The message follows its text."""

    def __init__(self, index: int, message: str) -> None:
        super().__init__(message)
        self.index = index
