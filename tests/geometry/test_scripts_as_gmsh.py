"""A script gives the mesh that gmsh would save, and its worker ends with the run."""

import math
import signal
import sys
import time

import psutil
import pytest
from geometry.samples import CUBE, OCC, SLAB, count, geo, measure, msh
from support import started

from fracfem.errors import InputError
from fracfem.geometry.meshes.loading import read_mesh

pytestmark = pytest.mark.filterwarnings("error::fracfem.errors.FracfemWarning")

PLATE = "\nRectangle(1) = {0, 0, 0, width, 1};\n"
OPTIONAL = 'width = 1; If (FileExists("{0}")) Include "{0}"; EndIf'


@pytest.mark.parametrize(
    ("reading", "area"),
    [
        (OPTIONAL.format("width.geo"), 3),
        (OPTIONAL.format("absent.geo"), 1),
        ('w() = ListFromFile("../RootSystem.txt"); width = w(1);', 5),
        ('Include StrCat(CurrentDirectory, "width.geo");', 3),
        ('Include StrCat(StrPrefix(General.FileName), "_more.geo");', 4),
        ('width = 0; For i In {1:3}\n Include Sprintf("parts\\p%g.geo", i);\n EndFor', 6),
        ('width = 2; If (!Exists(once)) once = 1; Include "back.geo"; EndIf', 2),
    ],
)
def test_files_beside_the_script(tmp_path, reading, area):
    folder = tmp_path / "Save it's here"
    (folder / "parts").mkdir(parents=True)
    geo(tmp_path, "4 5 6\n", "RootSystem.txt")
    geo(folder, "width = 3;", "width.geo")
    geo(folder, "width = 4;", "model_more.geo")
    geo(folder, 'If (!Exists(once)) Include "model.geo"; EndIf', "back.geo")
    for i in (1, 2, 3):
        geo(folder / "parts", f"width += {i};", f"p{i}.geo")
    assert measure(read_mesh(geo(folder, OCC + reading + PLATE)).mesh) == pytest.approx(area)


def test_sizes_from_files(tmp_path):
    script = OCC + "width = 1;" + PLATE + "Mesh.MeshSizeExtendFromBoundary = 0;\n"
    geo(tmp_path, "-1 -1 -1\n3 3 3\n2 2 2\n" + "0.051 " * 8, "sizes.txt")
    field = 'Field[1] = Structured; Field[1].FileName = "sizes.txt"; Field[1].TextFormat = 1;'
    geo(tmp_path, 'View "h" { ST(-1,-1,0, 9,-1,0, -1,9,0){0.051, 0.051, 0.051}; };', "h.pos")
    for sizes in (field + "Background Field = 1;", 'Merge "h.pos";\nBackground Mesh View[0];'):
        assert len(read_mesh(geo(tmp_path, script + sizes)).facets("xmin")) == 20


def test_the_options_saved_beside_a_script(tmp_path):
    geo(
        tmp_path,
        "General.RotationX = 3;\nMesh.ElementOrder = 2; // Order\n",
        "model.geo.opt",
    )
    assert read_mesh(geo(tmp_path, SLAB)).mesh.geometry.cmaps[0].degree == 2


def test_saved_options_may_share_a_line_and_hold_arithmetic_but_nothing_else(tmp_path):
    saved = 'Mesh.Color.Lines = {0,0,0}; Geometry.OCCTargetUnit = "";\n'
    geo(tmp_path, saved + "Mesh.MeshSizeFactor = 2; Mesh.ScalingFactor = 1/2;", "model.geo.opt")
    assert measure(read_mesh(geo(tmp_path, SLAB)).mesh) == pytest.approx(3 / 4)
    geo(tmp_path, "Mesh.ScalingFactor = scale;", "model.geo.opt")
    with pytest.raises(InputError, match=r"ScalingFactor = scale.*Move that line"):
        read_mesh(geo(tmp_path, SLAB))


def test_a_merged_mesh_in_another_format(tmp_path):
    msh(tmp_path, SLAB, "slab.vtk")
    assert measure(read_mesh(geo(tmp_path, 'Merge "slab.vtk";')).mesh) == pytest.approx(3)


