"""Nothing that is done with a mesh depends on its unit of length, or on where the origin is."""

from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import fem
from geometry.samples import GROUPED, SHAPES, count, geo, measure, msh

from fracfem.errors import InputError
from fracfem.geometry import reference
from fracfem.geometry.meshes.loading import read_mesh
from fracfem.geometry.meshes.mesh_checks import check_cells, check_facets
from fracfem.geometry.meshes.raw_mesh import RawMesh, tidy
from fracfem.geometry.meshes.shapes import make_shape
from fracfem.geometry.probes import Probes
from fracfem.plots.png_files import plot_field
from fracfem.plots.raster import Raster
from fracfem.plots.views import views
from fracfem.storage.checkpoints.vectors import read_vectors, write_checkpoint

# The size of the body along each axis, and its lower corner.
PLACES = {
    "tiny": ([1e-9] * 3, 0.0),
    "huge": ([1e9] * 3, 0.0),
    "far": ([0.3] * 3, 1e9 / 3),
    "tiny and far": ([1e-9] * 3, -0.7),
    "thin": ([1e9, 0.3, 0.3], 0.0),
}
FAR_NOISE = 1e-5  # coordinates there have seven digits within the body


@pytest.fixture(params=PLACES)
def place(request):
    size, corner = PLACES[request.param]
    return np.array(size), corner


def body(cell, size, corner):
    """A shape, and on it the sum of the coordinates that run from 0 to 1 across it."""
    size = size[: reference.DIMENSIONS[cell]]
    ends = {"lower": corner, "upper": corner + size}
    domain = make_shape(MPI.COMM_SELF, SHAPES[cell], cells=3, cell=cell, **ends)
    u = fem.Function(fem.functionspace(domain.mesh, ("Lagrange", 1)))
    u.interpolate(lambda x: (1 / size) @ (x[: len(size)] - corner))
    return domain, u, size


@pytest.mark.parametrize("cell", SHAPES)
def test_sides_and_probes(cell, place):
    domain, u, size = body(cell, *place)
    dim, corner = len(size), place[1]
    assert 2 * dim * len(domain.facets("xmax")) == len(domain.facets("all"))
    shares = np.outer([0, 0.41, 2 / 3, 1], np.ones(dim))
    points = corner + shares * size
    points[-1] = np.nextafter(points[-1], np.inf)
    values = Probes(u.function_space, points).local(u.x.array)
    assert values == pytest.approx(shares.sum(axis=1), abs=FAR_NOISE)
    with pytest.raises(InputError, match="outside") as refusal:
        Probes(u.function_space, [corner + size * [*[0.5] * (dim - 1), 1.01]])
    low, high = str(refusal.value).split("within ")[1].split(" ≤ x ≤ ")
    assert not high.startswith(low + ",") and not high.startswith(low + ". ")


@pytest.mark.parametrize("cell", SHAPES)
def test_pictures(cell, place, tmp_path):
    domain, u, size = body(cell, *place)
    for view in views(domain.mesh, 40):
        image = Raster(u.function_space, view).image(u.x.array)
        rows, columns = (np.linspace(0, 1, pixels) for pixels in image.shape)
        assert (len(rows) > 1) == (len(size) > 1)
        assert image == pytest.approx(rows[:, None] + columns + (len(size) == 3) / 2, abs=FAR_NOISE)
    if cell == "triangle":
        plot_field(tmp_path / "u.png", u.function_space, u.x.array, title="")


@pytest.mark.parametrize("cell", SHAPES)
def test_a_checkpoint_tells_a_moved_node_from_rounding(cell, place, tmp_path):
    domain, u, size = body(cell, *place)
    write_checkpoint(tmp_path / "state", u.function_space, [u.x.array], {})
    x, read = domain.mesh.geometry.x, np.zeros_like(u.x.array)
    x *= 1 + 2e-16 * np.random.default_rng(0).choice([-1, 1], x.shape)
    read_vectors(tmp_path / "state", u.function_space, [read])
    assert np.array_equal(read, u.x.array)
    x[2, len(size) - 1] += 0.003 * size[-1]
    with pytest.raises(InputError, match="another mesh"):
        read_vectors(tmp_path / "state", u.function_space, [read])


