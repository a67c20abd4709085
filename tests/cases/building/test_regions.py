import math

import numpy as np
import pytest
from geometry.samples import GROUPED
from posing import Posed, grid, orders

from fracfem.errors import InputError

RAMP = "t^(1 - alpha) / gamma(2 - alpha)"  # the Caputo derivative of t
SPACES = [{}, {"reaction": "interpolated"}, {"method": "lumped"}]


@pytest.mark.parametrize("space", SPACES, ids=str)
@pytest.mark.parametrize("alpha", [0.5, {"clay": 0.3, "sand": 1}], ids=str)
def test_a_kink_between_two_materials_is_exact(alpha, space):
    """The flux 4·1 = 1·4 is continuous, and each layer has its own order and reaction."""
    exact = "t * where(x < 1, x, 4*x - 3)"
    equation = {
        "alpha": alpha,
        "diffusion": {"soil": [1, 7], "clay": 4},
        "source": {"clay": f"x * {RAMP}", "2": f"(4*x - 3) * ({RAMP} + t) - u"},
        "exact": exact,
    }
    ends = [{"on": ["xmin", "xmax"], "type": "dirichlet", "value": exact}]
    assert Posed(GROUPED, equation, ends, space=space).solve().max_error() < 1e-9


@pytest.mark.parametrize("projection", ["l2", "ritz", "interpolate"])
def test_initial_data_by_region_keep_their_mass(projection):
    equation = {"initial": {"clay": 5, "sand": 1}}
    posed = Posed(GROUPED, equation, space={"projection": projection})
    assert posed.integral() == pytest.approx(7, rel=1e-10)


def test_a_value_may_be_undefined_outside_its_region():
    equation = {"alpha": 1, "source": {"clay": 0, "sand": "sqrt(x - 1 + t)^2"}}
    assert Posed(GROUPED, equation, steps=1).solve().integral() == pytest.approx(4, rel=1e-9)


@pytest.mark.parametrize(
    ("diffusion", "message"),
    [
        ({"clay": 1}, "gives no value to .* Add 'sand'"),
        ({"clay": 1, "snad": 2}, "Did you mean 'sand'"),
        ({"clay": 1, "1": 2, "sand": 1}, "overlap"),
        ({"clay": 1, "sand": -1}, "`equation.diffusion.sand` is negative"),
    ],
)
def test_a_table_that_does_not_fit_the_mesh_is_named(diffusion, message):
    with pytest.raises(InputError, match=message):
        Posed(GROUPED, {"diffusion": diffusion})


@pytest.mark.parametrize("method", ["galerkin", "lumped"])
def test_an_order_that_varies_in_space_converges(method):
    equation = {
        "alpha": "0.2 + 0.8*x",
        "source": f"({RAMP} + pi^2*t) * cos(pi*x)",
        "exact": "t * cos(pi*x)",
    }
    errors = [
        Posed(grid("interval", n), equation, space={"method": method}, steps=32).solve().l2_error()
        for n in (16, 32)
    ]
    assert orders(errors) == pytest.approx(2, abs=0.1)


def test_without_diffusion_each_node_relaxes_at_its_own_order():
    equation = {"alpha": "0.5 + x/2", "diffusion": 0, "source": "-u", "initial": 1}
    solved = Posed(grid("interval", 4), equation, space={"method": "lumped"}, steps=2048).solve()
    wanted = [math.e * math.erfc(1), 1 / math.e]
    np.testing.assert_allclose(solved.nodal()[[0, -1]], wanted, atol=3e-4)
