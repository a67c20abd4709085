import math

import numpy as np
import pytest
from posing import ZERO_SIDES, Posed, grid, orders

METHODS = ["galerkin", "lumped"]
KIND = {"kind": "fokker-planck"}


def manufactured(dim, top=0.9, slope=0.3):
    """w = (t^(α − 1) + t²) Y, whose first term comes from the initial data Γ(α) Y.

    α = top − slope·x, a = 1 + t x / 2 and b = (x cos t, t).
    """
    across = "sin(pi*y)" if dim == 2 else "1"
    Y, Y_x = f"sin(pi*x)*{across}", f"pi*cos(pi*x)*{across}"
    g, rate = "t^(alpha - 1)", f"(-{slope}*log(t))"
    size = f"({g} + t^2)"
    w_x = f"({size}*{Y_x} + {g}*{rate}*{Y})"
    w_y = f"{size}*pi*sin(pi*x)*cos(pi*y)" if dim == 2 else "0"
    laplacian = f"(-{dim}*pi^2*{size}*{Y} + {g}*{rate}*(2*{Y_x} + {rate}*{Y}))"
    u_t = f"2*t^(2 - alpha) / gamma(3 - alpha) * {Y}"
    return KIND | {
        "alpha": f"{top} - {slope}*x",
        "diffusion": "1 + t*x/2",
        "advection": ["x*cos(t)", "t"][:dim],
        "source": f"{u_t} - (1 + t*x/2)*{laplacian} + (x*cos(t) - t/2)*{w_x} + t*{w_y}"
        f" + cos(t)*{size}*{Y}",
        "initial": f"gamma(alpha) * {Y}",
        "exact": f"(gamma(alpha) + 2*t^(3 - alpha) / gamma(4 - alpha)) * {Y}",
    }


def solve(dim, method, cells, steps, **order):
    mesh = grid("interval" if dim == 1 else "triangle", cells)
    equation = manufactured(dim, **order)
    return Posed(mesh, equation, ZERO_SIDES, space={"method": method}, steps=steps).solve()


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("dim", [1, 2])
def test_order_two_in_space(dim, method):
    errors = [solve(dim, method, cells, 128).l2_error() for cells in (8, 16)]
    assert orders(errors) == pytest.approx(2, abs=0.1)


@pytest.mark.parametrize("method", METHODS)
def test_order_two_in_time(method):
    errors = [solve(1, method, 1024, steps).l2_error() for steps in (32, 64)]
    assert orders(errors) == pytest.approx(2, abs=0.1)


@pytest.mark.parametrize("method", METHODS)
def test_order_two_in_time_in_two_dimensions(method):
    """On one mesh the error in space cancels between runs."""
    runs = np.array([solve(2, method, 8, steps).nodal() for steps in (32, 64, 128)])
    assert orders(np.linalg.norm(np.diff(runs, axis=0), axis=1)) == pytest.approx(2, abs=0.1)


@pytest.mark.parametrize("method", METHODS)
def test_the_error_stays_of_one_size_as_alpha_tends_to_one(method):
    tops = (0.9, 0.99, 0.9999, 1)
    errors = [solve(1, method, 64, 64, top=top, slope=(1.001 - top)).l2_error() for top in tops]
    assert max(errors) < min(1e-3, 2 * min(errors))


def test_order_one_is_the_heat_equation():
    equation = KIND | {"alpha": 1, "initial": "sin(pi*x)"}
    solved = Posed(grid("interval", 256), equation, ZERO_SIDES, end=0.1, steps=64).solve()
    assert solved.at([0.5]) == pytest.approx(math.exp(-(math.pi**2) / 10), abs=5e-5)


@pytest.mark.parametrize("method", METHODS)
def test_with_constant_order_it_agrees_with_the_caputo_model(method):
    equation = {"alpha": 0.7, "diffusion": "1 + x", "initial": "x^2"}
    boundary = [
        {"on": "xmin", "type": "dirichlet", "value": "t"},
        {"on": "xmax", "type": "robin", "coefficient": 2},
    ]
    mesh, space = grid("interval", 16), {"method": method}
    caputo = Posed(mesh, equation, boundary, space=space, steps=256, scheme="l2").solve()
    fokker = Posed(mesh, KIND | equation, boundary, space=space, steps=256).solve()
    np.testing.assert_allclose(fokker.nodal(), caputo.nodal(), atol=1e-5)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("cell", ["triangle", "tetrahedron"])
def test_closed_walls_keep_the_mass(cell, method):
    drift = ["y - t", "sin(3*x)", "1"][: 2 if cell == "triangle" else 3]
    equation = KIND | {"alpha": "0.6 + 0.3*x*y", "advection": drift, "initial": "1 + (x < 0.4)"}
    posed = Posed(grid(cell, 6), equation, space={"method": method}, steps=40, tolerance=1e-8)
    start, before = posed.integral(), posed.nodal()
    assert [posed.integral() for _ in posed.steps()] == pytest.approx([start] * 40, abs=1e-9)
    assert np.abs(posed.nodal() - before).max() > 0.3


def test_a_source_and_a_flux_are_true_rates_of_supply():
    equation = KIND | {"alpha": "0.6 + 0.3*x", "source": "4*x*t"}
    boundary = [{"on": "xmax", "type": "neumann", "value": "1 + t"}]
    solved = Posed(grid("interval", 8), equation, boundary, steps=8).solve()
    assert solved.integral() == pytest.approx(1 + 1.5, abs=1e-9)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("alpha", [0.8, "0.9999 - 0.01*x", 1])
def test_rough_data_do_not_ring(alpha, method):
    """A smooth solution has second differences of about h², and a ringing one of the jump."""
    equation = KIND | {"alpha": alpha, "initial": "x < 0.5"}
    mesh = grid("interval", 256)
    solved = Posed(mesh, equation, space={"method": method}, end=0.1, steps=32).solve()
    assert np.abs(np.diff(solved.nodal(), 2)).max() < 1e-3


def test_one_small_history_serves_every_order():
    equation = KIND | {"alpha": "0.55 + 0.45*x", "initial": 1}
    solved = Posed(grid("interval", 32), equation, space={"method": "lumped"}, steps=10_000).solve()
    assert solved.run.history_vectors <= 120
    assert solved.integral() == pytest.approx(1, abs=1e-9)


@pytest.mark.parametrize("method", METHODS)
def test_the_compressed_history_agrees_with_the_direct_one(method):
    equation = KIND | {"alpha": "0.3 + 0.7*x", "initial": 1}
    compressed, direct = (
        Posed(grid("interval", 16), equation, space={"method": method}, steps=100, history=history)
        for history in ("compressed", "direct")
    )
    np.testing.assert_allclose(compressed.solve().nodal(), direct.solve().nodal(), rtol=1e-7)
    assert ["alpha > 1/2" in warning for warning in direct.warnings] == [True]
