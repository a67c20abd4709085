# Untried: conda has not solved this file.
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
  - mpich
  - c-compiler
  - python-gmsh
  - matplotlib-base
  - scipy
  - threadpoolctl
  - make
  - pip
