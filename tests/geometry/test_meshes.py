import math
import signal

import gmsh
import numpy as np
import pytest
from geometry.samples import (
    CUBE,
    DISC,
    EDGES,
    GROUPED,
    LAYERS,
    OCC,
    SLAB,
    SPHERE,
    count,
    geo,
    gmsh_session,
    measure,
    midpoints,
    msh,
)

from fracfem.errors import FracfemWarning, InputError
from fracfem.geometry.meshes.loading import read_mesh

pytestmark = pytest.mark.filterwarnings("error::fracfem.errors.FracfemWarning")

BRICK = """
Point(1) = {0, 0, 0};
Extrude {2, 0, 0} { Point{1}; Layers{2}; }
Extrude {0, 1, 0} { Curve{1}; Layers{2}; Recombine; }
Extrude {0, 0, 1} { Surface{5}; Layers{2}; Recombine; }
Physical Surface("base") = {5}; Physical Volume("body") = {1};
"""


def check_slab(domain):
    mesh = domain.mesh
    assert mesh.geometry.dim == 2
    areas = [measure(mesh, domain.cells(region)) for region in ("clay", "sand", "soil")]
    assert [measure(mesh), *areas] == pytest.approx([3, 1, 2, 3])
    assert np.array_equal(domain.facets("inlet"), domain.facets("xmin"))
    assert np.array_equal(domain.facets("rim"), domain.facets("all"))
    seam = domain.facets("seam")
    assert len(seam) == len(domain.facets("inlet")) > 0
    assert midpoints(mesh, seam)[:, 0] == pytest.approx(1)
    assert domain.interior(seam)


def by_hand(folder, nodes, elements):
    lines = ["$MeshFormat", "2.2 0 8", "$EndMeshFormat", "$Nodes", len(nodes), *nodes, "$EndNodes"]
    lines += ["$Elements", len(elements), *elements, "$EndElements"]
    return geo(folder, "\n".join(map(str, lines)), "hand.msh")


@pytest.mark.parametrize("version", [2.2, 4.1])
@pytest.mark.parametrize("binary", [False, True])
def test_formats_keep_overlapping_and_inner_groups(tmp_path, version, binary):
    check_slab(read_mesh(msh(tmp_path, GROUPED, version=version, binary=binary)))


@pytest.mark.parametrize(
    ("extra", "cell", "degree"),
    [
        ("Recombine Surface{1};", "triangle", 1),
        ("Recombine Surface{1}; Mesh.ElementOrder = 2;", "triangle", 2),
        ("Mesh.SubdivisionAlgorithm = 1; Mesh.ElementOrder = 2;", "quadrilateral", 2),
        ("Mesh.ElementOrder = 4;", "triangle", 4),
    ],
)
def test_kinds_of_cell_keep_their_groups_when_refined(tmp_path, extra, cell, degree):
    domain = read_mesh(msh(tmp_path, GROUPED + extra), refine=1)
    assert domain.mesh.topology.cell_name() == cell
    assert domain.mesh.geometry.cmaps[0].degree == degree
    check_slab(domain)


@pytest.mark.parametrize("version", [2.2, 4.1])
def test_a_partitioned_file(tmp_path, version):
    path = msh(tmp_path, GROUPED, version=version, after=lambda mesh: mesh.partition(3))
    check_slab(read_mesh(path))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize("make", [geo, msh])
def test_windows_files_with_accents(tmp_path, make, encoding):
    text = make(tmp_path, GROUPED + 'Physical Curve("côté est") = {3};').read_text("utf-8")
    path = tmp_path / "mes données" / f"Maillage d'été.{make.__name__.upper()}"
    path.parent.mkdir()
    path.write_text(text, encoding, newline="\r\n")
    domain = read_mesh(path)
    check_slab(domain)
    assert np.array_equal(domain.facets("Côté Est"), domain.facets("xmax"))


@pytest.mark.parametrize("version", [2.2, 4.1])
def test_no_groups(tmp_path, version):
    domain = read_mesh(msh(tmp_path, SLAB, version=version))
    assert measure(domain.mesh) == pytest.approx(3)
    assert domain.cell_tags is None and domain.facet_tags is None


def test_partly_tagged_cells(tmp_path):
    script = SLAB + 'Physical Surface("clay") = {1};'
    domain = read_mesh(msh(tmp_path, script + "Mesh.SaveAll = 1;"))
    assert measure(domain.mesh) == pytest.approx(3)
    assert measure(domain.mesh, domain.cells("clay")) == pytest.approx(1)
    with pytest.warns(FracfemWarning, match="in no physical group"):
        assert measure(read_mesh(geo(tmp_path, script)).mesh) == pytest.approx(3)


