import os
from pathlib import Path
from xml.etree import ElementTree

import meshio
import numpy as np
import pytest
from dolfinx import fem
from dolfinx.io import XDMFFile
from geometry import on_ranks
from geometry.samples import CUBE, GROUPED, count, geo, msh, polynomial
from storage import any_mesh
from support import ROOT, python

from fracfem.geometry.meshes.loading import read_mesh
from fracfem.storage.checkpoints.vectors import write_checkpoint

PAIR = """SetFactory("OpenCASCADE"); Rectangle(1) = {0, 0, 0, 1, 1};
Transfinite Curve{:} = 2; Transfinite Surface{1}; Physical Surface(1) = {1};"""
ONE_CELL = (
    "Point(1) = {0, 0, 0}; Point(2) = {1, 0, 0}; Line(1) = {1, 2}; Transfinite Curve{1} = 2;\n"
)
FORK = """Point(1) = {0, 0, 0}; Point(2) = {1, 0, 0}; Point(3) = {0, 2, 0}; Point(4) = {-3, 0, 0};
Line(1) = {1, 2}; Line(2) = {1, 3}; Line(3) = {1, 4};"""


def prepare(folder):
    slab = read_mesh(msh(folder, GROUPED, "slab.msh"))
    with XDMFFile(slab.mesh.comm, folder / "slab.xdmf", "w") as file:
        file.write_mesh(slab.mesh)
        file.write_meshtags(slab.cell_tags, slab.mesh.geometry)
        file.write_meshtags(slab.facet_tags, slab.mesh.geometry)
    msh(folder, PAIR, "pair.msh")
    geo(folder, ONE_CELL, "one.geo")
    cut = (folder / "slab.msh").read_text()[:-20]
    for name, text in {"cube.geo": CUBE, "fork.geo": FORK, "bad.geo": "(", "cut.msh": cut}.items():
        geo(folder, text, name)
    found = on_ranks.meshes(folder)
    edges = fem.Function(fem.functionspace(found["triangle3"], ("N1curl", 1)))
    write_checkpoint(folder / "edges", edges.function_space, [edges.x.array], {})
    on_ranks.check_shapes()
    on_ranks.save(folder, found)
    on_ranks.check_output(folder, found)
    return found


def run_script(script, *arguments, ranks):
    paths = os.pathsep.join([str(ROOT / "tests"), *filter(None, [os.getenv("PYTHONPATH")])])
    environment = {"PYTHONPATH": paths, "OMP_NUM_THREADS": "1"}
    done = python("-m", "mpi4py", script, *arguments, ranks=ranks, env=environment)
    assert done.returncode == 0, done.stderr
    assert not done.stdout  # where the graph partitioner complains


def pieces(frames):
    summary = frames / "000000.pvtu"
    if not summary.exists():
        return [meshio.read(frames / "000000.vtu")]
    sources = ElementTree.parse(summary).findall(".//Piece")
    return [meshio.read(frames / piece.get("Source")) for piece in sources]


@pytest.mark.parametrize("ranks", [2, 3])
def test_several_ranks_agree_with_one(tmp_path, ranks):
    found, script = prepare(tmp_path), Path(on_ranks.__file__)
    run_script(script, tmp_path, ranks=ranks)
    on_ranks.restore(tmp_path, found, ranks)
    for name, mesh in found.items():
        images = [np.load(tmp_path / f"{name}-image{n}.npy") for n in (1, ranks)]
        np.testing.assert_allclose(*images, atol=1e-6, equal_nan=False, err_msg=name)
        read = pieces(tmp_path / f"{name}-fields{ranks}" / "u_frames")
        assert sum(len(piece.cells[0].data) for piece in read) == count(mesh)
        for piece in read:
            assert piece.point_data["u"] == pytest.approx(polynomial(2)(piece.points.T))


def test_checkpoints_of_any_mesh_move_between_numbers_of_ranks(tmp_path):
    any_mesh.exchange(tmp_path, [])
    run_script(any_mesh.__file__, tmp_path, 1, ranks=3)
    run_script(any_mesh.__file__, tmp_path, 3, ranks=2)
    any_mesh.exchange(tmp_path, [2, 3])
