"""Data that are refused before the run, and the conditions of the theory."""

import math
import re
import warnings

import pytest
from posing import ZERO_SIDES, Posed, grid

from fracfem.errors import FracfemWarning, InputError

LUMPED = {"method": "lumped"}


@pytest.mark.parametrize(
    ("equation", "message"),
    [
        ({"diffusion": -1}, "`equation.diffusion` is negative: it is -1"),
        ({"diffusion": "0.9 - x*y"}, r"is negative: it is -0.1 at \(1, 1\)"),
        ({"diffusion": "1 - 2*t"}, "is negative: it is -1 at t = 1"),
        ({"diffusion": "u", "initial": -2}, "is negative.*initial u = -2"),
        ({"diffusion": [[1, 2], [2, 1]]}, "negative eigenvalue -1"),
        ({"diffusion": [1, 1, 1]}, "each of the 2 axes"),
        ({"diffusion": math.inf}, "`equation.diffusion` is not finite"),
        ({"advection": [1]}, "each of the 2 axes"),
        ({"advection": [0, "log(x - 0.5)"]}, "`equation.advection` is not finite"),
        ({"initial": math.nan}, "`equation.initial` is not finite"),
        ({"initial": "sqrt(x - 0.5)"}, "`equation.initial` is not finite at"),
        ({"initial": "1/x"}, "`equation.initial` is not finite near"),
        ({"source": "1 / (1 - t)"}, "`equation.source` is not finite at t = 1"),
        ({"source": "log(u)"}, "`equation.source` is not finite.*initial u = 0"),
        ({"source": "mittag_leffler(0.5, u)"}, "cannot take u"),
        ({"diffusion": "sqrt(u)", "initial": "x < 0.5"}, r"overshoots.*max\(u, 0\)"),
        ({"exact": "1/x"}, "`equation.exact` is not finite"),
        ({"alpha": "0.5 + x*y"}, r"`equation.alpha` is 1.5 at \(1, 1\).*0 < alpha ≤ 1"),
        ({"alpha": "x + y/9", "kind": "fokker-planck"}, r"`equation.alpha` is .* at \("),
        ({"alpha": "(x + y)/2", "kind": "fokker-planck"}, r"is 0 at \(0, 0\).*0 < alpha ≤ 1"),
        ({"alpha_distribution": {"density": "alpha - 0.5"}}, "density` must be finite, at least 0"),
    ],
    ids=str,
)
def test_bad_data_are_named_before_the_run(equation, message):
    with pytest.raises(InputError, match=message):
        Posed(grid("triangle", 4), equation)


def test_a_singular_node_is_refused_only_where_it_is_read():
    with pytest.raises(InputError, match=r"not finite at x = 0.*projection = 'l2'"):
        Posed(grid("interval", 4), {"initial": "x^(-1/4)"}, space=LUMPED)
    posed = Posed(grid("interval", 4), {"initial": "x^(-1/4)"}, space=LUMPED | {"projection": "l2"})
    assert posed.integral() == pytest.approx(4 / 3)


def test_a_source_may_be_singular_at_the_start():
    equation = {"source": "t^(-1/4)", "exact": "gamma(3/4) / gamma(5/4) * t^(1/4)"}
    assert Posed(grid("interval", 4), equation, steps=256).solve().max_error() < 1e-3
    with pytest.raises(InputError, match=r"not finite at t = 0.*scheme = 'l1'"):
        Posed(grid("interval", 4), equation, scheme="bdf2")


def test_a_boundary_value_may_be_undefined_at_the_start_unless_a_projection_reads_it():
    front = "1 - erf(x / (2*sqrt(t)))"
    case = {"alpha": 1, "exact": front}, [{"on": "all", "type": "dirichlet", "value": front}]
    assert Posed(grid("interval", 32), *case, space=LUMPED, steps=64).solve().max_error() < 1e-3
    with pytest.raises(InputError, match=r"`boundary.1.value` is not finite at x = 0, t = 0"):
        Posed(grid("interval", 32), *case)


def test_the_step_condition_gives_the_fewest_steps_that_meet_it():
    """λ = 10, so that τ^½ must be below 1 / (10 Γ(3/2)): 79 steps."""
    equation = {"source": "10*(u - u^3)", "initial": "2*x - 1"}

    def said(steps, **time):
        return Posed(grid("interval", 4), equation, steps=steps, grading=1, **time).warnings

    (warning,) = said(78)
    assert re.search(r"step condition.*λ = 10 .*at least 79 steps", warning)
    assert not said(79)
    assert not said(78, nonlinearity="lagged")


def test_the_step_condition_follows_the_range_of_u():
    posed = Posed(grid("interval", 4), {"source": "u^2"}, steps=4, grading=1)
    step = next(posed.steps())
    assert not posed.warnings
    with pytest.warns(FracfemWarning, match="λ = 6 "):
        posed.setup.watch(0, 3, step)


@pytest.mark.parametrize(("speed", "number"), [(8, None), (10, "1.25"), ("40*t", "5")])
def test_the_cell_peclet_number(speed, number):
    equation = {"diffusion": [1, 0.5], "advection": [1, speed]}
    said = Posed(grid("quadrilateral", [2, 8]), equation | {"conservative": True}).warnings
    assert [re.search(r"Péclet.* reaches (\S+)\. ", text)[1] for text in said] == [number][
        : bool(number)
    ]


@pytest.mark.parametrize(
    ("cell", "space", "diffusion", "fails"),
    [
        ("triangle", LUMPED, 1, False),
        ("triangle", LUMPED, [[1, -0.5], [-0.5, 1]], True),
        ("triangle", {"degree": 2}, 1, True),
        ("quadrilateral", LUMPED, 1, True),
        ("quadrilateral", {"method": "finite-difference"}, 1, False),
    ],
)
def test_with_bounds_the_stiffness_matrix_must_be_an_m_matrix(cell, space, diffusion, fails):
    """Bilinear cells lose the property once their sides differ by more than √2."""
    equation = {"diffusion": diffusion, "bounds": [0, 1]}
    said = Posed(grid(cell, [4, 8]), equation, ZERO_SIDES, space=space).warnings
    assert ["not an M-matrix" in text for text in said] == [True] * fails


@pytest.mark.parametrize(("mesh", "time"), [(10**6, 2), (2, 10**15)])
def test_a_run_that_cannot_fit_in_memory_is_refused_at_once(mesh, time):
    with pytest.raises(InputError, match="memory"):
        Posed(grid("tetrahedron", mesh), {}, steps=time)


@pytest.mark.parametrize(("rate", "unstable"), [(0.5, False), (3, True)])
def test_an_explicit_term_that_swings_is_reported(rate, unstable):
    """At α = 1 and τ = 1, a lagged decay multiplies u by 1 − rate at each step."""
    equation = {"alpha": 1, "initial": 1, "source": f"-{rate}*u"}
    posed = Posed(grid("interval", 4), equation, end=10, steps=10, nonlinearity="lagged")
    with warnings.catch_warnings(record=True, action="always") as said:
        for step in posed.steps():
            posed.setup.watch(*posed.at([0.0], [1.0]), step)
    assert sum("probably unstable" in str(w.message) for w in said) == unstable