def test_what_gmsh_dropped_on_saving_is_reported(tmp_path):
    with pytest.warns(FracfemWarning, match=r"surfaces with no cells \(such as number 2\)"):
        part = read_mesh(msh(tmp_path, SLAB + 'Physical Surface("clay") = {1};'))
    assert measure(part.mesh) == pytest.approx(1)
    with pytest.warns(FracfemWarning, match="format 2.2 loses them"):
        whole = read_mesh(msh(tmp_path, GROUPED + "Mesh.SaveAll = 1;", version=2.2))
    assert measure(whole.mesh) == pytest.approx(3)


def test_gaps_unused_nodes_and_groups_within_one_entity(tmp_path):
    nodes = ["90 0 0 0", "7 2 0 0", "5000 9 9 9", "31 2 1 0", "12 0 3 0"]
    elements = ["4 2 2 1 1 90 7 31", "19 2 2 2 1 90 31 12", "8 1 2 5 0 90 7", "9 1 2 6 0 7 31"]
    domain = read_mesh(by_hand(tmp_path, nodes, elements))
    assert domain.mesh.geometry.dim == 2 and len(domain.mesh.geometry.x) == 4
    assert [measure(domain.mesh, domain.cells(n)) for n in (1, 2)] == pytest.approx([1, 3])
    assert midpoints(domain.mesh, domain.facets(6)).tolist() == [[2, 0.5, 0]]


@pytest.mark.parametrize("order", ["1 2 3 4", "2 3 4 1"])
def test_a_dented_quadrilateral_is_cut_through_its_dent(tmp_path, order):
    nodes = ["1 0 0 0", "2 4 0 0", "3 1 1 0", "4 0 4 0", "5 0 -1 0"]
    path = by_hand(tmp_path, nodes, [f"1 3 2 0 1 {order}", "2 2 2 0 1 1 5 2"])
    assert measure(read_mesh(path).mesh) == pytest.approx(4 + 2)


def test_a_line_with_tagged_ends(tmp_path):
    script = "Point(1) = {1, 0, 0}; Point(2) = {4, 0, 0}; Line(1) = {1, 2};"
    script += 'Physical Point("tip") = {2}; Physical Curve("rod") = {1};'
    domain = read_mesh(msh(tmp_path, script, version=2.2), refine=2)
    assert domain.mesh.geometry.dim == 1
    assert measure(domain.mesh, domain.cells("rod")) == pytest.approx(3)
    assert midpoints(domain.mesh, domain.facets("tip")).tolist() == [[4, 0, 0]]


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("script", [BRICK, BRICK.replace("Recombine;", "")], ids=["hex", "tet"])
def test_solids_refine_without_gaps(tmp_path, script, order):
    path = msh(tmp_path, f"{script} Mesh.ElementOrder = {order};")
    domain = read_mesh(path, refine=2)
    per_block, per_face = (1, 1) if "Recombine" in script else (6, 2)
    assert count(domain.mesh) == per_block * 8**3
    assert len(domain.mesh.geometry.x) == (8 * order + 1) ** 3
    assert len(domain.facets("all")) == 6 * per_face * 8**2
    assert measure(domain.mesh, domain.cells("body")) == pytest.approx(2)
    assert np.array_equal(domain.facets("base"), domain.facets("zmin"))


def test_surfaces_in_space_stay_there(tmp_path):
    tilted = read_mesh(msh(tmp_path, GROUPED + "Rotate {{1, 0, 0}, {0, 0, 0}, 1} {Surface{:};}"))
    assert (tilted.mesh.geometry.dim, measure(tilted.mesh)) == (3, pytest.approx(3))
    sphere = read_mesh(geo(tmp_path, SPHERE + "Mesh.ElementOrder = 2;"))
    assert measure(sphere.mesh) == pytest.approx(4 * math.pi, rel=1e-3)
    assert len(sphere.facets("all")) == 0


def test_a_branching_network(tmp_path):
    script = "Point(1) = {0, 0, 0}; Point(2) = {1, 0, 0}; Point(3) = {0, 2, 0};"
    script += "Point(4) = {-3, 0, 0}; Line(1) = {1, 2}; Line(2) = {1, 3}; Line(3) = {1, 4};"
    domain = read_mesh(msh(tmp_path, script + "Physical Curve(1) = {1:3};"))
    assert measure(domain.mesh) == pytest.approx(6)
    assert len(domain.facets("all")) == 3


