"""Projections of the initial data, against load vectors in closed form."""

import math

import numpy as np
import pytest
from posing import ZERO_SIDES, Posed, grid

CELLS = 16


def projection(twice_integrated, once_integrated):
    """The L2 projection on (0, 1) with free ends, from two antiderivatives of the data."""
    x, h = np.linspace(0, 1, CELLS + 1), 1 / CELLS
    means = np.diff(twice_integrated(x)) / h
    load = np.diff([once_integrated(0.0), *means, once_integrated(1.0)])
    mass = h / 6 * (4 * np.eye(CELLS + 1) + np.eye(CELLS + 1, k=1) + np.eye(CELLS + 1, k=-1))
    mass[0, 0] = mass[-1, -1] = h / 3
    held = np.pad(np.linalg.solve(mass[1:-1, 1:-1], load[1:-1]), 1)
    return np.linalg.solve(mass, load), held


@pytest.mark.parametrize(
    ("initial", "twice", "once"),
    [
        ("x^(-1/4)", lambda x: x**1.75 * 16 / 21, lambda x: x**0.75 * 4 / 3),
        ("(1 - x)^(-1/4)", lambda x: (1 - x) ** 1.75 * 16 / 21, lambda x: (x - 1) * 4 / 3),
        ("x > 0.3", lambda x: np.maximum(x - 0.3, 0) ** 2 / 2, lambda x: max(x - 0.3, 0)),
        ("x > 0.5", lambda x: np.maximum(x - 0.5, 0) ** 2 / 2, lambda x: max(x - 0.5, 0)),
        ("2", lambda x: x**2, lambda x: 2 * x),
    ],
)
def test_the_l2_projection_of_rough_data(initial, twice, once):
    for boundary, wanted in zip(([], ZERO_SIDES), projection(twice, once), strict=True):
        posed = Posed(grid("interval", CELLS), {"initial": initial}, boundary)
        np.testing.assert_allclose(posed.nodal(), wanted, atol=1e-7)


@pytest.mark.parametrize(
    ("cell", "initial", "mass", "within"),
    [
        ("interval", "exp(-((x - 0.37) / 2e-3)^2)", 2e-3 * math.sqrt(math.pi), 1e-8),
        ("interval", "abs(x - 0.37) < 1e-3", 2e-3, 1e-8),
        ("triangle", "x^2 + y^2 < 0.5", math.pi / 8, 1e-5),
        ("triangle", "(x - 0.3)^2 + (y - 0.4)^2 < 0.02^2", math.pi * 0.02**2, 1e-4),
        ("quadrilateral", "x^(-1/4)", 4 / 3, 1e-4),
        ("tetrahedron", "x^2 + y^2 + z^2 < 0.64", math.pi * 0.512 / 6, 1e-3),
    ],
)
def test_features_smaller_than_a_cell_keep_their_mass(cell, initial, mass, within):
    assert Posed(grid(cell, 4), {"initial": initial}).integral() == pytest.approx(mass, rel=within)


@pytest.mark.parametrize(("cell", "degree"), [("triangle", 1), ("hexahedron", 1), ("triangle", 3)])
def test_nodes_on_a_jump_all_fall_on_the_side_that_is_written(cell, degree):
    space = {"degree": degree, "projection": "interpolate"}
    values = Posed(grid(cell, 6), {"initial": "(x < 0.5) + (x > 0.5)"}, space=space).nodal()
    planes = values.reshape(6 * degree + 1, -1)
    assert ((np.arange(len(planes)) != 3 * degree) == planes.T).all()


def test_on_an_interval_the_ritz_projection_interpolates():
    equation = {"initial": "sin(3*pi*x)", "exact": "sin(3*pi*x)"}
    posed = Posed(grid("interval", 8), equation, ZERO_SIDES, space={"projection": "ritz"})
    assert posed.max_error() < 1e-10


def test_the_ritz_projection_weighs_slopes_by_the_diffusion_and_keeps_the_mean():
    """On each cell the slope is ∫ D u′ / ∫ D, with D = 1 + x at t = 0."""
    x = np.linspace(0, 1, 5)
    slopes = np.diff(x**2 + 2 * x**3 / 3) / np.diff(x + x**2 / 2)
    equation = {"initial": "x^2", "diffusion": "1 + x + 9*t*x"}
    posed = Posed(grid("interval", 4), equation, space={"projection": "ritz"})
    np.testing.assert_allclose(4 * np.diff(posed.nodal()), slopes, rtol=1e-9)
    assert posed.integral() == pytest.approx(1 / 3, rel=1e-12)


@pytest.mark.parametrize("projection", ["l2", "ritz"])
def test_projections_respect_the_boundary_values(projection):
    boundary = [{"on": "all", "type": "dirichlet", "value": "2 + x + t"}]
    posed = Posed(grid("triangle", 4), {"initial": 1}, boundary, space={"projection": projection})
    assert posed.at([0, 0.5], [1, 0.3]) == pytest.approx([2, 3])


def test_the_ritz_projection_of_the_space_fractional_equation_solves_its_own_system():
    """With φ the one hat function, it is (I^½ u′, φ′) / (I^½ φ′, φ′), and u = x − x²."""
    x = np.array([0, 0.5, 1])
    data = x**1.5 / math.gamma(2.5) - 2 * x**2.5 / math.gamma(3.5)
    hat = (2 * x**1.5 - 4 * np.maximum(x - 0.5, 0) ** 1.5) / math.gamma(2.5)
    equation = {"kind": "space-fractional", "beta": 1.5, "initial": "x - x^2"}
    posed = Posed(grid("interval", 2), equation, space={"projection": "ritz"})
    assert posed.at([0.5]) == pytest.approx(np.diff(data, 2) / np.diff(hat, 2), rel=1e-4)


def test_a_jump_along_the_faces_of_tetrahedra_keeps_its_mass():
    posed = Posed(grid("tetrahedron", 2), {"initial": "x < 0.5"})
    assert posed.integral() == pytest.approx(0.5, abs=1e-10)


def test_the_ritz_projection_confines_a_mismatch_to_the_cells_at_the_boundary():
    posed = Posed(grid("interval", 8), {"initial": 1}, ZERO_SIDES, space={"projection": "ritz"})
    np.testing.assert_allclose(posed.nodal(), np.pad(np.ones(7), 1), atol=1e-9)
    equation = {"kind": "space-fractional", "beta": 1.5, "initial": 1}
    posed = Posed(grid("interval", 8), equation, space={"projection": "ritz"})
    np.testing.assert_allclose(posed.nodal(), np.pad(np.ones(7), 1), atol=1e-9)
