"""The entry point: it runs a command, and turns what goes wrong into one message and a status."""

import argparse
import atexit
import gc
import os
import sys
import warnings
from collections.abc import Sequence
from contextlib import ExitStack, redirect_stdout

import fracfem
from fracfem.cli.commands import JOBS, parse
from fracfem.cli.new import write_example
from fracfem.cli.reporting import World, report, require_dolfinx, world
from fracfem.errors import FracfemWarning, on_command_line
from fracfem.jobs.interrupts import holding_signals


def main(words: Sequence[str] | None = None) -> int:
    """Run the command that the words or the process's arguments name, and return its status."""
    if words is None:
        words = sys.argv[1:]
        # Taking the libraries' objects apart one by one would be a tenth of a small run.
        atexit.register(gc.freeze)
    with ExitStack() as stack:
        # A scheduler's signal may come during the imports, and must not kill the run even then.
        interrupts = None
        if words and words[0] in JOBS and JOBS[words[0]].holds_signals:
            interrupts = stack.enter_context(holding_signals(deliver=False))
        comm = world()
        speaks = comm is None or comm.rank == 0
        if not speaks:
            stack.enter_context(redirect_stdout(stack.enter_context(open(os.devnull, "w"))))
        stack.enter_context(warnings.catch_warnings())
        stack.enter_context(on_command_line())
        _print_warnings(speaks)
        try:
            _execute(parse(words), comm)
        except (Exception, KeyboardInterrupt) as error:
            return report(error, comm, interrupted=bool(interrupts and interrupts.received))
        finally:
            if comm is not None:
                comm.Free()
    return 0


def _execute(arguments: argparse.Namespace, comm: World) -> None:
    if arguments.command == "new":
        if comm is None:
            write_example(arguments.example, arguments.file)
        else:
            from fracfem.parallel import on_root

            on_root(comm, lambda: write_example(arguments.example, arguments.file))
        return
    require_dolfinx()
    import petsc4py

    # PETSc's own handler would abort on a scheduler's signal, and on a closed pipe.
    petsc4py.init(["fracfem", "-no_signal_handler"])
    from fracfem.stack import check_stack

    check_stack()
    keywords = {"quiet": False, **vars(arguments)}
    getattr(fracfem, JOBS[keywords.pop("command")].function)(**keywords)


def _print_warnings(speaks: bool) -> None:
    """Print each of fracfem's warnings once, and those of libraries only under `python -W`."""
    seen = set()

    def show(message: Warning | str, *details: object) -> None:
        if speaks and str(message) not in seen:
            seen.add(str(message))
            start = "\r\x1b[K" if sys.stderr.isatty() else ""  # clears the progress bar
            print(f"{start}warning: {message}", file=sys.stderr, flush=True)

    if not sys.warnoptions:
        warnings.simplefilter("ignore")
    warnings.simplefilter("always", FracfemWarning)
    warnings.showwarning = show  # type: ignore[assignment]
