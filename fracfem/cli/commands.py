"""The commands and their options.

A job is a public function of fracfem that takes a case. Its entry in `JOBS` makes it a command,
whose options arrive as the keywords of the same names.
"""

import argparse
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, NoReturn

from fracfem import __version__
from fracfem.cli.new import examples
from fracfem.errors import InputError, suggest


class Option(NamedTuple):
    """An option of a command. One with no `metavar` is a switch, and takes no value."""

    flag: str
    help: str
    metavar: str | None = None
    type: Callable[[str], object] = str
    required: bool = False


class Job(NamedTuple):
    """A command that calls the public `function` with a case, `--set`, `--output` and `options`."""

    function: str
    purpose: str
    options: Sequence[Option]
    holds_signals: bool = False  # whether it stops by itself, in good order, after a signal


QUIET = Option("--quiet", "print only warnings and errors")
RUN = (
    QUIET,
    Option("--stop-after", "take this many more steps, then checkpoint", "STEPS", int),
    Option("--resume", "go on from the last checkpoint, if there is one"),
    Option("--overwrite", "replace an unfinished run"),
)
STUDY = (
    Option("--refine", "what each level doubles", "time|space|both", required=True),
    Option("--levels", "how many runs", "N", int, required=True),
    Option("--reference-steps", "compare the end with one accurate run of M steps", "M", int),
)
JOBS = {
    "run": Job("run_case", "solve a case", RUN, holds_signals=True),
    "study": Job("study", "measure errors and rates of convergence", STUDY),
    "fit": Job("fit", "fit parameters to measured data", (QUIET,), holds_signals=True),
}


class Parser(argparse.ArgumentParser):
    """Raises its errors, so that they are printed once under MPI like any other."""

    def __init__(self, **options: Any) -> None:  # those of argparse
        # An abbreviation that works today would break when a like option is added.
        super().__init__(allow_abbrev=False, **options)

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message[0].upper()}{message[1:]}. See '{self.prog} --help'.")

    def options(self) -> list[str]:
        return [name for name in self._option_string_actions if name.startswith("--")]


def parse(words: Sequence[str]) -> argparse.Namespace:
    """Read a command line, or raise an InputError that says what is wrong with it."""
    parser = Parser(prog="fracfem", description="Solve time-fractional PDEs with FEniCSx.")
    parser.add_argument("--version", action="version", version=f"fracfem {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    for name, job in JOBS.items():
        about = f"{job.purpose.capitalize()}."
        _add_options(commands.add_parser(name, help=job.purpose, description=about), job)
    new = commands.add_parser(
        "new",
        help="write a commented case file that runs as it is",
        description="Write a commented case file that runs as it is.",
        epilog="examples:\n" + "\n".join(f"  {name:15} {about}" for name, about in examples()),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    new.add_argument("example", nargs="?", metavar="EXAMPLE", help="which one (subdiffusion)")
    new.add_argument("file", nargs="?", metavar="FILE", help="where to write it (case.toml)")

    if words and not words[0].startswith("-") and words[0] not in commands.choices:
        raise InputError(f"'{words[0]}' is not a command. {suggest(words[0], commands.choices)}")
    arguments, unknown = parser.parse_known_args(words or ["--help"])
    if unknown:
        word, command = unknown[0], commands.choices[arguments.command]
        advice = suggest(word, command.options()) if word.startswith("-") else "Is it misplaced?"
        raise InputError(f"'{command.prog}' does not take '{word}'. {advice}")
    return arguments


def _add_options(command: argparse.ArgumentParser, job: Job) -> None:
    command.add_argument("case", metavar="CASE", help="a case file")
    command.add_argument(
        "--set",
        dest="overrides",
        action="append",
        default=[],
        metavar="KEY=VALUE",
        help="change a key of the case, as in time.steps=256; may be repeated",
    )
    command.add_argument("--output", metavar="DIR", help="where results go (results/<case name>)")
    for flag, about, metavar, kind, required in job.options:
        if metavar is None:
            command.add_argument(flag, help=about, action="store_true")
        else:
            command.add_argument(flag, help=about, metavar=metavar, type=kind, required=required)
