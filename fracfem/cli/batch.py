"""Tells docker/job.slurm how to start a run, and where its results will be.

`python -m fracfem.cli.batch SUFFIX CASE [OPTION]...` takes the arguments of `fracfem run`. It
prints two lines: the value for srun's --mpi, and the output folder. MPI need not be initialised.
"""

import sys
from collections.abc import Sequence
from pathlib import Path

from fracfem.cli.commands import parse
from fracfem.cli.reporting import report, require_dolfinx


def slurm_plugin() -> str:
    """Name the plugin by which srun joins the ranks of this MPI, or none for the site's default."""
    from mpi4py import MPI

    if "CRAY" in MPI.Get_library_version().upper():
        return ""
    return "pmix" if MPI.get_vendor()[0] == "Open MPI" else "pmi2"


def output_folder(words: Sequence[str], suffix: str) -> Path:
    """Find a run's folder. The suffix keeps the tasks of an array apart, unless --output does."""
    from fracfem.cases.reading.reader import read_case

    arguments = parse(["run", *words])
    case = read_case(arguments.case, arguments.overrides)
    return Path(arguments.output or f"{case.output.directory}{suffix}").expanduser()


def main(suffix: str, *words: str) -> int:
    try:
        require_dolfinx()
        print(slurm_plugin(), output_folder(words, suffix), sep="\n")
    except Exception as error:
        return report(error, None)
    return 0


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
