"""Compiling forms, with a cache that other jobs may be filling and that ranks need not share."""

import re
import shlex
import shutil
import sysconfig
from collections.abc import Callable
from functools import partial
from os import environ
from pathlib import Path

from mpi4py import MPI

import ffcx
import numpy as np
import ufl
from dolfinx import default_scalar_type, fem, jit
from ffcx.codegeneration.jit import _compilation_signature, _compute_option_signature
from ffcx.naming import compute_signature
from ufl.core.expr import Expr

from fracfem.assembly.form_cache import adding_to, holds, usable_cache
from fracfem.errors import InputError, RunError
from fracfem.forms.blocked.joined import MappedSpace
from fracfem.forms.blocked.relocating import relocated
from fracfem.forms.traversal import integrands, nodes
from fracfem.parallel import together

type Source = ufl.Form | tuple[Expr, np.ndarray]
type Options = dict[str, list[str] | Path]


def compile_form(form: ufl.Form) -> fem.Form:
    """Compile a form, or take it from the cache. Collective."""
    domain, maps = form.ufl_domains()[0], None
    if form.arguments() and isinstance(V := form.arguments()[0].ufl_function_space(), MappedSpace):
        maps = V.entity_maps
        moved = [
            i.reconstruct(integrand=relocated(i.integrand(), domain)) for i in form.integrals()
        ]
        form = ufl.Form(moved)

    def load(options: Options) -> fem.Form:
        return fem.form(form, jit_options=options, entity_maps=maps)

    return _through_cache(domain.ufl_cargo().comm, form, load)


def compile_apart(form: ufl.Form) -> list[fem.Form]:
    """Compile a form as several that sum to it, each with one mesh, and one rule for each measure.

    Given two rules in one kernel, FFCx 0.11 reuses in the second a value that was constant over
    the points of the first, as every value is over a single point.
    """
    rules: dict[str, list[str]] = {}
    groups: dict[tuple[ufl.Mesh, int], list[ufl.Integral]] = {}
    for integral in form.integrals():
        rule = repr(sorted(integral.metadata().items()))
        known = rules.setdefault(integral.integral_type(), [])
        if rule not in known:
            known.append(rule)
        groups.setdefault((integral.ufl_domain(), known.index(rule)), []).append(integral)
    return [compile_form(ufl.Form(integrals)) for integrals in groups.values()]


def compile_expression(expression: Expr, points: np.ndarray, comm: MPI.Comm) -> fem.Expression:
    """Compile an expression at points of the reference cell, or take it from the cache."""

    def load(options: Options) -> fem.Expression:
        return fem.Expression(expression, points, comm=comm, jit_options=options)

    rows = np.reshape(points, (len(points) if points.ndim == 2 else 1, -1))
    return _through_cache(comm, (expression, rows), load)


def _through_cache[T](comm: MPI.Comm, source: Source, load: Callable[[Options], T]) -> T:
    """See that every rank's cache holds the compiled source, and let DOLFINx load it from there."""
    _refuse_rounded_orders(source)
    with together(comm):
        try:
            module = _module_name(source)
            folder = usable_cache(jit.get_options()["cache_dir"], module)
        except Exception as error:  # UFL's errors share no narrower base
            raise _explained(f"{type(error).__name__}: {error}") from error
    build = partial(_compile, source, module, folder)
    cached = comm.allreduce(holds(folder, module), op=MPI.LAND)
    if not cached:
        fill_caches(comm, build, module, folder, replace=False)
    try:
        return load(_options(folder))
    except Exception as error:  # nor do DOLFINx's
        text = comm.bcast(f"{type(error).__name__}: {error}")  # only rank 0 has the cause
        if not (cached and re.search("ImportError|ModuleNotFoundError|JIT", text)):
            raise _explained(text) from error
    fill_caches(comm, build, module, folder, replace=True)  # the cached library is damaged
    try:
        return load(_options(folder))
    except Exception as error:
        raise _explained(comm.bcast(f"{type(error).__name__}: {error}")) from error


def compiler() -> list[str]:
    """Return the command of the C compiler that builds the forms."""
    return shlex.split(environ.get("CC") or sysconfig.get_config_var("CC") or "cc")


def fill_caches(
    comm: MPI.Comm, build: Callable[[bool], None], module: str, folder: Path, replace: bool
) -> None:
    """Call `build(replace)` wherever a rank's cache lacks the module. Collective.

    Rank 0 compiles first, then one rank on each node that still lacks the module, then any.
    """
    hosts = comm.allgather(MPI.Get_processor_name())
    own_turn = 0 if comm.rank == 0 else 1 if hosts.index(hosts[comm.rank]) == comm.rank else 2
    for turn in range(3):
        with together(comm):
            if turn == own_turn and ((replace and turn < 2) or not holds(folder, module)):
                build(replace)


def _compile(source: Source, module: str, folder: Path, replace: bool) -> None:
    try:
        with adding_to(folder, module, replace=replace) as workshop:
            scalars = {"scalar_type": default_scalar_type}
            jit.ffcx_jit(MPI.COMM_SELF, source, scalars, _options(workshop))
    except Exception as error:  # the compiler's errors share no narrower base
        raise _explained(f"{type(error).__name__}: {error}") from error


def _module_name(source: Source) -> str:
    """Return the name that FFCx will give the module.

    FFCx has no public way to ask, so a test checks it.
    """
    options = jit.get_options(_options(Path()))
    tag = _compute_option_signature(ffcx.get_options({"scalar_type": default_scalar_type}))
    tag += _compilation_signature(options["cffi_extra_compile_args"], options["cffi_debug"])
    kind = "forms" if isinstance(source, ufl.Form) else "expressions"
    return f"libffcx_{kind}_{compute_signature([source], tag)}"


def _options(folder: Path) -> Options:
    # The user can do nothing about the compiler's warnings on generated code.
    flags = [*jit.get_options()["cffi_extra_compile_args"], "-w"]
    return {"cffi_extra_compile_args": flags, "cache_dir": folder}


def _explained(text: str) -> Exception:
    """Turn the text of a failure to compile into an error that names the cause and the cure."""
    program = compiler()[0]
    if shutil.which(program) is None:
        return RunError(
            f"Forms are compiled at first use, and the C compiler '{program}' was not found. "
            "Install one (on Debian or Ubuntu: apt install gcc python3-dev), or set CC."
        )
    if "entity_maps" in text:
        return InputError(
            "The form holds a function on another mesh. If that is a submesh, give Problem its "
            "`entity_maps`. Otherwise interpolate the function onto u's mesh."
        )
    if re.search("Errno|CompileError|LinkError|ImportError", text):
        return RunError(
            f"A form could not be built ({text}). Check the C compiler, and that the form cache "
            "can be written to: XDG_CACHE_HOME moves it."
        )
    return InputError(f"The form cannot be compiled. {text}")


def _refuse_rounded_orders(source: Source) -> None:
    """Refuse a Bessel function of fractional order.

    C's Bessel functions take a whole order, and the compiler would drop the fraction.
    """
    roots = integrands(source.integrals()) if isinstance(source, ufl.Form) else source[:1]
    for node in nodes(*roots):
        if isinstance(node, ufl.classes.BesselFunction) and float(node.ufl_operands[0]) % 1:
            raise InputError(
                f"A Bessel function of order {node.ufl_operands[0]} cannot be compiled: the order "
                "must be whole. Interpolate SciPy's function into a Function."
            )
