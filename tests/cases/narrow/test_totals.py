"""Narrow data put in their true total. On a closed body, of order 1, that is what u gains."""

import math

import numpy as np
import pytest
from posing import Posed, grid

METHODS = {
    "galerkin": {},
    "lumped": {"method": "lumped"},
    "interpolated": {"reaction": "interpolated"},
    "quadratic": {"degree": 2},
}
DIMENSIONS = {"interval": 1, "triangle": 2, "quadrilateral": 2, "tetrahedron": 3, "hexahedron": 3}


def box(axes, width, centre):
    """It has the total 1."""
    inside = " * ".join(f"(abs({axis} - ({centre})) < {width / 2})" for axis in axes)
    return f"where({inside}, {width ** -len(axes)}, 0)"


def bell(axes, width, centre):
    squares = " + ".join(f"({axis} - ({centre}))^2" for axis in axes)
    return f"exp(-({squares}) / {width**2}) / {(width * math.sqrt(math.pi)) ** len(axes)}"


def gains(posed):
    """The rate at which the integral of u grows, in each step."""
    integrals = [(0.0, posed.integral()), *((step.t, posed.integral()) for step in posed.steps())]
    times, amounts = np.diff(integrals, axis=0).T
    return amounts / times


@pytest.mark.parametrize("method", ["galerkin", "lumped"])
@pytest.mark.parametrize("cell", DIMENSIONS)
def test_initial_data_a_fifth_of_a_cell_wide_keep_their_total(cell, method):
    axes = "xyz"[: DIMENSIONS[cell]]
    for initial in (box(axes, 0.05, 0.5), box(axes, 0.05, 0.387), bell(axes, 0.03, 0.4)):
        posed = Posed(grid(cell, 4), {"initial": initial}, space=METHODS[method])
        assert posed.integral() == pytest.approx(1, rel=0.01)
        assert not posed.warnings
        assert method == "galerkin" or posed.nodal().min() >= 0


@pytest.mark.parametrize(
    ("cell", "method"),
    [
        *(("triangle", method) for method in METHODS),
        ("interval", "galerkin"),
        ("quadrilateral", "lumped"),
        ("tetrahedron", "lumped"),
        ("hexahedron", "galerkin"),
    ],
)
def test_a_source_that_moves_or_stays_feeds_its_total_at_every_step(cell, method):
    axes = "xyz"[: DIMENSIONS[cell]]
    source = f"{box(axes, 0.05, '0.2 + 0.6*t')} + 2*t*{box(axes, 0.05, 0.5)}"
    posed = Posed(grid(cell, 4), {"alpha": 1, "source": source}, space=METHODS[method], steps=4)
    assert gains(posed) == pytest.approx([1.5, 2, 2.5, 3], rel=0.005)
    assert not posed.warnings


@pytest.mark.parametrize("method", ["galerkin", "lumped"])
def test_a_peak_that_is_narrow_only_for_a_moment_is_found(method):
    source = f"where(abs(t - 0.55) < 0.01, {bell('x', 0.004, 't - 0.11')}, 0)"
    posed = Posed(
        grid("interval", 4), {"alpha": 1, "source": source}, space=METHODS[method], steps=20
    )
    assert gains(posed) == pytest.approx(np.eye(20)[10], abs=1e-3)


@pytest.mark.parametrize("method", ["galerkin", "lumped"])
@pytest.mark.parametrize("cell", ["triangle", "tetrahedron"])
def test_a_slot_in_a_wall_feeds_its_total(cell, method):
    along = "xz"[: DIMENSIONS[cell] - 1]
    walls = [
        {"on": "ymin", "type": "neumann", "value": f"t * {box(along, 0.05, 0.5)}"},
        {
            "on": "all",
            "type": "neumann",
            "value": f"(y > 1 - 1e-9) * {box(along, 0.05, '0.1 + t/2')}",
        },
    ]
    posed = Posed(grid(cell, 4), {"alpha": 1}, walls[::-1], space=METHODS[method], steps=4)
    assert gains(posed) == pytest.approx([1.25, 1.5, 1.75, 2], rel=0.005)


@pytest.mark.parametrize("method", ["galerkin", "lumped"])
def test_a_narrow_exchange_has_its_true_rate(method):
    """Diffusion keeps u even, so one Euler step solves u = (k + κ)(3 − u), with k = κ = 1."""
    slot = box("x", 0.02, 0.43)
    wall = [{"on": "ymin", "type": "robin", "coefficient": slot, "value": f"3 * {slot}"}]
    source = "where((x - 0.4)^2 + (y - 0.6)^2 < 0.02^2, (3 - u) / (pi * 0.02^2), 0)"
    equation = {"alpha": 1, "diffusion": 1e4, "source": source}
    posed = Posed(grid("triangle", 4), equation, wall, space=METHODS[method], steps=1)
    assert posed.solve().integral() == pytest.approx(2, rel=1e-3)


def test_smooth_data_are_still_taken_at_the_nodes():
    x = np.linspace(0, 1, 9)
    for initial, wanted in [
        ("sin(3*pi*x) + exp(x)", np.sin(3 * np.pi * x) + np.exp(x)),
        ("exp(-((x - 0.5) / 0.16)^2)", np.exp(-(((x - 0.5) / 0.16) ** 2))),
        ("where(x < 0.5, x, 1 - x)", np.minimum(x, 1 - x)),
    ]:
        posed = Posed(grid("interval", 8), {"initial": initial}, space=METHODS["lumped"])
        np.testing.assert_allclose(posed.nodal(), wanted, atol=1e-14)


def test_a_node_on_a_jump_takes_the_mean_of_both_sides():
    posed = Posed(
        grid("quadrilateral", 4), {"initial": "x < 0.5"}, space={"method": "finite-difference"}
    )
    np.testing.assert_allclose(posed.nodal(), np.repeat([1, 1, 0.5, 0, 0], 5), atol=1e-4)
    assert posed.nodal().max() <= 1 + 1e-14


@pytest.mark.parametrize("method", ["galerkin", "lumped"])
@pytest.mark.parametrize(
    "initial", ["exp(-y/1e-5) / 1e-5", "where(y < 1e-4, 1e4, 0)", "1e9*(y < 1e-9)"]
)
def test_a_thin_layer_is_right_or_warned_of(initial, method):
    posed = Posed(grid("triangle", 4), {"initial": f"1 + {initial}"}, space=METHODS[method])
    warned = any("does not resolve `equation.initial`" in text for text in posed.warnings)
    assert warned or posed.integral() == pytest.approx(2, rel=0.01)


def test_a_projection_of_slopes_warns_of_the_mass_that_it_loses():
    ends = [{"on": "all", "type": "dirichlet"}]
    posed = Posed(
        grid("interval", 4), {"initial": box("x", 0.01, 0.4)}, ends, space={"projection": "h1"}
    )
    assert "in place of 1. Set space.projection = 'l2'" in posed.warnings[0]


@pytest.mark.parametrize("method", ["galerkin", "lumped"])
def test_a_large_background_hides_nothing(method):
    spot, space = box("x", 0.01, 0.333), METHODS[method]
    for initial in (f"293 + {spot}", "where(abs(x - 0.333) < 0.005, 393, 293)"):
        posed = Posed(grid("interval", 10), {"initial": initial}, space=space)
        assert posed.integral() - 293 == pytest.approx(1, rel=0.01)
    equation = {"alpha": 1, "source": f"2000*cos(pi*x) + {spot}"}
    posed = Posed(grid("interval", 10), equation, space=space, steps=2)
    assert gains(posed) == pytest.approx(1, rel=0.01)
