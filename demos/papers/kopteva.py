"""Kopteva, Tables 9.1 and 9.2: L1 on graded steps for the fractional Allen-Cahn equation.

Each entry is a two-mesh error: the gap to a run with every cell halved and every step bisected.
For α = 0.3 some of the coarsest grids break the paper's step condition. fracfem warns of that, and
those entries agree all the same.
"""

from functools import cache

from comparison import Comparison, arguments, published, study

# With these gradings the error over all times peaks at the start, so the first steps give it.
WEAK_GRADINGS = {"1": lambda alpha: 1, "2-alpha": lambda alpha: 2 - alpha}
FIRST_STEPS = 4
QUICK, FULL = 1e5, 4.5e6


def is_short(entry):
    return entry["table"] == "9.2" and entry["grading"] in WEAK_GRADINGS


def work(entry):
    """Cells times steps, where setting up counts as 16 steps."""
    steps = FIRST_STEPS if is_short(entry) else int(entry["steps"])
    return int(entry["cells"]) ** 2 * (steps + 16)


@cache  # the two tables share some runs
def two_mesh(alpha, grading, steps, cells, end):
    settings = {"equation.alpha": alpha, "mesh.cells": cells}
    settings |= {"time.grading": grading, "time.steps": steps, "time.end": end}
    return study("kopteva.toml", settings, refine="both")[0]


def error(entry):
    alpha, grading, steps, end = float(entry["alpha"]), entry["grading"], int(entry["steps"]), 1
    if is_short(entry):
        steps, end = FIRST_STEPS, (FIRST_STEPS / steps) ** WEAK_GRADINGS[grading](alpha)
    found = two_mesh(alpha, grading, steps, int(entry["cells"]), end)
    return found["error_max" if entry["table"] == "9.1" else "error_max_all_times"]


def main():
    parser = arguments(__doc__, f"the same as --work {FULL:g}")
    parser.add_argument(
        "--work",
        type=float,
        help=f"run the entries of up to so many cells times steps ({QUICK:g}; inf for all)",
    )
    parser.add_argument(
        "--entry",
        nargs=5,
        action="append",
        metavar=("TABLE", "ALPHA", "GRADING", "STEPS", "CELLS"),
        help="run this entry, spelt as in kopteva.csv (may be repeated)",
    )
    options = parser.parse_args()
    if options.full + (options.work is not None) + bool(options.entry) > 1:
        parser.error("give only one of --full, --work and --entry")
    entries = published("kopteva.csv")
    columns = {"table": 5, "alpha": 5, "grading": 15, "steps": 6, "cells": 5}
    if options.entry:
        by_name = {tuple(entry[key] for key in columns): entry for entry in entries}
        if unknown := [" ".join(name) for name in options.entry if tuple(name) not in by_name]:
            parser.error(f"kopteva.csv has no entry {unknown[0]}")
        chosen = [by_name[tuple(name)] for name in options.entry]
    else:
        limit = options.work if options.work is not None else FULL if options.full else QUICK
        if not (chosen := [entry for entry in entries if work(entry) <= limit]):
            parser.error(f"the smallest entry needs --work {min(map(work, entries))}")

    comparison = Comparison("Largest nodal errors: at t = 1 (9.1), at all times (9.2)", columns)
    for entry in chosen:
        comparison.add(entry, error(entry), f"first {FIRST_STEPS} steps" * is_short(entry))
    comparison.conclude(entries, within=0.01)


if __name__ == "__main__":
    main()
