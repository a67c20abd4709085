#!/bin/sh
# Build a conda environment with whichever of micromamba, mamba and conda is on the PATH.
#
#     sh docker/conda.sh FOLDER [FILE]        FILE is docker/environment.yml by default
#     sh docker/conda.sh                      only prints the client's name, or fails
set -eu
client=
for name in micromamba mamba conda; do
    # Being on the PATH is not enough: a pyenv shim may be there and fail.
    if "$name" --version >/dev/null 2>&1; then client=$name && break; fi
done
if [ -z "$client" ]; then
    echo "None of micromamba, mamba and conda is on the PATH." >&2
    exit 1
fi
[ $# -gt 0 ] || { echo "$client"; exit; }

# Not every version of `env create` takes --yes.
export CONDA_ALWAYS_YES=true MAMBA_ALWAYS_YES=true
# Other channels in the user's settings have builds that do not mix with conda-forge's.
export CONDA_CHANNEL_PRIORITY=strict MAMBA_CHANNEL_PRIORITY=strict
# What the packages print matters only on failure.
log=$("$client" env create --quiet --prefix "$1" \
    --file "${2:-$(dirname "$0")/environment.yml}" </dev/null 2>&1) ||
    { printf '%s\n' "$log" >&2; exit 1; }

# The clients' own activation needs their hooks in the shell. Python's scripts for it need none.
"$1/bin/python" -I - "$1" <<'PYTHON'
import sys, venv
builder = venv.EnvBuilder(prompt="fracfem")
builder.setup_scripts(builder.ensure_directories(sys.argv[1]))
PYTHON
