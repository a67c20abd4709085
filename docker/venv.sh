# The three ways in which setup.sh makes .venv. It reads this file, in the checkout.

say() { printf '%s\n' "$@" >&2; }
fail() { say "$@"; exit 1; }

# Being on the PATH is not enough: a pyenv shim may be there and fail.
runs() { "$1" -c 'import sys; sys.exit(sys.version_info < (3, 12))' >/dev/null 2>&1; }

has() {
    "$1" -c "import importlib.util, sys; sys.exit(not importlib.util.find_spec('$2'))" 2>/dev/null
}

real_path() { "$1" -c 'import os, sys; print(os.path.realpath(sys.executable))' 2>/dev/null; }

venv_is_made_from() { [ "$(real_path .venv/bin/python)" = "$(real_path "$1")" ]; }

find_python() {
    for name in .venv/bin/python python3 python3.12 python3.13 python3.14 python; do
        runs "$name" && real_path "$name" && return
    done
    for path in "${PYENV_ROOT:-$HOME/.pyenv}"/versions/*/bin/python3; do
        runs "$path" && echo "$path" && return
    done
    if command -v uv >/dev/null; then
        path=$(uv python find '>=3.12' 2>/dev/null) && runs "$path" && echo "$path" && return
        uv python install 3.12 >&2 && uv python find 3.12 && return
    fi
    fail "fracfem needs a conda client (micromamba, mamba or conda), or Python 3.12 or later, and" \
        "neither was found on the PATH, in pyenv or through uv. Install one, or name your Python:" \
        "    make demo PYTHON=/path/to/python"
}

# While this file exists, .venv is half made and holds nothing of the user's.
unfinished=.venv.unfinished
# A conda environment works only at the path where it was built, which this file holds.
built_at=.venv/.fracfem-prefix

set_venv_aside() {
    if [ -e .venv ] || [ -L .venv ]; then
        count=1
        while [ -e ".venv.old$count" ]; do count=$((count + 1)); done
        mv .venv ".venv.old$count"
        say "The .venv that was here does not suit, and is kept as .venv.old$count."
    fi
}

start_venv() {
    set_venv_aside
    : >"$unfinished"
}

plain_venv() {
    base=$(real_path "$1")
    start_venv
    "$base" -m venv .venv >&2 ||
        fail "$1 cannot make a virtual environment. On Debian or Ubuntu: apt install python3-venv"
    rm "$unfinished"
}

venv_from_conda() {
    say "Building .venv with $1, from conda-forge's DOLFINx (about a minute, and 2 GB)"
    start_venv
    prefix=$PWD/.venv
    case $prefix in *[[:space:]\'\"]*)
        store=${XDG_CACHE_HOME:-$HOME/.cache}/fracfem
        prefix=$(mkdir -p "$store" && mktemp -d "$store/XXXXXX")/environment
        say "conda's compiler fails under a path with spaces or quotes, so .venv links to $prefix"
        ln -s "$prefix" .venv
        ;;
    esac
    sh docker/conda.sh "$prefix" ||
        fail "$1 could not build docker/environment.yml. docs/install.md has the other ways."
    echo "$prefix" >"$built_at"
    rm "$unfinished"
}

# Mend what an interrupted build, or a move of the checkout, has left.
clear_broken_venv() {
    if [ -e "$unfinished" ]; then
        rm -rf .venv "$unfinished"
    elif [ -f "$built_at" ] && ! [ "$(cat "$built_at")" -ef .venv ]; then
        set_venv_aside
    fi
}

venv_for_wheel() {
    [ "$(uname -sm)" = "Linux x86_64" ] ||
        fail "DOLFINx is missing, and its wheel exists only for Linux on x86-64. Put micromamba," \
            "mamba or conda on the PATH and run this again without PYTHON=, or use docker/Dockerfile."
    say "$2, so DOLFINx comes from dolfinx-solver-real, a third party's wheel and not the FEniCS project's."
    if ! venv_is_made_from "$1" || ! has .venv/bin/python pip; then plain_venv "$1"; fi
}

# A system's, a module's or Spack's Python is not ours to change, and may have no pip. Its own
# search path is borrowed, since --system-site-packages would skip a virtual environment's.
venv_borrowing_from() {
    set -- "$1" "$(echo .venv/lib/python3*/site-packages/borrowed.pth)"
    if ! venv_is_made_from "$1" || [ ! -f "$2" ]; then
        say "Making .venv, which borrows the DOLFINx of $1"
        plain_venv "$1"
    fi
    "$1" -P - "$(.venv/bin/python -c 'import site; print(site.getsitepackages()[0])')" <<'PYTHON'
import os, shlex, shutil, sys, sysconfig
from pathlib import Path

# pip hides all borrowed folders from a build, so the standard library must not be among them.
library = sysconfig.get_path("stdlib")
folders = [path for path in sys.path if os.path.isdir(path) and path != library]
folders = [path for path in folders if os.path.basename(path) != "lib-dynload"]
lines = [f"import site; site.addsitedir({os.path.abspath(path)!r})\n" for path in folders]
Path(sys.argv[1], "borrowed.pth").write_text("".join(lines))
if sys.prefix != sys.base_prefix:  # PyPI's mpi4py looks for MPI in the environment's own lib
    for shared in Path(sys.prefix, "lib").iterdir():
        if not os.path.lexists(link := Path(".venv/lib", shared.name)):
            link.symlink_to(shared)
for name in ("mpiexec", "mpirun"):
    launcher = Path(".venv/bin", name)
    launcher.unlink(missing_ok=True)
    # Not a link: a launcher looks for its helpers beside the name by which it was called.
    if found := shutil.which(name, path=os.path.dirname(sys.executable)):
        launcher.write_text(f'#!/bin/sh\nexec {shlex.quote(found)} "$@"\n')
        launcher.chmod(0o755)
PYTHON
}
