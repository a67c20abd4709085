"""Whole cases, against closed forms, Laplace inversion and separate NumPy solvers."""

import pytest
from posing import ZERO_SIDES, Posed, grid

DISC = """SetFactory("OpenCASCADE"); Disk(1) = {0, 0, 0, 1};
Physical Surface("gel") = {1}; Physical Curve("rim") = {1};
Mesh.ElementOrder = 2; Mesh.MeshSizeMax = 0.1;
"""


def test_koptevas_allen_cahn_problem():
    equation = {"source": "(u - u^3) / alpha", "initial": "0.4 * (2*y - x^2) * sin(x) * sin(y)"}
    mesh, space = grid("quadrilateral", 128, upper="pi"), {"method": "finite-difference"}
    solved = Posed(mesh, equation, ZERO_SIDES, space=space, steps=64, tolerance=1e-8).solve()
    near, far = 0.7853981633974483, 2.356194490192345
    assert solved.at([near, far], [far, near]) == pytest.approx([0.2008273, -0.0869338], abs=1e-6)


def test_the_slowest_mode_of_a_disc():
    equation = {"initial": "bessel_j(0, 2.404825557695773 * sqrt(x^2 + y^2))"}
    rim = [{"on": "rim", "type": "dirichlet"}]
    solved = Posed(DISC, equation, rim, space={"degree": 2}, steps=512, tolerance=1e-8).solve()
    assert solved.at([0, 0]) == pytest.approx(0.0961594, abs=2e-5)


def test_a_jump_in_the_initial_data():
    mesh, equation = grid("interval", 4096), {"initial": "x < 0.5"}
    solved = Posed(mesh, equation, ZERO_SIDES, end=0.1, steps=10, grading=1).solve()
    assert solved.at([0.25], [0.75]) == pytest.approx([0.110648, 0.053566], abs=2e-6)


def test_a_porous_medium_with_a_narrow_source():
    equation = {"diffusion": "exp(-u)", "source": "exp(-(x - 0.5)^2 / 4e-3) / sqrt(4e-3*pi)"}
    solved = Posed(grid("interval", 512), equation, ZERO_SIDES, steps=512).solve()
    assert solved.at([0.25], [0.5]) == pytest.approx([0.123598, 0.247703], abs=2e-5)


def test_the_space_fractional_equation():
    equation = {"kind": "space-fractional", "beta": 1.5, "initial": "sin(2*pi*x)"}
    solved = Posed(grid("interval", 512), equation, end=0.1, steps=20, grading=1).solve()
    assert solved.at([0.25], [0.75]) == pytest.approx([0.052671, -0.142356], abs=2e-6)


@pytest.mark.parametrize("method", ["galerkin", "lumped"])
def test_fokker_planck_with_a_drift(method):
    equation = {
        "kind": "fokker-planck",
        "alpha": "0.6 + 0.3*x",
        "diffusion": "1 + x/2",
        "advection": ["2 * (1 - 2*x)"],
        "initial": "sin(pi*x)",
    }
    mesh, space = grid("interval", 400), {"method": method}
    solved = Posed(mesh, equation, ZERO_SIDES, space=space, steps=320, grading=2).solve()
    wanted = [0.0278587, 0.0301795, 0.0137026]
    assert solved.at([0.25], [0.5], [0.75]) == pytest.approx(wanted, abs=5e-6)


@pytest.mark.parametrize("method", ["galerkin", "lumped"])
def test_particles_gather_where_the_order_is_lowest(method):
    equation = {"kind": "fokker-planck", "alpha": "0.75 + 0.15*cos(2*pi*x)", "initial": 1}
    time = {"end": 100, "steps": 800, "grading": 3, "tolerance": 1e-8}
    solved = Posed(grid("interval", 400), equation, space={"method": method}, **time).solve()
    assert solved.at([0], [0.25], [0.5]) == pytest.approx([0.38635, 0.86962, 1.87936], abs=2e-4)
    assert solved.integral() == pytest.approx(1, abs=1e-9)


@pytest.mark.parametrize(
    ("time", "wanted"),
    [
        ({"scheme": "l1"}, 0.642100437),
        ({"scheme": "bdf1"}, 0.642281186),
        ({"scheme": "bdf2"}, 0.641509319),
        ({"scheme": "gngf2"}, 0.641502644),
        ({"scheme": "bn-theta", "theta": 0.25}, 0.641501019),
        ({"scheme": "crank-nicolson"}, 0.636200927),
        ({"scheme": "trapezoidal"}, 0.636696543),
        ({"scheme": "bdf1", "nonlinearity": "lagged"}, 0.630945803),
        ({"scheme": "bdf2", "nonlinearity": "lagged"}, 0.630183091),
    ],
    ids=str,
)
@pytest.mark.parametrize(
    ("space", "history"),
    [
        ({}, "compressed"),
        ({"method": "lumped"}, "direct"),
        ({"reaction": "interpolated"}, "direct"),
    ],
    ids=str,
)
def test_each_scheme_has_its_own_value(time, wanted, space, history):
    time = time | ({"grading": 1} if time["scheme"] == "l1" else {"corrections": "none"})
    equation = {"source": "-u^3", "initial": 1}
    solved = Posed(grid("interval", 4), equation, space=space, steps=10, history=history, **time)
    assert solved.solve().at([0.3]) == pytest.approx(wanted, abs=2e-9)


@pytest.mark.parametrize(
    ("memory", "wanted", "within"),
    [
        ({"alpha": [0.8, 0.3], "weights": [1, 0.5]}, 0.0636430, 5e-5),
        ({"alpha_distribution": {"from": 0, "to": 1, "density": "1"}}, 0.0538425, 5e-5),
        ({"alpha": 0.5, "tempering": 2}, 0.0107273, 5e-5),
        ({"alpha": 1.5}, -0.1152743, 5e-4),
    ],
    ids=str,
)
def test_other_kinds_of_memory(memory, wanted, within):
    equation = memory | {"initial": "sin(pi*x)"}
    solved = Posed(grid("interval", 128), equation, ZERO_SIDES, steps=1024).solve()
    assert solved.at([0.5]) == pytest.approx(wanted, abs=within)


def test_a_wave_starts_at_its_initial_rate():
    equation = {
        "alpha": 1.5,
        "initial_rate": "sin(pi*x)",
        "exact": "t * mittag_leffler(alpha, 2, -pi^2 * t^alpha) * sin(pi*x)",
    }
    assert Posed(grid("interval", 128), equation, ZERO_SIDES, steps=1024).solve().max_error() < 2e-4
