#!/bin/sh
# Install this checkout of fracfem, and print the path of the Python that has it.
#
#     sh docker/setup.sh [EXTRA]        EXTRA is test, lint or bench
#
# An active environment that has DOLFINx is used as it is. Otherwise .venv is made, and DOLFINx
# comes from the extra "binary". PYTHON=/path/to/python overrides the search for an interpreter.
set -eu
cd "$(dirname "$0")/.."
extra=${1:-}

say() { printf '%s\n' "$@" >&2; }
fail() { say "$@"; exit 1; }

# Being on PATH is not enough: a pyenv shim may be there and fail.
runs() { "$1" -c 'import sys; sys.exit(sys.version_info < (3, 12))' >/dev/null 2>&1; }

has_dolfinx() {
    "$1" -c 'import importlib.util, sys; sys.exit(not importlib.util.find_spec("dolfinx"))' \
        2>/dev/null
}

isolated() {
    [ -n "${CONDA_PREFIX:-}" ] || "$1" -c 'import sys; sys.exit(sys.prefix == sys.base_prefix)'
}

find_python() {
    for name in python3 python3.12 python3.13 python3.14 python; do
        runs "$name" && echo "$name" && return
    done
    for path in "${PYENV_ROOT:-$HOME/.pyenv}"/versions/*/bin/python3; do
        runs "$path" && echo "$path" && return
    done
    if command -v uv >/dev/null; then
        path=$(uv python find '>=3.12' 2>/dev/null) && runs "$path" && echo "$path" && return
        uv python install 3.12 >&2 && uv python find 3.12 && return
    fi
    fail "fracfem needs Python 3.12 or later, and none was found on PATH, in pyenv or through uv." \
        "Install one (apt install python3.12-venv, pyenv install 3.12, uv python install 3.12)," \
        "or name it: make demo PYTHON=/path/to/python"
}

make_venv() {
    runs .venv/bin/python && .venv/bin/python -m pip --version >/dev/null 2>&1 && return
    base=${base:-$(find_python)} || exit 1
    say "Making .venv with $("$base" --version)"
    "$base" -m venv --clear "$@" .venv >&2 ||
        fail "$base cannot make a virtual environment. On Debian or Ubuntu: apt install python3-venv"
}

if [ -n "${PYTHON:-}" ]; then
    runs "$PYTHON" || fail "PYTHON=$PYTHON does not run, or is older than Python 3.12."
    set -- "$PYTHON"
else
    set -- python python3
fi
base=${PYTHON:-} python= binary=
for name in "$@"; do
    if runs "$name" && has_dolfinx "$name"; then
        base=$name
        python=$("$name" -c 'import sys; print(sys.executable)')
        break
    fi
done

if [ -z "$python" ]; then
    make_venv
    python=$PWD/.venv/bin/python
    has_dolfinx "$python" || binary=binary
    [ -z "$binary" ] || [ "$(uname -sm)" = "Linux x86_64" ] ||
        fail "DOLFINx is missing, and its wheel exists only for Linux on x86-64. Install it with" \
            "    conda env create -f docker/environment.yml && conda activate fracfem" \
            "and run this again, or use docker/Dockerfile."
elif ! isolated "$python"; then
    # A system or module Python is not ours to change, so it is borrowed from.
    make_venv --system-site-packages
    python=$PWD/.venv/bin/python
    has_dolfinx "$python" ||
        fail ".venv cannot see the DOLFINx that $base has. Remove .venv and run this again."
fi

# A stamp in the environment spares later calls the seconds that pip and the checks take.
stamp=$("$python" -c 'import sys; print(sys.prefix)')/.fracfem-${extra:-base}
state="$PWD $(cksum <pyproject.toml)"
if [ -z "$binary" ] && [ "$(cat "$stamp" 2>/dev/null)" = "$state" ] &&
    "$python" -I -c 'from importlib.metadata import version; version("fracfem")' 2>/dev/null; then
    echo "$python"
    exit
fi

# An install that was cut short may have left the wheel without the packages that it needs.
"$python" -c 'from importlib.metadata import version; version("dolfinx-solver-real")' 2>/dev/null &&
    binary=binary

if [ -z "$binary" ]; then
    found=$("$python" -c 'from mpi4py import MPI; import dolfinx; print(dolfinx.__version__)') ||
        fail "The DOLFINx of $python cannot be imported."
    case $found in
    0.11.*) ;;
    *) fail "fracfem needs DOLFINx 0.11, and $python has $found." \
        "Upgrade it, or leave that environment and fracfem will install its own in .venv." ;;
    esac
fi

compiler=${CC:-$("$python" -c 'import sysconfig; print(sysconfig.get_config_var("CC"))')}
command -v "${compiler%% *}" >/dev/null ||
    fail "DOLFINx compiles forms with a C compiler, and '${compiler%% *}' was not found." \
        "Install one (apt install gcc, dnf install gcc, conda install c-compiler), or set CC."

extras=$binary${binary:+${extra:+,}}$extra
say "Installing fracfem${extras:+[$extras]} for $python${binary:+ (DOLFINx takes about a minute)}"
"$python" -m pip install --quiet --disable-pip-version-check --editable ".${extras:+[$extras]}" >&2 ||
    fail "The installation failed. docs/install.md has other ways to get DOLFINx."

"$python" -c 'from mpi4py import MPI; import dolfinx' >&2 ||
    fail "DOLFINx is installed but cannot be imported. If the crash above is in UCX and this is" \
        "not a cluster, run: export UCX_TLS=self,sm,tcp"
reason=$("$python" -c 'import gmsh' 2>&1) ||
    fail "gmsh cannot load: $(echo "$reason" | tail -n 1)" \
        "It needs system libraries. On Debian or Ubuntu:" \
        "    apt install libglu1-mesa libgl1 libgomp1 libxcursor1 libxft2 libxinerama1" \
        "On Fedora or RHEL:" \
        "    dnf install mesa-libGLU mesa-libGL libgomp libXcursor libXft libXinerama"

echo "$state" >"$stamp"
echo "$python"