def test_refining_a_curved_mesh_keeps_its_shape(tmp_path):
    path = msh(tmp_path, DISC + "Mesh.ElementOrder = 2;")
    coarse, fine = read_mesh(path).mesh, read_mesh(path, refine=1).mesh
    assert count(fine) == 4 * count(coarse)
    assert measure(fine) == pytest.approx(measure(coarse), rel=1e-13)


@pytest.mark.parametrize(("order", "rate"), [(1, 2), (2, 4)])
def test_refining_a_script_follows_the_true_boundary(tmp_path, order, rate):
    path = geo(tmp_path, f"{DISC} Mesh.ElementOrder = {order};")
    coarse, fine = (read_mesh(path, size=0.3, refine=level) for level in (0, 1))
    errors = [math.pi - measure(domain.mesh) for domain in (coarse, fine)]
    assert math.log2(errors[0] / errors[1]) == pytest.approx(rate, abs=0.05)
    assert count(fine.mesh) == 4 * count(coarse.mesh)
    assert np.array_equal(fine.facets("rim"), fine.facets("all"))


def test_refining_a_script_of_mixed_cells(tmp_path):
    check_slab(read_mesh(geo(tmp_path, GROUPED + "Recombine Surface{1};"), refine=1))


@pytest.mark.parametrize("size", [0.1, 0.5])
@pytest.mark.parametrize(
    "script", [SLAB, OCC + "Rectangle(1) = {0, 0, 0, 1, 1};"], ids=["h", "no h"]
)
def test_size_wins_both_ways(tmp_path, script, size):
    assert len(read_mesh(geo(tmp_path, script), size=size).facets("xmin")) == round(1 / size)


def test_a_size_that_cannot_act_is_reported(tmp_path):
    with pytest.warns(FracfemWarning, match="Transfinite"):
        read_mesh(geo(tmp_path, BRICK), size=0.01)


def test_a_script_gives_the_same_mesh_every_time(tmp_path):
    path = geo(tmp_path, CUBE + "General.NumThreads = 4; Mesh.Algorithm3D = 10;")
    first, second = (read_mesh(path, size=0.15).mesh.geometry for _ in range(2))
    assert np.array_equal(first.x, second.x)
    assert np.array_equal(first.dofmaps[0], second.dofmaps[0])


@pytest.mark.parametrize("version", [2.2, 4.1])
def test_only_boundary_groups(tmp_path, version):
    with pytest.raises(InputError, match=r"only curves.*Physical Surface"):
        read_mesh(msh(tmp_path, SLAB + EDGES, version=version))


def test_only_boundary_groups_of_a_solid(tmp_path):
    script = CUBE + "Physical Surface(1) = {1:6};"
    with pytest.raises(InputError, match="Physical Volume"):
        read_mesh(msh(tmp_path, script))
    with pytest.warns(FracfemWarning, match="Physical Volume"):
        read_mesh(msh(tmp_path, script, version=2.2))
    assert measure(read_mesh(geo(tmp_path, script)).mesh) == pytest.approx(1)