def triangles(points, cells, place):
    return RawMesh("triangle", 1, place[1] + np.array(points) * place[0][:2], np.array(cells), {})


def test_faults_of_a_mesh_are_found(place):
    notes, name = [], Path("mesh")
    sound = triangles([[0, 0], [1, 0], [0, 1], [1, 1]], [[0, 1, 2], [1, 2, 3]], place)
    check_cells(sound, name, notes)
    assert check_facets(sound, name, notes) == 2 and not notes
    with pytest.raises(InputError, match="zero size"):
        check_cells(triangles([[0, 0], [0.3, 0.1], [0.9, 0.3]], [[0, 1, 2]], place), name, notes)
    apart = [[0, 1, 2], [3, 4, 5]]
    inside = triangles([[0, 0], [1, 0], [0, 1], [0.1, 0.1], [0.3, 0.1], [0.1, 0.3]], apart, place)
    with pytest.raises(InputError, match="overlap"):
        check_facets(inside, name, notes)
    touching = triangles([[0, 0], [1, 0], [0, 1], [1, 0], [0, 1], [1, 1]], apart, place)
    touching.points[3:] *= 1 + 2e-16
    check_facets(touching, name, notes)
    assert "touch without sharing nodes" in notes[0]


def test_a_plane_mesh_has_two_coordinates_despite_rounding(place):
    points = place[1] + np.array([[0, 0, 0], [1, 0, 0], [0, 1, 0]]) * place[0]
    points[:, 2] = 1e-16 * points[:, 0]
    assert tidy("triangle", 1, points, np.array([[0, 1, 2]]), {}).points.shape == (3, 2)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("unit", "shift"), [(1e-9, 0), (1e9, 0), (1, 1e9)])
def test_mesh_files(tmp_path, unit, shift):
    def move(mesh):
        mesh.affineTransform([unit, 0, 0, shift, 0, unit, 0, shift, 0, 0, unit, 0])

    plain = read_mesh(msh(tmp_path, GROUPED), refine=1)
    moved = read_mesh(msh(tmp_path, GROUPED, version=2.2, after=move), refine=1)
    assert count(moved.mesh) == count(plain.mesh)
    assert len(moved.facets("xmin")) == len(moved.facets("inlet")) == len(plain.facets("inlet"))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_scripts(tmp_path, unit):
    script = f"""a = {unit};
    Point(1) = {{0, 0, 0}}; Point(2) = {{a, 0, 0}}; Point(3) = {{a, a, 0}}; Point(4) = {{0, a, 0}};
    Line(1) = {{1, 2}}; Line(2) = {{2, 3}}; Line(3) = {{3, 4}}; Line(4) = {{4, 1}};
    Curve Loop(1) = {{1:4}}; Plane Surface(1) = {{1}};\n"""
    domain = read_mesh(geo(tmp_path, script), size=unit / 4)
    assert len(domain.facets("all")) == 16 and domain.mesh.geometry.dim == 2


@pytest.mark.filterwarnings("error")
def test_a_script_is_scaled_as_gmsh_saves_it(tmp_path):
    domain = read_mesh(geo(tmp_path, GROUPED + "Mesh.ScalingFactor = 1e-9;\n"), size=0.5)
    assert measure(domain.mesh) / 1e-18 == pytest.approx(3)
    assert len(domain.facets("inlet")) == 2


def test_cells_that_rounding_would_swallow_are_refused():
    with pytest.raises(InputError, match="Move the origin"):
        make_shape(MPI.COMM_SELF, "interval", lower=1e9, upper=1e9 + 1e-3, cells=10_000)
