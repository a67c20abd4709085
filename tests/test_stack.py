"""Builds of PETSc that cannot be used, ranks that did not join up, and the libraries' versions."""

import re

import numpy as np
import pytest
from petsc4py import PETSc
from runs import ROD, write_case
from support import ROOT, python

import fracfem
from fracfem.stack import check_stack


@pytest.mark.parametrize(
    ("scalar", "name"), [(np.complex128, "complex"), (np.float32, "single-precision")]
)
def test_every_way_in_refuses_other_scalars_by_name(scalar, name, tmp_path, monkeypatch):
    case = write_case(tmp_path, ROD)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(PETSc, "ScalarType", scalar)
    for call in (
        lambda: fracfem.run_case(case),
        lambda: fracfem.study(case, refine="time", levels=2),
        lambda: fracfem.read_mesh(ROOT / "meshes/l_shape.geo"),
        lambda: fracfem.Problem(None, None),
    ):
        with pytest.raises(fracfem.InputError, match=f"PETSc is a {name} build"):
            call()
    assert list(tmp_path.iterdir()) == [case]


def test_the_command_refuses_a_complex_petsc_on_every_rank_and_says_so_once(tmp_path):
    script = """if True:
        from mpi4py import MPI
        from petsc4py import PETSc
        from fracfem.cli.main import main
        PETSc.ScalarType = complex
        assert MPI.COMM_WORLD.allgather(main(["run", "case.toml"])) == [2, 2]
    """
    write_case(tmp_path, ROD)
    done = python("-c", script, ranks=2, cwd=tmp_path)
    assert done.returncode == 0
    assert re.fullmatch(r"error: This PETSc is a complex build.*\n", done.stderr)


@pytest.mark.parametrize(
    ("variables", "message"),
    [
        ({"SLURM_STEP_NUM_TASKS": "3"}, "srun started 3 tasks.*--mpi=pmi2.*--mpi=pmix"),
        ({"SLURM_STEP_NUM_TASKS": "3", "PMI_SIZE": "3"}, "srun started 3 tasks"),
        ({"OMPI_COMM_WORLD_SIZE": "4"}, "mpiexec started 4 tasks.*own MPI"),
        ({"MPI_LOCALNRANKS": "1", "PMI_SIZE": "2"}, "mpiexec started 2 tasks.*own MPI"),
    ],
)
def test_a_rank_that_was_started_with_others_but_is_alone_says_so(variables, message, monkeypatch):
    for name, value in variables.items():
        monkeypatch.setenv(name, value)
    with pytest.warns(fracfem.FracfemWarning, match=message):
        check_stack()


@pytest.mark.filterwarnings("error::fracfem.FracfemWarning")
@pytest.mark.parametrize(
    "variables",
    [
        {"SLURM_NTASKS": "32"},
        {"SLURM_NTASKS": "32", "SLURM_STEP_NUM_TASKS": "1"},
        {"SLURM_STEP_NUM_TASKS": "2", "MPI_LOCALNRANKS": "1", "PMI_SIZE": "1"},
    ],
)
def test_one_rank_on_purpose_inside_a_larger_job_is_not_warned(variables, monkeypatch):
    for name, value in variables.items():
        monkeypatch.setenv(name, value)
    check_stack()


def test_threadpoolctl_knows_the_openblas_of_numpy_and_scipy():
    """PyPI's builds rename it, and a threadpoolctl that misses it limits no threads."""
    script = """if True:
        import os, re, sys, numpy, psutil, scipy.linalg, threadpoolctl
        maps = psutil.Process().memory_maps() if sys.platform == "linux" else []
        loaded = {one.path for one in maps if re.search("lib[^/]*openblas[^/]*$", one.path)}
        known = {os.path.realpath(one["filepath"]) for one in threadpoolctl.threadpool_info()}
        print(sorted(loaded - known))
    """
    done = python("-c", script)
    assert done.stdout == "[]\n", done.stderr
