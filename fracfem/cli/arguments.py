"""The commands and their options."""

import argparse
from collections.abc import Sequence
from typing import Any, NoReturn

from fracfem import __version__
from fracfem.cli.new import examples
from fracfem.errors import InputError, suggest


class Parser(argparse.ArgumentParser):
    """Raises its errors, so that they are printed once under MPI like any other."""

    def __init__(self, **options: Any) -> None:
        # An abbreviation that works today would break when a like option is added.
        super().__init__(allow_abbrev=False, **options)

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message[0].upper()}{message[1:]}. See '{self.prog} --help'.")

    def options(self) -> list[str]:
        return [name for name in self._option_string_actions if name.startswith("--")]


def parse(words: Sequence[str]) -> argparse.Namespace:
    parser = Parser(prog="fracfem", description="Solve time-fractional PDEs with FEniCSx.")
    parser.add_argument("--version", action="version", version=f"fracfem {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)

    run = commands.add_parser("run", help="solve a case", description="Solve a case.")
    _add_case(run)
    run.add_argument("--quiet", action="store_true", help="print only warnings and errors")
    run.add_argument(
        "--stop-after", type=int, metavar="STEPS", help="take this many more steps, then checkpoint"
    )
    run.add_argument(
        "--resume", action="store_true", help="go on from the last checkpoint, if there is one"
    )
    run.add_argument("--overwrite", action="store_true", help="replace an unfinished run")

    purpose = "measure errors and rates of convergence"
    study = commands.add_parser("study", help=purpose, description=f"{purpose.capitalize()}.")
    _add_case(study)
    study.add_argument(
        "--refine", required=True, metavar="time|space|both", help="what each level doubles"
    )
    study.add_argument("--levels", required=True, type=int, metavar="N", help="how many runs")
    study.add_argument(
        "--reference-steps",
        type=int,
        metavar="M",
        help="measure errors at the end against one accurate run of this many steps",
    )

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


def _add_case(command: argparse.ArgumentParser) -> None:
    command.add_argument("case", metavar="CASE", help="a case file")
    command.add_argument(
        "--set",
        action="append",
        default=[],
        metavar="KEY=VALUE",
        help="change a key of the case, as in time.steps=256; may be repeated",
    )
    command.add_argument("--output", metavar="DIR", help="where results go (results/<case name>)")