def test_own_meshing_commands_follow_the_size(tmp_path):
    disc = read_mesh(geo(tmp_path, OCC + "Disk(1) = {0, 0, 0, 1}; Mesh 2; SetOrder 2;"), size=0.3)
    assert measure(disc.mesh) == pytest.approx(math.pi, abs=1e-4)
    square = OCC + "width = 1;" + PLATE + "Mesh 2;"
    recombined = read_mesh(geo(tmp_path, square + "RecombineMesh;"), size=0.125)
    assert recombined.mesh.topology.cell_name() == "quadrilateral"
    assert len(recombined.facets("xmin")) == 8
    assert len(read_mesh(geo(tmp_path, square + "RefineMesh;"), size=0.5).facets("xmin")) == 4


def test_a_volume_in_a_group_is_meshed_after_the_scripts_surfaces(tmp_path):
    assert measure(read_mesh(geo(tmp_path, CUBE + "Mesh 2;")).mesh) == pytest.approx(6)
    solid = read_mesh(geo(tmp_path, CUBE + "Mesh 2; Physical Volume(1) = {1};"))
    assert measure(solid.mesh) == pytest.approx(1)


def test_a_compound_surface(tmp_path):
    script = SLAB + "Compound Surface{1, 2}; Physical Surface(1) = {1, 2};"
    assert measure(read_mesh(geo(tmp_path, script)).mesh) == pytest.approx(3)


ON_AN_EDGE = """Point(20) = {0, 0, 0}; Point(21) = {1, 0, 0}; Line(20) = {20, 21};
Transfinite Curve{20} = 24; Curve{20} In Surface{1};"""


@pytest.mark.parametrize("more", ["", "Mesh 2;", "Rectangle(9) = {5, 0, 0, 1, 1};"])
def test_a_surface_that_gmsh_gives_up_on(tmp_path, more):
    script = OCC + "width = 1;" + PLATE + ON_AN_EDGE + more
    # gmsh 4.13 reports this itself. Later ones say nothing, and leave the surface empty.
    with pytest.raises(InputError, match=r"model\.geo.*(no cells in|\(on) surface 1"):
        read_mesh(geo(tmp_path, script))


@pytest.mark.parametrize(
    ("ending", "size", "fault"),
    [
        ("Mesh.ScalingFactor = 0.001;", None, "ScalingFactor"),
        ("Mesh 2; SetOrder 2;", 0.3, "meshing commands"),
        ("Mesh 2; RefineMesh;", 0.3, "meshing commands"),
        ('If (FileExists("model.geo")) MeshSize{:} = 0.2; EndIf', None, "FileExists"),
        ('If (FileExists("absent.geo")) MeshSize{:} = 0.2; EndIf', None, None),
        ("Mesh 2;", 0.5, None),
    ],
)
def test_the_first_releases_mesh_is_made_unless_it_was_wrong(tmp_path, ending, size, fault):
    path = geo(tmp_path, SLAB + ending)
    if fault:
        with pytest.raises(InputError, match=f"wrong mesh.*{fault}"):
            read_mesh(path, size=size, legacy=True)
    else:
        plain = read_mesh(geo(tmp_path, SLAB, "plain.geo"), size=size)
        made = read_mesh(path, size=size, legacy=True)
        assert count(made.mesh) == pytest.approx(count(plain.mesh), rel=0.1)


# The handler stands for that of a run, which holds the signal back until it has a checkpoint.
READER = """import signal, sys
from fracfem import read_mesh
import petsc4py.PETSc
signal.signal(signal.SIGTERM, lambda *_: None)
read_mesh(sys.argv[1])"""


@pytest.mark.parametrize("number", [signal.SIGKILL, signal.SIGTERM])
def test_the_worker_ends_with_the_run(tmp_path, number):
    endless = geo(tmp_path, "For i In {1:1e15}\n a = i;\nEndFor")
    with started([sys.executable, "-c", READER, endless], env={"TMPDIR": str(tmp_path)}) as job:
        workers = []
        while not any(worker.cpu_times().user > 0.5 for worker in workers):
            assert job.poll() is None
            time.sleep(0.1)
            workers = [c for c in psutil.Process(job.pid).children() if "fracfem-" in c.cwd()]
        job.send_signal(number)
        errors = job.communicate(timeout=60)[1]
        assert ("A signal ended the run" in errors) == (number == signal.SIGTERM)
        for _ in range(600):
            if not any(w.is_running() and w.status() != psutil.STATUS_ZOMBIE for w in workers):
                break
            time.sleep(0.1)
        else:
            pytest.fail("The worker outlived the run.")
    assert not list(tmp_path.glob("fracfem-*"))