@pytest.mark.parametrize(("version", "binary"), [(2.2, False), (4.1, False), (4.1, True)])
def test_cut_and_gutted_files(tmp_path, version, binary):
    path = msh(tmp_path, GROUPED, version=version, binary=binary)
    whole = path.read_bytes()
    for damaged in (whole[:-16], whole[: len(whole) // 2], whole[:-900] + whole[-200:]):
        path.write_bytes(damaged)
        with pytest.raises(InputError, match=r"model\.msh.* again"):
            read_mesh(path)


@pytest.mark.parametrize(
    ("script", "message"),
    [
        (SLAB + "Plane Surfac(3) = {1};", r"model\.geo.*line 11"),
        ("// nothing", "holds no cells"),
        (SLAB + "Extrude {0, 0, 1} { Surface{1}; Layers{1}; Recombine; }", "Prism.*Recombine"),
        (
            SLAB + "Mesh.RecombineAll = 1; Mesh.ElementOrder = 2; Mesh.SecondOrderIncomplete = 1;",
            "SecondOrderIncomplete",
        ),
        (SLAB + "Plane Surface(3) = {1};", "overlap"),
    ],
    ids=["syntax", "empty", "prisms", "serendipity", "overlap"],
)
def test_bad_scripts(tmp_path, script, message):
    with pytest.raises(InputError, match=message):
        read_mesh(geo(tmp_path, script))


@pytest.mark.parametrize(
    ("last", "message"), [("3 2 0 0", "zero size"), ("3 nan 1 0", "not finite"), ("4 0 1 0", "3")]
)
def test_bad_nodes(tmp_path, last, message):
    with pytest.raises(InputError, match=message):
        read_mesh(by_hand(tmp_path, ["1 0 0 0", "2 1 0 0", last], ["1 2 2 0 1 1 2 3"]))


def test_parts_that_touch_but_are_not_joined(tmp_path):
    script = OCC + "Rectangle(1) = {0, 0, 0, 1, 1}; Rectangle(2) = {1, 0, 0, 1, 1};"
    with pytest.warns(FracfemWarning, match="BooleanFragments"):
        read_mesh(geo(tmp_path, script))


def test_a_folded_cell(tmp_path):
    nodes = ["1 0 0 0", "2 1 0 0", "3 0 1 0", "4 0.5 0.4 0", "5 0.5 0.5 0", "6 0 0.5 0"]
    with pytest.warns(FracfemWarning, match="fold over"):
        read_mesh(by_hand(tmp_path, nodes, ["1 9 2 0 1 1 2 3 4 5 6"]))


def test_a_curve_that_is_not_embedded(tmp_path):
    loose = "Point(8) = {2, 0.2, 0}; Point(9) = {2, 0.8, 0}; Line(8) = {8, 9};"
    domain = read_mesh(msh(tmp_path, SLAB + LAYERS + loose + 'Physical Curve("well") = {8};'))
    with pytest.raises(InputError, match="embedded"):
        domain.facets("well")


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("modle.msh", {}, "no mesh file.*Did you mean 'model.msh'"),
        ("model.stl", {}, r"\.msh, \.geo or \.xdmf"),
        ("model.msh", {"size": 0.1}, r"only to a \.geo"),
        ("source.geo", {"size": 0}, "positive"),
        ("source.geo", {"size": math.nan}, "positive"),
        ("model.msh", {"refine": -1}, "whole number"),
        ("model.msh", {"refine": 25}, "needs about .* of memory"),
        ("source.geo", {"refine": 25}, "needs about .* of memory"),
        ("source.geo", {"size": 1e-7}, r"6\.9e\+14 cells needs about"),
    ],
)
def test_bad_requests(tmp_path, name, options, message):
    msh(tmp_path, SLAB)
    with pytest.raises(InputError, match=message):
        read_mesh(tmp_path / name, **options)


def test_a_script_whose_own_size_cannot_fit(tmp_path):
    with pytest.raises(InputError, match="of memory"):
        read_mesh(geo(tmp_path, CUBE + "MeshSize{:} = 1e-5;"))


def test_the_callers_session_and_signals_are_left_alone(tmp_path):
    with gmsh_session():
        gmsh.model.add("mine")
        gmsh.option.setNumber("Mesh.MeshSizeMax", 0.01)
        handler = signal.getsignal(signal.SIGINT)
        domain = read_mesh(geo(tmp_path, SLAB))
        assert signal.getsignal(signal.SIGINT) is handler
        assert gmsh.model.getCurrent() == "mine" and not gmsh.model.getEntities()
        assert len(domain.facets("xmin")) == 4


def test_missing_system_libraries_are_named(tmp_path, monkeypatch):
    geo(tmp_path, "raise OSError('libGLU.so.1: cannot open shared object file')", "gmsh.py")
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    with pytest.raises(InputError, match=r"libGLU\.so\.1.*apt install libglu1-mesa"):
        read_mesh(geo(tmp_path, SLAB))


@pytest.mark.parametrize("end", ["0, 0, -2", "0, 2, 0", "1.2, 0, 1.6"])
def test_a_column_along_any_axis(tmp_path, end):
    script = f"Point(1) = {{0, 0, 0}}; Point(2) = {{{end}}}; Line(1) = {{1, 2}};"
    domain = read_mesh(msh(tmp_path, script + "Physical Curve(1) = {1};", version=2.2))
    assert (measure(domain.mesh), len(domain.facets("all"))) == (pytest.approx(2), 2)


@pytest.mark.parametrize("counts", ["1 100000000 1 100000000\n2 1 0 3", "1 3 1 3\n2 1 0 100000000"])
def test_false_counts(tmp_path, counts):
    nodes = f"$Nodes\n{counts}\n1\n2\n3\n0 0 0\n1 0 0\n0 1 0\n$EndNodes\n"
    cells = "$Elements\n1 1 1 1\n2 1 2 1\n1 1 2 3\n$EndElements\n"
    with pytest.raises(InputError, match="claims"):
        read_mesh(geo(tmp_path, f"$MeshFormat\n4.1 0 8\n$EndMeshFormat\n{nodes}{cells}", "m.msh"))
