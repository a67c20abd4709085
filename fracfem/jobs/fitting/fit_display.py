"""What a fit prints: its progress, a table of the values, and a verdict on the order."""

import math
import textwrap
from pathlib import Path
from time import perf_counter

from fracfem.cases.case import Fit
from fracfem.jobs.fitting.doubts import listed
from fracfem.jobs.fitting.findings import Findings
from fracfem.jobs.fitting.runs.trials import Values
from fracfem.jobs.fitting.verdict import verdict
from fracfem.jobs.progress import LOG_LATEST, duration, is_terminal, say
from fracfem.jobs.results.records import Summary

REDRAW_SECONDS = 0.1
WIDTH = 100
SMALLEST_PLAIN = 1e-3  # a smaller number is written with an exponent


class Display:
    """Prints a line for each step of the search. A terminal also shows how far each run is."""

    def __init__(self, *, shown: bool) -> None:
        self._shown, self._terminal = shown, shown and is_terminal()
        self._printed_at, self._open, self._least = perf_counter(), False, math.inf

    def open(self, name: str, fit: Fit, ranks: int) -> None:
        points = sum(len(curve.values) for curve in fit.curves)
        curves = f" of {len(fit.curves)} curves" if len(fit.curves) > 1 else ""
        shared = f", on {ranks} ranks" if ranks > 1 else ""
        self.tell(f"{name}: fitting {listed(fit.vary)} to {points:,} points{curves}{shared}")

    def stage(self, text: str) -> None:
        """Announce another search, whose trials need not better those before."""
        self.tell(text)
        self._least = math.inf

    def trial(self, runs: int, ssr: float, values: Values) -> None:
        """Print a trial if it is the best of its stage, to the digits that are shown."""
        if (rounded := float(f"{ssr:.5g}")) < self._least:
            self._least = rounded
            named = "  ".join(f"{name} = {value:<9.5g}" for name, value in values.items())
            self.tell(f"  run {runs:<4d} ssr {ssr:<10.5g}  {named.rstrip()}")

    def step(self, runs: int, t: float) -> None:
        silence = perf_counter() - self._printed_at
        if self._terminal and silence > REDRAW_SECONDS:
            say(f"\r  run {runs:<4d} t = {t:.4g}\x1b[K", end="")
            self._printed_at, self._open = perf_counter(), True
        elif self._shown and silence > LOG_LATEST:
            self.tell(f"  run {runs:<4d} t = {t:.4g}")

    def tell(self, text: str) -> None:
        if self._shown:
            self.close()
            say(text)
            self._printed_at = perf_counter()

    def close(self) -> None:
        """Clear the line that a terminal keeps redrawing."""
        if self._open:
            say("\r\x1b[K", end="")
            self._open = False


def closing_lines(summary: Summary, findings: Findings, directory: Path) -> list[str]:
    """Return the table of the values, the verdict, and where the files are."""
    classical = summary.get("classical")
    rows = [["", "value", "95% interval", "classical" if classical else ""]]
    for name, entry in summary["parameters"].items():
        ends = [_rounded(end, entry["stderr"], entry["value"]) for end in entry["interval"] or ()]
        rival = classical and classical["parameters"].get(name)
        other = with_error(rival["value"], rival["stderr"]) if rival else "1" if classical else ""
        interval = " to ".join(ends) or "unknown"
        interval += ", on a bound" if entry["at_bound"] else ""
        rows.append([name, with_error(entry["value"], entry["stderr"]), interval, other])
    for key, style in (("ssr", ".5g"), ("aic", ".1f")):
        ours, theirs = summary[key], classical[key] if classical else None
        shown = ["" if number is None else format(number, style) for number in (ours, theirs)]
        rows.append([key, shown[0], "", shown[1]])
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    table = ["  " + "   ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
    cost = f"after {summary['runs']} runs and {duration(summary['seconds'])}"
    advice = " To go on, fit fitted.toml." if summary["status"] == "stopped" else ""
    weighed = textwrap.wrap(verdict(summary, findings), WIDTH) if classical else []
    opening = f"{summary['status'].capitalize()} {cost}.{advice}"
    return [opening, *table, *weighed, f"Results are in {directory}"]


def with_error(value: float, error: float | None) -> str:
    """Spell a value with its standard error, to the two digits of that."""
    if not error:
        return f"{value:.5g}"
    return " ± ".join(_rounded(number, error, value) for number in (value, error))


def _rounded(number: float, error: float, value: float) -> str:
    """Spell a number to the two digits of an error, in the notation that suits the value."""
    if not (error and number):
        return f"{number:.5g}"
    last = math.floor(math.log10(error)) - 1
    if last <= 0 and abs(value) >= SMALLEST_PLAIN:
        return f"{number:.{-last}f}"
    return f"{number:.{min(max(math.floor(math.log10(abs(number))) - last, 0), 15)}e}"
