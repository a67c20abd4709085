import math

from mpi4py import MPI

import numpy as np
import pytest
from geometry.samples import DISC, OCC, SHAPES, SPHERE, field, msh, polynomial, unit, vector
from matplotlib.image import imread

from fracfem.errors import RunError
from fracfem.geometry.meshes.loading import read_mesh
from fracfem.geometry.meshes.shapes import make_shape
from fracfem.plots.png_files import Snapshots, plot_field, plot_series, plot_steps, plot_study
from fracfem.plots.raster import Raster
from fracfem.plots.views import views

pytestmark = pytest.mark.filterwarnings("error")


def pixels(view):
    """The point that each pixel shows, in the plane of the picture."""
    spans = zip(view.lower, view.upper, view.shape[::-1], strict=True)
    right, up = np.meshgrid(*(np.linspace(*span) for span in spans))
    return np.einsum("ax,arc->xrc", view.axes, [right, up, 0 * up + (view.level or 0)])


def coloured(path):
    """The share of a plot that is not white, grey or black."""
    return (np.ptp(imread(path)[..., :3], axis=2) > 0.1).mean()


@pytest.mark.parametrize("cell", SHAPES)
def test_every_pixel_has_the_value_at_its_centre(cell):
    u = field(unit(cell, 4), 3)
    for view in views(u.function_space.mesh, 41):
        image = Raster(u.function_space, view).image(u.x.array)
        np.testing.assert_allclose(image, polynomial(3)(pixels(view)), atol=1e-9)


def test_a_disc_is_round(tmp_path):
    mesh = read_mesh(msh(tmp_path, DISC + "Mesh.ElementOrder = 2;")).mesh
    u, (view,) = field(mesh, 2, lambda x: x[0]), views(mesh, 200)
    image, x = Raster(u.function_space, view).image(u.x.array), pixels(view)
    radius = np.hypot(x[0], x[1])
    assert np.isnan(image[radius > 1.001]).all()
    np.testing.assert_allclose(image[radius < 0.999], x[0][radius < 0.999], atol=1e-3)


def test_a_sphere_shows_its_near_side(tmp_path):
    mesh = read_mesh(msh(tmp_path, SPHERE + "Mesh.ElementOrder = 2;")).mesh
    (view,) = views(mesh, 100)
    u = field(mesh, 2, lambda x: view.axes[2] @ x)
    image, radius = (
        Raster(u.function_space, view).image(u.x.array),
        np.hypot(*view.axes[:2] @ pixels(view).reshape(3, -1)),
    )
    inner = radius < 0.9
    np.testing.assert_allclose(image.ravel()[inner], np.sqrt(1 - radius[inner] ** 2), atol=5e-3)
    plot_field(tmp_path / "u.png", u.function_space, u.x.array, title="A sphere")
    assert coloured(tmp_path / "u.png") > 0.1


def test_slices_avoid_a_gap(tmp_path):
    script = OCC + "Box(1) = {0, 0, 0, 3, 3, 1}; Box(2) = {0, 0, 1.5, 3, 3, 1}; MeshSize{:} = 2;"
    u = field(read_mesh(msh(tmp_path, script)).mesh, 1)
    view = views(u.function_space.mesh, 30)[0]
    assert view.labels == ("x", "y")
    assert np.isfinite(Raster(u.function_space, view).image(u.x.array)).all()


@pytest.mark.parametrize(
    ("shape", "upper", "least"),
    [("interval", 1, 0.002), ("rectangle", [1e-6, 1e-3], 0.1), ("box", [5, 1, 2], 0.2)],
)
def test_fields_and_snapshots_are_drawn(tmp_path, shape, upper, least):
    u = vector(make_shape(MPI.COMM_WORLD, shape, upper=upper, cells=2).mesh)
    plot_field(tmp_path / "u.png", u.function_space, u.x.array, title="cost in $ and $_")
    snapshots = Snapshots(u.function_space)
    for step in range(30):
        snapshots.add(u.x.array * 0.7**step, step)
    snapshots.plot(tmp_path / "history.png")
    assert min(coloured(tmp_path / name) for name in ("u.png", "history.png")) > least


@pytest.mark.parametrize("value", [0, 1e308, math.inf, math.nan])
def test_flat_and_blown_up_fields_are_drawn(tmp_path, value):
    V = field(unit("triangle"), 1).function_space
    plot_field(tmp_path / "u.png", V, np.full(16, float(value)), title="u")
    plot_series(tmp_path / "series.png", [0, 1], {"max": [0, value], "min": [0, -value]})
    assert coloured(tmp_path / "u.png") > 0.01 and imread(tmp_path / "series.png").size


def test_snapshots_survive_a_restart(tmp_path):
    u = field(unit("interval"), 1)
    unbroken, resumed = Snapshots(u.function_space), Snapshots(u.function_space)
    (tmp_path / "damaged").write_bytes(b"PK\3\4")
    for name in ("absent", "damaged"):
        resumed.load(tmp_path / name, 9)
    for t in range(3):
        unbroken.add(t * u.x.array, t)
    unbroken.save(tmp_path / "kept")
    resumed.load(tmp_path / "kept", 1)
    resumed.add(2 * u.x.array, 2)
    unbroken.plot(tmp_path / "a.png")
    resumed.plot(tmp_path / "b.png")
    assert np.array_equal(imread(tmp_path / "a.png"), imread(tmp_path / "b.png"))


def test_graphs(tmp_path):
    times = np.linspace(0, 1, 50) ** 6 * 1e6
    plot_series(tmp_path / "0.png", times, {"probe_1": 1 / (1 + times), "integral": 1 + 0 * times})
    plot_steps(tmp_path / "1.png", times)
    errors = {"L2": [0.1, 0.03, None], "max": [0, 0, 0]}
    plot_study(tmp_path / "2.png", [8, 16, 32], errors, slope=2, label="steps")
    assert all(coloured(tmp_path / f"{n}.png") > 0.001 for n in range(3))


def test_graphs_with_next_to_nothing_in_them(tmp_path):
    plot_series(tmp_path / "0.png", [0], {})
    plot_steps(tmp_path / "1.png", [0])
    plot_study(tmp_path / "2.png", [8], {"L2": [0]}, slope=None, label="steps")
    assert all(imread(tmp_path / f"{n}.png").std() > 0 for n in range(3))


def test_a_failed_write(tmp_path):
    (tmp_path / "u.png").mkdir()
    with pytest.raises(RunError, match="could not be written"):
        plot_steps(tmp_path / "u.png", [0, 1])
