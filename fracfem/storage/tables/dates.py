"""Dates and clock times, counted in a unit from an origin."""

import re
from collections.abc import Sequence
from datetime import date, datetime

import numpy as np

from fracfem.storage.tables.numerals import is_missing
from fracfem.storage.tables.request import SECONDS, BadCell, Request

DAY = 86400
YEAR_FIRST = r"\d{4}[-/.]\d\d?[-/.]\d\d?"
YEAR_LAST = r"\d\d?[-/.]\d\d?[-/.]\d{4}|\d\d?/\d\d?/\d\d|\d\d\.\d\d\.\d\d"
MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
NAMED = rf"\d\d?\.?[- ]{MONTH}[- ](?:\d\d){{1,2}}|{MONTH} \d\d?,? \d{{4}}"
DATE = rf"{YEAR_FIRST}|{YEAR_LAST}|{NAMED}"
CLOCK = r"(\d{1,6}):([0-5]\d)(?::([0-5]\d(?:[.,]\d+)?))?(?:\s?([ap])m)?"
ZONE = r"\s?(z|utc|gmt|[-+]\d\d(?::?\d\d)?)"
MOMENT = re.compile(rf"(?=.)(?:({DATE})(?:$|T(?=.)|,?\s+))?(?:{CLOCK}(?:{ZONE})?)?", re.IGNORECASE)
MIXED = "Write all of the column in one way."

# The day's ordinal or 0, the seconds since its midnight, and the zone's offset or NaN.
type Moment = tuple[float, float, float]


def read_times(cells: Sequence[str], column: Sequence[str], request: Request) -> np.ndarray:
    """Return the time in each of some cells of a column, with NaN for those that are missing."""
    if request.unit is None:
        raise BadCell(
            next((index for index, cell in enumerate(cells) if not is_missing(cell)), 0),
            f"is a date or a time. Say what to count it in, with `unit`: {', '.join(SECONDS)}.",
        )
    calendar = _Calendar(column, request.day_first)
    moments = np.full((len(cells), 3), np.nan)
    for index, cell in enumerate(cells):
        try:
            if not is_missing(cell):
                moments[index] = calendar.moment(cell)
        except ValueError as error:
            raise BadCell(index, str(error)) from None
    given = np.flatnonzero(~np.isnan(moments[:, 0]))
    if not given.size:
        return moments[:, 0]
    days, seconds, zones = moments[given].T
    for has, what in ((days > 0, "a date"), (~np.isnan(zones), "a time zone")):
        for odd in given[has != has[0]][:1]:
            raise BadCell(odd, f"{'lacks' if has[0] else 'has'} {what}, unlike the first. {MIXED}")
    if not days[0]:
        _refuse_midnight(seconds, given)
    elapsed = (days - days.min()) * DAY + seconds - np.nan_to_num(zones)
    start = elapsed.min() if request.origin is None else _origin(request, days.min(), zones)
    times = moments[:, 0].copy()
    times[given] = (elapsed - start) / SECONDS[request.unit]
    return times


class _Calendar:
    """Reads the cells of one column, whose dates all have the day and the month in one order."""

    def __init__(self, column: Sequence[str], day_first: bool | None) -> None:
        self._column, self._day_first = column, day_first
        self._days: dict[str | None, int] = {None: 0}

    def moment(self, cell: str) -> Moment:
        match = MOMENT.fullmatch(cell)
        if match is None:
            raise ValueError(f"is not a date or a time such as 2024-03-31 14:05. {MIXED}")
        day, hours, minutes, seconds, half, zone = match.groups()
        if day not in self._days:
            self._days[day] = self._date(day).toordinal()
        hour = int(hours or 0)
        if hour > (12 if half else 24) and (half or day):
            raise ValueError("has no such hour. Correct it.")
        if half:
            hour = hour % 12 + (12 if half in "pP" else 0)
        clock = 3600 * hour + 60 * int(minutes or 0) + float((seconds or "0").replace(",", "."))
        return self._days[day], clock, _offset(zone) if zone else np.nan

    def _date(self, text: str) -> date:
        parts = re.split(r"[-/.]", text)
        if re.fullmatch(YEAR_LAST, text):
            first, second, year = parts
            in_order = first == second or self._is_day_first()
            day, month = (first, second) if in_order else (second, first)
            parts = [
                year if len(year) == 4 else str(datetime.strptime(year, "%y").year),
                month,
                day,
            ]
        try:
            if re.fullmatch(NAMED, text, re.IGNORECASE):
                from dateutil.parser import parse

                return parse(text, dayfirst=True).date()
            return date(*map(int, parts))
        except ValueError:
            raise ValueError("is no day of the calendar. Correct it, or `day_first`.") from None

    def _is_day_first(self) -> bool:
        if self._day_first is None:
            starts = (re.match(r"(\d\d?)[-/.](\d\d?)[-/.]", cell) for cell in self._column)
            telling = next((s for s in starts if s and max(int(s[1]), int(s[2])) > 12), None)
            if telling is None:
                raise ValueError(
                    "may have the day or the month first, and no other date tells which. "
                    "Set `day_first` to true or false."
                )
            self._day_first = int(telling[1]) > 12
        return self._day_first


def _offset(zone: str) -> float:
    if zone.isalpha():
        return 0.0
    digits = zone[1:].replace(":", "")
    return (3600 * int(digits[:2]) + 60 * int(digits[2:] or 0)) * (-1 if zone[0] == "-" else 1)


def _refuse_midnight(seconds: np.ndarray, indices: np.ndarray) -> None:
    """Refuse clock times that only ever fall as they would by passing midnight."""
    steps = np.diff(seconds)
    falls = np.flatnonzero(steps < 0)
    if falls.size and seconds.max() < DAY and (steps[falls] < -DAY / 2).all():
        raise BadCell(
            indices[falls[0] + 1],
            "may lie on the next day, or earlier on the same one. Add the dates, count the hours "
            "on past 24, or sort the rows.",
        )


def _origin(request: Request, first_day: float, zones: np.ndarray) -> float:
    """Return the origin, in seconds from the start of the first day."""
    try:
        day, seconds, zone = _Calendar([], None).moment(str(request.origin))
    except ValueError:
        raise request.error(
            f"`origin` cannot be '{request.origin}'. Write it as 2024-03-31 or 2024-03-31T14:05:00."
        ) from None
    if bool(day) != bool(first_day):
        kind = "dates" if first_day else "clock times with no date"
        raise request.error(f"the table holds {kind}, so `origin` must be one too.")
    if np.isnan(zones[0]) and not np.isnan(zone):
        raise request.error("`origin` has a time zone and the table has none. Leave it out.")
    if np.isnan(zone) and np.ptp(zones) > 0:
        raise request.error("the table has several time zones. Give `origin` one, such as +01:00.")
    return (day - first_day) * DAY + seconds - np.nan_to_num(zones[0] if np.isnan(zone) else zone)
