import numpy as np
import pytest

from fracfem.cases.reading.scope import VARIABLES, Scope
from fracfem.expressions.gradients import gradient
from fracfem.expressions.intervals import bounds

TEXTS = [
    "x*y - x*x/(2 + y) + (x - y)^3 - (x + t)^2 + 1/(x - 3)^3",
    "sin(7*x) * cos(5*y - t) + tan(x/2) - cosh(x - y) + sinh(y) * tanh(9*x)",
    "exp(-x^2) * erf(y) + log(2 + x) - sqrt(2 - y) + (2 + x)^y + t^(x + 2)",
    "abs(x - y) + min(x, y, 0.3) * max(x, t) + where(x > 0, sqrt(x), y) + (x != y)",
    "gamma(4 + x) + bessel_j(1.5, 1.1 + y/9) + mittag_leffler(0.6, x - 2)",
]


def tree(text):
    return Scope({}, 0.5).expression(text, "equation.source", VARIABLES).tree


@pytest.mark.parametrize("text", TEXTS)
def test_the_bounds_hold_all_values_and_close_in_on_them(text):
    random = np.random.default_rng(1)
    lower = random.uniform(-1, 0.5, (3, 200))
    for width in (0.5, 1e-7):
        found = bounds(tree(text), lower, lower + width, 0.4)
        values = tree(text).at(lower[:, None] + width * random.random((3, 50, 200)), 0.4)
        assert (found.low - 1e-12 <= values).all()
        assert (values <= found.high + 1e-12).all()
    assert (found.high - found.low).max() < 1e-4
    assert not found.rough.any()


@pytest.mark.parametrize(
    "text",
    [
        "abs(x - 0.3) < 1e-9",
        "exp(-(1e6*(x - 0.3))^2)",
        "sin(pi*(x + 0.2))^4000",
        "1/(1 + 1e12*(x - 0.3)^2)",
    ],
)
def test_a_needle_is_rough_only_in_its_own_box(text):
    lower = np.array([[0.28, 0.6], [0, 0], [0, 0]])
    assert bounds(tree(text), lower, lower + 0.05, 0).rough == pytest.approx([1, 0], abs=0.01)


@pytest.mark.parametrize("text", TEXTS)
def test_the_gradient_is_that_of_differences(text):
    x, step = np.random.default_rng(2).uniform(-0.9, 0.9, (3, 40)), 1e-6
    ahead, behind = (
        np.array([tree(text).at(x + s * e[:, None], 0.4) for e in np.eye(3)]) for s in (step, -step)
    )
    np.testing.assert_allclose(
        gradient(tree(text), x, 0.4), (ahead - behind) / (2 * step), atol=1e-6
    )
