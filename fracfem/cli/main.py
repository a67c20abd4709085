"""The entry point: it runs a command, and turns what goes wrong into one message and a status."""

import argparse
import os
import sys
import warnings
from collections.abc import Sequence
from contextlib import ExitStack, redirect_stdout
from typing import Any

from fracfem.cli.arguments import parse
from fracfem.cli.failures import report, require_dolfinx, world
from fracfem.cli.new import write_example
from fracfem.errors import FracfemWarning
from fracfem.jobs.interrupts import holding_signals


def main(words: Sequence[str] | None = None) -> int:
    words = sys.argv[1:] if words is None else words
    with ExitStack() as stack:
        # A scheduler's signal may come during the imports, and must not kill the run even then.
        interrupts = None
        if words and words[0] == "run":
            interrupts = stack.enter_context(holding_signals(deliver=False))
        comm = world()
        speaks = comm is None or comm.rank == 0
        if not speaks:
            stack.enter_context(redirect_stdout(stack.enter_context(open(os.devnull, "w"))))
        stack.enter_context(warnings.catch_warnings())
        _print_warnings(speaks)
        try:
            _execute(parse(words), comm)
        except (Exception, KeyboardInterrupt) as error:
            return report(error, comm, interrupted=bool(interrupts and interrupts.received))
        finally:
            if comm is not None:
                comm.Free()
    return 0


def _execute(arguments: argparse.Namespace, comm: Any) -> None:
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
    if arguments.command == "run":
        from fracfem.jobs.run import run_case

        run_case(
            arguments.case,
            overrides=arguments.set,
            output=arguments.output,
            quiet=arguments.quiet,
            stop_after=arguments.stop_after,
            resume=arguments.resume,
            overwrite=arguments.overwrite,
        )
    else:
        from fracfem.jobs.study import study

        study(
            arguments.case,
            refine=arguments.refine,
            levels=arguments.levels,
            reference_steps=arguments.reference_steps,
            overrides=arguments.set,
            output=arguments.output,
            quiet=False,
        )


def _print_warnings(speaks: bool) -> None:
    """fracfem's own, once each. Those of libraries only on request, with `python -W`."""
    seen = set()

    def show(message: Warning | str, *details: Any) -> None:
        if speaks and str(message) not in seen:
            seen.add(str(message))
            start = "\r\x1b[K" if sys.stderr.isatty() else ""  # clears the progress bar
            print(f"{start}warning: {message}", file=sys.stderr, flush=True)

    if not sys.warnoptions:
        warnings.simplefilter("ignore")
    warnings.simplefilter("always", FracfemWarning)
    warnings.showwarning = show  # type: ignore[assignment]
