import math

import numpy as np
import pytest
from geometry.samples import DISC, SHAPES, SPHERE, field, mixed, msh, polynomial, unit, vector

from fracfem.errors import InputError
from fracfem.geometry.meshes.loading import read_mesh
from fracfem.geometry.probes import Probes


def at(u, points):
    return Probes(u.function_space, points).local(u.x.array)


@pytest.mark.parametrize("degree", [1, 2, 3])
@pytest.mark.parametrize("cell", SHAPES)
def test_polynomials_are_exact_inside_and_on_the_boundary(cell, degree):
    mesh = unit(cell)
    points = np.vstack([np.random.default_rng(1).random((30, 3)), [[0] * 3, [1] * 3, [1 / 3] * 3]])
    points[:, mesh.geometry.dim :] = 0
    values = at(field(mesh, degree), points[:, : mesh.geometry.dim])
    assert values == pytest.approx(polynomial(degree)(points.T), abs=1e-11)


def test_vectors_and_no_points():
    mesh = unit("triangle")
    assert at(vector(mesh), [[0.5, 0.25]]) == pytest.approx(np.array([[2, 2.75]]))
    assert at(field(mesh, 1), []).shape == (0,)
    with pytest.raises(InputError, match="collapse"):
        at(mixed(mesh), [[0.5, 0.5]])


@pytest.mark.parametrize(("order", "error"), [(1, 0.03), (2, 1e-4)])
@pytest.mark.parametrize("cells", ["", "Mesh.RecombineAll = 1;"])
def test_the_true_rim_of_a_disc(tmp_path, order, error, cells):
    script = f"{DISC} {cells} Mesh.ElementOrder = {order}; Mesh.MeshSizeMax = 0.25;"
    u = field(read_mesh(msh(tmp_path, script)).mesh, order, lambda x: x[0] + 2 * x[1])
    angles = np.linspace(0, 2 * math.pi, 100)
    rim = np.column_stack([np.cos(angles), np.sin(angles)])
    assert at(u, rim) == pytest.approx(rim @ [1, 2], abs=error)
    assert at(u, 0.98 * rim) == pytest.approx(0.98 * rim @ [1, 2], abs=1e-12)
    with pytest.raises(InputError, match="outside"):
        at(u, [[0.75, 0.75]])


def test_a_surface(tmp_path):
    u = field(read_mesh(msh(tmp_path, SPHERE + "Mesh.ElementOrder = 2;")).mesh, 2, lambda x: x[2])
    assert at(u, [[0.6, 0, 0.8], [0, 0, -1]]) == pytest.approx([0.8, -1], abs=1e-3)
    with pytest.raises(InputError, match="outside"):
        at(u, [[0, 0, 0]])


@pytest.mark.parametrize(
    ("point", "message"),
    [
        ([2, 2], r"\(2, 2\) is outside.*0 ≤ y ≤ 1"),
        ([1.0001, 0.5], "outside"),
        ([0.5, 0.5, 0.001], "outside"),
        ([0.5], "2 finite coordinates"),
        ([0.5, math.nan], "2 finite coordinates"),
    ],
)
def test_bad_points(point, message):
    with pytest.raises(InputError, match=message):
        at(field(unit("triangle"), 1), [[0.5, 0.5], point])
