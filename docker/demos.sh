#!/bin/sh
# Run case files on one rank and on several, with results in serial/ and mpi/ under this folder.
#
#     [RANKS=2] sh demos.sh [CASE]...
#
# With no CASE it runs every case file in demos/, then a mesh study in 2D and one in 3D in studies/.
set -eu
demos=$(dirname "$0")/../demos ranks=${RANKS:-2}

run() {
    for case in "$@"; do
        name=$(basename "$case" .toml)
        fracfem run "$case" --overwrite --output "serial/$name"
        mpiexec -n "$ranks" fracfem run "$case" --overwrite --output "mpi/$name"
    done
}

if [ $# -gt 0 ]; then
    run "$@"
    exit
fi
run "$demos"/*.toml
fracfem study "$demos/study_l_shape.toml" --refine space --levels 3 --output studies/l_shape
mpiexec -n "$ranks" fracfem study "$demos/study_cube.toml" --refine both --levels 3 \
    --output studies/cube
