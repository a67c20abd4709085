#!/bin/sh
# Install this checkout of fracfem, and print the path of the Python that has it.
#
#     sh docker/setup.sh [EXTRA]        EXTRA is test, lint or bench
#
# DOLFINx is that of the active Python, or else that of .venv, or else conda-forge's, and only with
# no conda client a third party's wheel. PYTHON=/path/to/python takes that Python's, or the wheel.
set -eu
cd "$(dirname "$0")/.."
. docker/venv.sh
extra=${1:-}
venv=$PWD/.venv/bin/python

# A virtual environment or the active conda one, if pip can write in it, is the user's to fill.
may_install_in() {
    "$1" -P - <<'PYTHON'
import importlib.util, os, sys, sysconfig
active = os.path.realpath(os.environ.get("CONDA_PREFIX") or os.devnull)
own = sys.prefix != sys.base_prefix or os.path.realpath(sys.prefix) == active
writable = os.access(sysconfig.get_path("purelib"), os.W_OK)
spack = os.path.isdir(os.path.join(sys.prefix, ".spack"))
sys.exit(not (own and writable and not spack and importlib.util.find_spec("pip")))
PYTHON
}

choose_python() {
    for name in "$@"; do
        runs "$name" && has "$name" dolfinx || continue
        python=$("$name" -c 'import sys; print(sys.executable)')
        if [ "$(dirname "$python")" -ef .venv/bin ]; then
            has "$python" pip || "$python" -m ensurepip >/dev/null
        elif ! may_install_in "$python"; then
            venv_borrowing_from "$python"
            python=$venv
        fi
        return
    done
    python=$venv
    if [ -n "${PYTHON:-}" ]; then
        venv_is_made_from "$PYTHON" && has "$venv" dolfinx && return
        venv_for_wheel "$PYTHON" "PYTHON=$PYTHON has no DOLFINx"
        binary=binary
    elif client=$(sh docker/conda.sh 2>/dev/null); then
        venv_from_conda "$client"
    else
        base=$(find_python)
        venv_for_wheel "$base" "No conda client is on the PATH"
        binary=binary
    fi
}

clear_broken_venv
binary=
if [ -n "${PYTHON:-}" ]; then
    runs "$PYTHON" || fail "PYTHON=$PYTHON does not run, or is older than Python 3.12."
    choose_python "$PYTHON"
else
    choose_python python python3 "$venv"
fi
PATH=$(dirname "$python"):$PATH # conda's C compiler is there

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
    *) fail "fracfem needs DOLFINx 0.11, and $python has $found. Upgrade it, or leave that" \
        "environment (if it is .venv, remove it) and make will build its own." ;;
    esac
fi

compiler=${CC:-$("$python" -c 'import sysconfig; print(sysconfig.get_config_var("CC"))')}
command -v "${compiler%% *}" >/dev/null ||
    fail "DOLFINx compiles forms with a C compiler, and '${compiler%% *}' was not found." \
        "Install one (apt install gcc, dnf install gcc, conda install c-compiler), or set CC."

extras=$binary${binary:+${extra:+,}}$extra
say "Installing fracfem${extras:+[$extras]} for $python${binary:+ (DOLFINx takes about a minute)}"
PIP_ROOT_USER_ACTION=ignore "$python" -m pip install --quiet --disable-pip-version-check \
    --editable ".${extras:+[$extras]}" >&2 ||
    fail "The installation failed. docs/install.md has other ways to get DOLFINx."

"$python" -c 'from mpi4py import MPI; import dolfinx' >&2 ||
    fail "DOLFINx is installed but cannot be imported. If the crash above is in UCX and this is" \
        "not a cluster, run: export UCX_TLS=self,sm,tcp"
# Only some meshes need gmsh, and a run that does says how to get it.
reason=$("$python" -c 'import gmsh' 2>&1) ||
    say "warning: .geo and .msh meshes need gmsh, which cannot load: $(echo "$reason" | tail -n 1)" \
        "docs/install.md says how to get it."

echo "$state" >"$stamp"
echo "$python"
