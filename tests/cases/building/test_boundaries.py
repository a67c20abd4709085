import numpy as np
import pytest
from geometry.samples import GROUPED
from posing import Posed, grid, orders

from fracfem.errors import InputError

RAMP = "t^(1 - alpha) / gamma(2 - alpha)"  # the Caputo derivative of t
PLANE = "t * (1 + x + 2*y)"
EQUATION = {"source": f"(1 + x + 2*y) * {RAMP}", "exact": PLANE}


def table(on, kind, value=0, **more):
    return {"on": on, "type": kind, "value": value, **more}


@pytest.mark.parametrize(
    ("cell", "method"),
    [("triangle", "galerkin"), ("quadrilateral", "lumped"), ("hexahedron", "finite-difference")],
)
def test_a_plane_is_exact_under_mixed_conditions_that_move(cell, method):
    boundary = [
        table(["xmin", "xmax", "ymin"], "dirichlet", f"{PLANE} + 5*(x > 0)"),
        table("xmax", "robin", f"3*t + (1 + t + y) * {PLANE}", coefficient="1 + t + y"),
        table("ymin", "neumann", "-6*t"),
        table("ymax", "neumann", "6*t"),
    ]
    posed = Posed(grid(cell, 3), EQUATION | {"diffusion": 3}, boundary, space={"method": method})
    assert posed.solve().max_error() < 1e-9


@pytest.mark.parametrize("method", ["galerkin", "lumped"])
def test_the_ends_of_an_interval_take_fluxes(method):
    boundary = [table("xmin", "neumann", "-t"), table("xmax", "robin", "7*t", coefficient=3)]
    posed = Posed(grid("interval", 3), EQUATION, boundary, space={"method": method})
    assert posed.solve().max_error() < 1e-9


def test_groups_go_by_name_or_number_and_may_lie_inside():
    boundary = [table("all", "dirichlet", PLANE), table(11, "neumann", "-t")]
    assert Posed(GROUPED, EQUATION, boundary).solve().max_error() < 1e-9
    held = Posed(GROUPED, {}, [table("seam", "dirichlet", 2)]).solve()
    assert held.at([1, 0.3]) == pytest.approx(2)
    assert 0 < held.at([3, 0.3]) < held.at([0, 0.3]) < 2


@pytest.mark.parametrize(
    ("boundary", "message"),
    [
        ([table("inlt", "dirichlet")], "boundary.1.on.*Did you mean 'inlet'"),
        ([table("clay", "dirichlet")], "holds surfaces"),
        ([table("seam", "neumann", 1)], "inside the body"),
        ([table("inlet", "dirichlet"), table("all", "neumann")], "`boundary.1` would do nothing"),
        ([table("inlet", "dirichlet", "1/y")], r"`boundary.1.value` is not finite at \(0, 0\)"),
        ([table("all", "neumann", "sqrt(0.5 - t)")], "not finite at t = 1"),
    ],
)
def test_a_condition_that_cannot_hold_is_named(boundary, message):
    with pytest.raises(InputError, match=message):
        Posed(GROUPED, {}, boundary)


@pytest.mark.parametrize(
    ("cell", "space"),
    [("triangle", {"degree": 2}), ("quadrilateral", {"method": "finite-difference"})],
)
def test_a_wave_crosses_periodic_sides(cell, space):
    s, c = "sin(2*pi*(x + y) + 1)", "cos(2*pi*(x + y) + 1)"
    equation = {
        "advection": [1, 2],
        "initial": s,
        "source": f"{RAMP}*{s} + (1 + t) * (8*pi^2*{s} + 6*pi*{c})",
        "exact": f"(1 + t) * {s}",
    }
    errors = [
        Posed(grid(cell, n, periodic=["x", "y"]), equation, space=space).solve().l2_error()
        for n in (16, 32)
    ]
    assert orders(errors) == pytest.approx(space.get("degree", 1) + 1, abs=0.15)


def test_all_leaves_out_the_periodic_sides():
    equation = {"source": f"y * {RAMP}", "exact": "t*y"}
    mesh, walls = (
        grid("triangle", 4, periodic=["x"]),
        [table("all", "dirichlet", "t*y*(y*(1 - y) == 0)")],
    )
    assert Posed(mesh, equation, walls).solve().max_error() < 1e-9
    with pytest.raises(InputError, match="periodic side"):
        Posed(mesh, equation, [table("xmin", "dirichlet")])


@pytest.mark.parametrize("space", [{}, {"projection": "ritz"}, {"method": "lumped"}], ids=str)
def test_a_ring_keeps_the_mass_of_data_that_are_not_periodic(space):
    posed = Posed(grid("interval", 8, periodic=["x"]), {"initial": "x"}, space=space)
    for _ in posed.steps():
        assert posed.integral() == pytest.approx(0.5, abs=1e-9)
        assert np.ptp(posed.nodal()[[0, -1]]) < 1e-12


def test_periodic_sides_that_do_not_match_are_refused():
    with pytest.raises(InputError, match="match"):
        Posed(GROUPED.replace("{3, 1, 0, h}", "{3, 1, 0, h/3}"), {}, periodic=["x"]).solve()
