"""The form cache, when jobs share it, ranks do not, or it cannot be written."""

import os
import sys
import sysconfig
import time

import pytest
from support import python, started

from fracfem.assembly import form_cache

# The integral of x over (0, 1), through a form and through an expression.
JOB = """
import os, sys
from mpi4py import MPI
comm = MPI.COMM_WORLD
os.environ["XDG_CACHE_HOME"] = sys.argv[1].format(rank=comm.rank)
import numpy as np, ufl
from dolfinx import fem
from fracfem.geometry.meshes.shapes import make_shape
from fracfem.assembly.compiling import compile_expression, compile_form
mesh = make_shape(comm, "interval", cells=4).mesh
x = ufl.SpatialCoordinate(mesh)[0]
assert abs(comm.allreduce(fem.assemble_scalar(compile_form(x * ufl.dx))) - 0.5) < 1e-14
cells = np.arange(mesh.topology.index_map(1).size_local, dtype=np.int32)
middles = compile_expression(x, np.array([[0.5]]), comm).eval(mesh, cells)
assert abs(comm.allreduce(middles.sum()) / 4 - 0.5) < 1e-14
"""
# Says that it has started, and then waits for leave to go on.
SLOW_COMPILER = """#!/bin/sh
touch '{folder}/compiling'
until [ -e '{folder}/go' ]; do sleep 0.05; done
exec {compiler} "$@"
"""
NO_COMPILER = {"CC": "/no/compiler"}


def job(cache, **options):
    done = python("-m", "mpi4py", "-c", JOB, cache, **options)
    assert done.returncode == 0, done.stderr


def test_jobs_neither_wait_for_a_slow_compile_nor_harm_it(tmp_path):
    slow, compiler = tmp_path / "cc", os.getenv("CC") or sysconfig.get_config_var("CC")
    slow.write_text(SLOW_COMPILER.format(folder=tmp_path, compiler=compiler))
    slow.chmod(0o755)
    with started([sys.executable, "-c", JOB, tmp_path], env={"CC": str(slow)}) as first:
        while not (tmp_path / "compiling").exists():
            assert first.poll() is None, first.stderr.read()
            time.sleep(0.05)
        job(tmp_path)
        (tmp_path / "go").touch()
        assert first.wait(300) == 0, first.stderr.read()
    # This fails too if FFCx names its modules otherwise than fracfem expects.
    job(tmp_path, env=NO_COMPILER)
    assert len(os.listdir(tmp_path / "fenics")) == 2 * len(form_cache.PARTS)


def test_a_damaged_cache_is_mended(tmp_path):
    job(tmp_path)
    next(tmp_path.glob("fenics/*forms*.c")).unlink()
    next(tmp_path.glob("fenics/*expressions*.so")).write_bytes(b"")
    abandoned = tmp_path / "fenics" / f"{form_cache.WORKSHOP}old"
    abandoned.mkdir()
    os.utime(abandoned, (0, 0))
    job(tmp_path, ranks=2)
    job(tmp_path, env=NO_COMPILER)
    assert not abandoned.exists()


def test_each_rank_may_have_its_own_cache(tmp_path):
    job(tmp_path / "{rank}", ranks=2)
    job(tmp_path / "1", env=NO_COMPILER)


def test_a_cache_that_cannot_be_made_gives_way_to_a_temporary_one(tmp_path):
    (tmp_path / "file").touch()
    job(tmp_path / "file", env={"TMPDIR": str(tmp_path)})
    job(tmp_path / "file", env={"TMPDIR": str(tmp_path)} | NO_COMPILER)


@pytest.mark.parametrize(("mode", "trusted"), [(0o700, True), (0o777, False)])
def test_a_temporary_cache_that_others_may_write_is_not_used(tmp_path, monkeypatch, mode, trusted):
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    usual = tmp_path / f"fracfem-forms-{os.getuid()}"
    usual.mkdir()
    usual.chmod(mode)
    assert (form_cache._spare_cache.__wrapped__() == usual) == trusted
