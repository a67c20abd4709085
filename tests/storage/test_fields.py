import os
from xml.etree import ElementTree

import meshio
import numpy as np
import pytest
from dolfinx import fem
from geometry.samples import DISC, SHAPES, count, field, msh, polynomial, unit, vector
from support import files_of_at_most

from fracfem.errors import InputError, RunError
from fracfem.geometry.meshes.loading import read_mesh
from fracfem.plots.png_files import plot_steps
from fracfem.storage.field_series import FieldWriter

# The edges of each cell in the order in which VTK lists their nodes, for files of version 1.0.
EDGES = {
    "interval": "01",
    "triangle": "01 12 20",
    "quadrilateral": "01 12 32 03",
    "tetrahedron": "01 12 20 03 13 23",
    "hexahedron": "01 12 32 03 45 56 76 47 04 15 37 26",
}


def index(folder):
    entries = ElementTree.parse(folder / "u.pvd").findall(".//DataSet")
    return [(float(entry.get("timestep")), folder / entry.get("file")) for entry in entries]


def written(folder, u):
    FieldWriter(folder, u.function_space).write(u.x.array, 0.5)
    return meshio.read(index(folder)[0][1])


@pytest.mark.parametrize("degree", [1, 2, 3])
@pytest.mark.parametrize("cell", SHAPES)
def test_meshio_reads_every_cell_and_degree(tmp_path, cell, degree):
    mesh = unit(cell, 2)
    read = written(tmp_path, field(mesh, degree))
    assert read.point_data["u"] == pytest.approx(polynomial(degree)(read.points.T), abs=1e-12)
    assert len(read.points) == (2 * degree + 1) ** mesh.topology.dim
    nodes = read.points[read.cells[0].data]
    assert len(nodes) == count(mesh)
    edges = [tuple(map(int, edge)) for edge in EDGES[cell].split()]
    shares = [(a, b, step / degree) for a, b in edges for step in range(1, degree)]
    for node, (a, b, share) in enumerate(shares, np.max(edges) + 1):
        assert nodes[:, node] == pytest.approx((1 - share) * nodes[:, a] + share * nodes[:, b])


def test_curved_cells_stay_curved_under_a_linear_field(tmp_path):
    domain = read_mesh(msh(tmp_path, DISC + "Mesh.ElementOrder = 2;"))
    read = written(tmp_path, field(domain.mesh, 1, lambda x: 3 + 0 * x[0]))
    on_rim = np.isclose(np.linalg.norm(read.points, axis=1), 1)
    assert on_rim.sum() == 2 * len(domain.facets("rim"))
    assert read.point_data["u"] == pytest.approx(3)


def test_vectors_get_three_components(tmp_path):
    read = written(tmp_path, vector(unit("triangle")))
    x = read.points.T
    expected = np.column_stack([polynomial(1)(x), polynomial(2)(x), 0 * x[0]])
    assert read.point_data["u"] == pytest.approx(expected)


def test_jumps_are_kept(tmp_path):
    u = fem.Function(fem.functionspace(unit("interval", 2), ("DG", 0)))
    u.interpolate(lambda x: x[0])
    assert sorted(written(tmp_path, u).point_data["u"]) == [0.25, 0.25, 0.75, 0.75]


def test_graded_times_are_kept_apart(tmp_path):
    u, times = field(unit("interval"), 1), [0, 1e-300, 1e-20, 1.0000000000000002e-20, 0.1 + 0.2]
    writer = FieldWriter(tmp_path, u.function_space)
    for t in np.array(times):
        writer.write(u.x.array, t)
    assert [t for t, _ in index(tmp_path)] == times
    assert sorted(os.listdir(tmp_path)) == sorted(FieldWriter.names)


def test_resuming_drops_later_frames_and_nothing_else(tmp_path):
    V = field(unit("interval"), 1).function_space
    first = FieldWriter(tmp_path, V)
    for t in range(4):
        first.write(np.full(4, t), t)
    second = FieldWriter(tmp_path, V, kept=first.frames[:2])
    assert [t for t, _ in index(tmp_path)] == [0, 1]
    second.write(np.full(4, 7), 7)
    values = [(t, meshio.read(file).point_data["u"][0]) for t, file in index(tmp_path)]
    assert values == [(0, 0), (1, 1), (7, 7)]
    (tmp_path / "u_frames" / "mine.vtu").touch()
    FieldWriter(tmp_path, V)
    assert [file.name for file in tmp_path.rglob("*.*")] == ["mine.vtu"]


def test_a_failed_frame_leaves_the_index_valid(tmp_path):
    u = field(unit("interval"), 1)
    writer = FieldWriter(tmp_path, u.function_space)
    writer.write(u.x.array, 0)
    (tmp_path / "u_frames" / "000001.vtu").mkdir()
    with pytest.raises(RunError, match="could not be written"):
        writer.write(u.x.array, 1)
    assert len(writer.frames) == len(index(tmp_path)) == 1


def test_a_name_cannot_leave_the_folder(tmp_path):
    with pytest.raises(InputError, match="name"):
        FieldWriter(tmp_path / "in", field(unit("interval"), 1).function_space, name="../u")


@pytest.mark.parametrize("filling", ["u.pvd", "u_frames/000000.vtu"])
def test_a_full_disk_leaves_no_file_half_written(tmp_path, filling):
    u = field(unit("interval"), 1)
    writer = FieldWriter(tmp_path, u.function_space)
    for t in range(50):
        writer.write(u.x.array, t)
    size = (tmp_path / filling).stat().st_size + (9 if filling == "u.pvd" else -9)
    with pytest.raises(RunError, match="could not be written"), files_of_at_most(size):
        writer.write(u.x.array, 50)
    assert [t for t, _ in index(tmp_path)] == list(range(50))
    assert all(len(meshio.read(file).points) == 4 for file in (tmp_path / "u_frames").iterdir())


def test_a_full_disk_leaves_the_earlier_plot(tmp_path):
    plot_steps(tmp_path / "steps.png", [0, 1, 3])
    before = (tmp_path / "steps.png").read_bytes()
    with pytest.raises(RunError, match="could not be written"), files_of_at_most(1000):
        plot_steps(tmp_path / "steps.png", [0, 1, 2])
    assert [file.read_bytes() for file in tmp_path.iterdir()] == [before]


def test_the_index_grows_in_place(tmp_path):
    u = field(unit("interval"), 1)
    writer = FieldWriter(tmp_path, u.function_space)
    writer.write(u.x.array, 0)
    with (tmp_path / "u.pvd").open() as opened:
        writer.write(u.x.array, 1)
        assert len(ElementTree.parse(opened).findall(".//DataSet")) == 2
