"""Compiling C into a library, which is kept in the cache of compiled forms."""

import ctypes
import hashlib
import subprocess
from contextlib import suppress
from functools import partial
from pathlib import Path

from mpi4py import MPI

from dolfinx import jit

from fracfem.assembly.batched.lanes import flags, prelude
from fracfem.assembly.compiling import compiler, fill_caches
from fracfem.assembly.form_cache import PARTS, adding_to, holds, usable_cache


def library_of(comm: MPI.Comm, functions: str) -> ctypes.CDLL | None:
    """Return the compiled functions, or None on all ranks if any cannot have them. Collective.

    DOLFINx then assembles, and if it cannot compile either, its error names the cause.
    """
    options = jit.get_options()
    source = f"{prelude()}\n{functions}\n"
    words = [*options["cffi_extra_compile_args"], *flags(), "-w", "-shared", "-fPIC"]
    module = f"libfracfem_loops_{hashlib.sha1(repr((source, words)).encode()).hexdigest()}"
    folder = usable_cache(options["cache_dir"], module)
    build = partial(_build, source, words, module, folder)
    cached = comm.allreduce(holds(folder, module), MPI.LAND)
    if not cached:
        fill_caches(comm, build, module, folder, replace=False)
    library = _loaded(comm, folder / (module + PARTS[0]))
    if library is None and cached:  # the cached library is damaged
        fill_caches(comm, build, module, folder, replace=True)
        library = _loaded(comm, folder / (module + PARTS[0]))
    return library


def _build(source: str, words: list[str], module: str, folder: Path, replace: bool) -> None:
    failures = (OSError, subprocess.CalledProcessError)
    with suppress(*failures), adding_to(folder, module, replace=replace) as workshop:
        library, mark, code = (workshop / (module + part) for part in PARTS)
        code.write_text(source)
        command = [*compiler(), *words, str(code), "-o", str(library), "-lm"]
        subprocess.run(command, check=True, capture_output=True, stdin=subprocess.DEVNULL)
        mark.touch()


def _loaded(comm: MPI.Comm, path: Path) -> ctypes.CDLL | None:
    library = None
    with suppress(OSError):
        library = ctypes.CDLL(str(path.absolute()))
    return library if comm.allreduce(library is not None, MPI.LAND) else None
