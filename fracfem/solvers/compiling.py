"""Compiling forms, and mending the form cache after a job that was killed while it compiled."""

import re
import shutil
import sysconfig
from collections.abc import Callable
from functools import partial
from os import environ
from pathlib import Path
from time import time

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, jit
from ufl.core.expr import Expr

from fracfem.errors import InputError, RunError
from fracfem.parallel import on_root


def compile_form(form: ufl.Form) -> fem.Form:
    return _mending(
        form.ufl_domains()[0].ufl_cargo().comm, lambda: fem.form(form, jit_options=_quiet())
    )


def compile_apart(form: ufl.Form) -> list[fem.Form]:
    """Forms that sum to this one, with one quadrature rule for each kind of integral.

    Given two rules in one kernel, FFCx 0.11 reuses in the second a value that was constant over
    the points of the first, as every value is over a single point.
    """
    rules: dict[str, list[str]] = {}
    groups: dict[int, list[ufl.Integral]] = {}
    for integral in form.integrals():
        rule = repr(sorted(integral.metadata().items()))
        known = rules.setdefault(integral.integral_type(), [])
        if rule not in known:
            known.append(rule)
        groups.setdefault(known.index(rule), []).append(integral)
    return [compile_form(ufl.Form(integrals)) for integrals in groups.values()]


def compile_expression(expression: Expr, points: np.ndarray, comm: MPI.Comm) -> fem.Expression:
    return _mending(
        comm, lambda: fem.Expression(expression, points, comm=comm, jit_options=_quiet())
    )


def _quiet() -> dict[str, list[str]]:
    """The user can do nothing about the compiler's warnings on generated code."""
    return {"cffi_extra_compile_args": [*jit.get_options()["cffi_extra_compile_args"], "-w"]}


def _mending[T](comm: MPI.Comm, build: Callable[[], T]) -> T:
    # A second try follows a stale file's removal; later ones wait for another job that compiles.
    for _ in range(12):
        try:
            return build()
        except Exception as error:  # the compiler's errors share no narrower base
            text = comm.bcast(f"{type(error).__name__}: {error}")  # only rank 0 has the cause
            named = re.search(r"remove (.*?\.c)\)", text)
            if named is None:
                raise _explained(text) from error
            stale = Path(named[1])
            on_root(comm, partial(_remove_if_stale, stale))
    raise RunError(
        f"Another job has been compiling a form for minutes. If none is, remove {stale}."
    )


def _remove_if_stale(source: Path) -> None:
    try:
        if not source.with_suffix(".c.cached").exists() and time() > source.stat().st_mtime + 5:
            for part in source.parent.glob(f"{source.stem}.*"):
                part.unlink(missing_ok=True)
    except FileNotFoundError:
        pass
    except OSError as error:
        raise RunError(f"The form cache holds the half-written '{source}'. Remove it.") from error


def _explained(text: str) -> Exception:
    compiler = (environ.get("CC") or sysconfig.get_config_var("CC") or "cc").split()[0]
    if shutil.which(compiler) is None:
        return RunError(
            f"Forms are compiled at first use, and the C compiler '{compiler}' was not found. "
            "Install one (on Debian or Ubuntu: apt install gcc python3-dev), or set CC."
        )
    if "entity_maps" in text:
        return InputError(
            "The form holds a function on another mesh. Interpolate it onto u's mesh."
        )
    if re.search("Errno|CompileError|LinkError|ImportError", text):
        return RunError(
            f"A form could not be built ({text}). Check the C compiler, and that the form cache "
            "can be written to: XDG_CACHE_HOME moves it."
        )
    return InputError(f"The form cannot be compiled. {text}")
