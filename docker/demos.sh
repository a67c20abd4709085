#!/bin/sh
# Run case files on one rank and on several, with results in serial/ and mpi/ under this folder.
#
#     [RANKS=2] sh demos.sh [CASE]...        with no CASE, every case file in demos/
set -eu
[ $# -gt 0 ] || set -- "$(dirname "$0")"/../demos/*.toml

for case in "$@"; do
    name=$(basename "$case" .toml)
    fracfem run "$case" --overwrite --output "serial/$name"
    mpiexec -n "${RANKS:-2}" fracfem run "$case" --overwrite --output "mpi/$name"
done
