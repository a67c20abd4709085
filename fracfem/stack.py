"""Checks that PETSc was built, and this process started, in a way that fracfem can work with."""

import os

from mpi4py import MPI

import dolfinx
import numpy as np
from petsc4py import PETSc

from fracfem.errors import InputError, warn


def check_stack() -> None:
    """Refuse a PETSc with other scalars than float64, and warn of ranks that did not join up.

    It does not communicate: every rank has the same build, so all of them raise alike.
    """
    _require_real_scalars()
    if MPI.COMM_WORLD.size == 1:
        _warn_if_started_with_others()


def _require_real_scalars() -> None:
    for scalar in map(np.dtype, (PETSc.ScalarType, dolfinx.default_scalar_type)):
        if scalar != np.float64:
            kind = "complex" if scalar.kind == "c" else "single-precision"
            raise InputError(
                f"This PETSc is a {kind} build ({scalar}), and fracfem needs a real one in double "
                "precision. With conda, install 'petsc=*=*real*'; with Spack, petsc~complex+double;"
                " in DOLFINx's own image, run `source dolfinx-real-mode`."
            )


def _warn_if_started_with_others() -> None:
    # Only a warning, since a launcher may also be used to start separate runs on purpose.
    # mpiexec comes first: inside a Slurm job it starts its own helpers as a step.
    if count := os.environ.get("OMPI_COMM_WORLD_SIZE") or os.environ.get("MPI_LOCALNRANKS"):
        count = os.environ.get("PMI_SIZE", count)
        launcher = "mpiexec"
        cure = f"use the mpiexec of DOLFINx's own MPI, which is {MPI.get_vendor()[0]}"
    else:
        count = os.environ.get("SLURM_STEP_NUM_TASKS", "")
        launcher = "srun"
        cure = "give srun --mpi=pmi2 for MPICH, or --mpi=pmix for Open MPI"
    if count.isdecimal() and int(count) > 1:
        warn(
            f"{launcher} started {count} tasks, but this one is alone in its MPI job, so each "
            f"makes a separate run on 1 rank. For one run on {count} ranks, {cure}."
        )
