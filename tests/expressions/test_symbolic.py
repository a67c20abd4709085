import math

import pytest
from posing import Posed, grid
from scipy.optimize import brentq
from scipy.special import j1


@pytest.mark.parametrize(
    ("source", "formula"),
    [
        (
            "sin(u) - cos(2*u) + tan(u/3) - sinh(u) + cosh(u/2) - tanh(3*u) + erf(u) - exp(-u)",
            lambda u: (
                math.sin(u)
                - math.cos(2 * u)
                + math.tan(u / 3)
                - math.sinh(u)
                + math.cosh(u / 2)
                - math.tanh(3 * u)
                + math.erf(u)
                - math.exp(-u)
            ),
        ),
        (
            "u^-2 - u^1.5 - u^9 / 9 + 2^u - log(u) + sqrt(u) - abs(u - 3) + u^0",
            lambda u: u**-2 - u**1.5 - u**9 / 9 + 2**u - math.log(u) + u**0.5 - abs(u - 3) + 1,
        ),
        (
            "where(u > 9*t, 5, -u) + (0 < u < 9) - min(u, 9) + max(u/2, t/9) + where(t - 1, 3, 0)",
            lambda u: 1 - 1.5 * u,
        ),
        (
            "gamma(u) + gamma(-u/4) / 9 - bessel_j(1, u)",
            lambda u: math.gamma(u) + math.gamma(-u / 4) / 9 - j1(u),
        ),
        (
            "floor(3*u)/9 + ceil(-u) + mod(u, -0.9) + log10(u) + atan2(u, -1) + erfc(u)"
            " + erfc(6*u) * exp(36*u^2)",
            lambda u: (
                math.floor(3 * u) / 9
                + math.ceil(-u)
                + u % -0.9
                + math.log10(u)
                + math.atan2(u, -1)
                + math.erfc(u)
                + math.erfc(6 * u) * math.exp(36 * u**2)
            ),
        ),
    ],
    ids=["functions", "powers", "tests", "special", "stepwise"],
)
@pytest.mark.parametrize("method", ["galerkin", "lumped"])
def test_a_source_in_u_means_what_it_says(source, formula, method):
    """One backward Euler step, of a u that stays even in space."""
    equation = {"alpha": 1, "initial": 1.2, "source": f"({source}) / 4"}
    solved = Posed(grid("interval", 4), equation, space={"method": method}, steps=1).solve()
    wanted = brentq(lambda u: u - 1.2 - formula(u) / 4, 0.5, 2, xtol=1e-14)
    assert solved.at([0.4]) == pytest.approx(wanted, abs=1e-9)


@pytest.mark.parametrize("method", ["galerkin", "lumped"])
def test_a_function_that_ufl_lacks_may_mix_space_and_time(method):
    equation = {"alpha": 1, "source": "mittag_leffler(1, x*t)"}
    solved = Posed(grid("interval", 256), equation, space={"method": method}).solve()
    wanted = (math.expm1(0.5) / 0.5 + math.expm1(1)) / 2
    assert solved.integral() == pytest.approx(wanted, abs=1e-9 if method == "galerkin" else 2e-6)


@pytest.mark.parametrize("space", [{}, {"reaction": "interpolated"}, {"method": "lumped"}], ids=str)
@pytest.mark.parametrize("nonlinearity", ["lagged", "extrapolated"])
def test_an_explicit_source_takes_the_old_u_at_the_new_time(nonlinearity, space):
    u = [1.0]
    for t in (0.25, 0.5, 0.75, 1):
        old = [-t * value**2 for value in u[-2:]]
        f = old[-1] if nonlinearity == "lagged" else 2 * old[-1] - old[0]
        u.append(u[-1] + (f + t**2) / 4)
    equation = {"alpha": 1, "initial": 1, "source": "t^2 - t*u^2"}
    posed = Posed(grid("interval", 4), equation, space=space, steps=4, nonlinearity=nonlinearity)
    assert posed.solve().at([0.4]) == pytest.approx(u[-1], abs=1e-9)
