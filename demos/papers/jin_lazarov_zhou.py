"""Jin, Lazarov and Zhou, Tables 1 to 6: L1 has order 1, for smooth and for rough initial data.

Each row of a table is one study in time on the paper's mesh, against a reference run: 1,000
graded steps of L2, or 200 in Tables 3 and 6. The paper's own reference is the Mittag-Leffler series
in Tables 1 to 3, and 1,000 steps of BDF2 in the rest. Three places are not read as printed:

- Table 1 gives "the L2 norm of the error", but divides it by that of the data, as the others do.
- The caption of Table 2 has τ = 1/N, for the text's τ = t/N.
- Equation (4.6) has slips in its indices. The scheme is (2.8), with the operator of §4.
"""

import math
from itertools import groupby

from comparison import Comparison, arguments, published, study

# The paper divides each error by the L2 norm of the initial data.
SQUARED_NORMS = {"x < 0.5": 1 / 2, "x*(1-x)": 1 / 30, "sin(2*pi*x)": 1 / 2, "x^(-1/4)": 2}
PROBLEM = {"table": 5, "alpha": 5, "beta": 4, "initial": 11, "end": 5}


def errors(row):
    """For entries that differ only in their steps, which double."""
    first = row[0]
    settings = {
        "mesh.cells": 2**12 if first["table"] == "1" else 2**13,
        "equation.alpha": first["alpha"],
        "equation.initial": first["initial"],
        "time.end": first["end"],
        "time.steps": first["steps"],
    }
    if first["beta"] != "2":
        settings |= {"equation.kind": "space-fractional", "equation.beta": first["beta"]}
    reference = 1000 if len(row) > 2 else 200
    levels = study("jin_lazarov_zhou.toml", settings, levels=len(row), reference_steps=reference)
    return [level["error_l2"] / math.sqrt(SQUARED_NORMS[first["initial"]]) for level in levels]


def main():
    full = arguments(__doc__, "every entry, and not a few of each table").parse_args().full
    entries = published("jin_lazarov_zhou.csv")
    rows = [list(row) for _, row in groupby(entries, lambda entry: [entry[k] for k in PROBLEM])]
    if not full:
        rows = {row[0]["table"]: row[:2] for row in rows}.values()
    comparison = Comparison("Relative L2 errors at the end", PROBLEM | {"steps": 5})
    for row in rows:
        for entry, error in zip(row, errors(row), strict=True):
            comparison.add(entry, error, entry["misprint"] and f"printed as {entry['misprint']}")
    comparison.conclude(entries, within=0.02)


if __name__ == "__main__":
    main()
