"""What the paper demos share: the published numbers, a study, and the printed comparison."""

import argparse
import csv
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

from mpi4py import MPI

import numpy as np

import fracfem

HERE = Path(__file__).parent


def arguments(description, full):
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--full", action="store_true", help=full)
    return parser


def published(name):
    """The rows of a data file, as dicts of strings."""
    lines = (HERE / name).read_text(encoding="utf-8").splitlines()
    return list(csv.DictReader(line for line in lines if not line.startswith("#")))


def study(case, settings, *, refine="time", levels=1, reference_steps=None):
    """`fracfem study` of a case in this folder, with a `--set` for each of the settings."""
    overrides = [f"{key}={value}" for key, value in settings.items()]
    with TemporaryDirectory() as output:
        return fracfem.study(
            HERE / case,
            refine=refine,
            levels=levels,
            reference_steps=reference_steps,
            overrides=[*overrides, "output.plots=false"],
            output=output,
        )


def columns(case, settings, table):
    """Run a case in this folder, and return the columns of one of the tables that it writes."""
    comm = MPI.COMM_WORLD
    overrides = [f"{key}={value}" for key, value in settings.items()]
    with TemporaryDirectory() as own:
        output = Path(comm.bcast(own))
        overrides += ["output.plots=false", "output.frames=0"]
        fracfem.run_case(HERE / case, overrides=overrides, output=output)
        rows = np.loadtxt(output / table, delimiter=",", skiprows=1) if comm.rank == 0 else None
    return comm.bcast(rows).T


def say(text):
    if MPI.COMM_WORLD.rank == 0:
        print(text, flush=True)


class Table:
    """Prints each row as it comes. `widths` gives the columns' titles and their widths."""

    def __init__(self, title, widths):
        self._widths = widths.values()
        say(f"\n{title}")
        self.row(*widths)

    def row(self, *cells):
        padded = (str(cell).ljust(width) for cell, width in zip(cells, self._widths, strict=True))
        say("  ".join(padded).rstrip())


class Comparison:
    """Computed errors beside published ones, with the worst deviation in each table."""

    def __init__(self, title, widths):
        self._keys, self._deviations = list(widths), {}
        self._table = Table(title, widths | {"paper": 8, "fracfem": 9, "deviation": 9, "note": 0})

    def add(self, entry, error, note=""):
        deviation = error / float(entry["error"]) - 1
        self._deviations.setdefault(entry["table"], []).append(abs(deviation))
        keys = (entry[key] for key in self._keys)
        self._table.row(*keys, entry["error"], f"{error:.3e}", f"{deviation:+.2%}", note)

    def conclude(self, entries, within):
        """Ends with status 1 if a deviation is larger than `within`."""
        say("")
        for table, found in self._deviations.items():
            total = sum(entry["table"] == table for entry in entries)
            say(f"Table {table}: {len(found)} of {total} entries, worst deviation {max(found):.2%}")
        if not all(each <= within for found in self._deviations.values() for each in found):
            sys.exit(f"Some entries are not within {within:.0%} of the paper.")
