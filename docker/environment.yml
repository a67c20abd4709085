# The FEniCS project's own build of DOLFINx, and what fracfem needs beside it. `make` builds .venv
# from this file, and docker/Dockerfile the image. For an environment with a name:
#
#     conda env create -f docker/environment.yml
#     conda activate fracfem
#     make demo
name: fracfem
channels:
  - conda-forge
dependencies:
  - python>=3.12
  - fenics-dolfinx=0.11
  - petsc=*=*real*
  - petsc4py
  - mpich  # or openmpi
  - libblas=*=*openblas  # the solver may otherwise pick BLIS, with which MUMPS is far slower
  - c-compiler
  - python-gmsh
  - matplotlib-base
  - scipy
  - threadpoolctl
  - make
  - pip
