import math

import mpmath
import numpy as np
import pytest

from fracfem.expressions.functions import FUNCTIONS, mittag_leffler


def series(alpha, beta, z):
    """The defining sum, with as many digits as its cancellation takes."""
    growth = abs(z) ** (1 / alpha)
    with mpmath.workdps(30 + int(growth)):
        alpha, z = mpmath.mpf(alpha), mpmath.mpf(z)
        terms = range(int((4 * growth + 40) / alpha))
        return float(mpmath.fsum(z**k * mpmath.rgamma(alpha * k + beta) for k in terms))


@pytest.mark.parametrize("alpha", [0.3, 0.5, 0.9, 0.9999, 1, 1.5, 2, 3, 4.5])
@pytest.mark.parametrize("beta", [0.5, 1, 2, 3.5])
def test_mittag_leffler_is_its_series(alpha, beta):
    z = np.array([0, 1e-9, -1e-3, 0.49, -0.51, 2, -3, -(60.0**alpha)])
    wanted = [series(alpha, beta, point) for point in z]
    np.testing.assert_allclose(mittag_leffler(alpha, beta, z), wanted, rtol=1e-10, atol=1e-14)


@pytest.mark.parametrize("z", [28, 1e3, 1e8])
def test_mittag_leffler_far_along_the_negative_axis(z):
    with mpmath.workdps(50):
        wanted = float(mpmath.exp(mpmath.mpf(z) ** 2) * mpmath.erfc(z))
    assert mittag_leffler(0.5, 1, -z) == pytest.approx(wanted, rel=1e-11, abs=0)


def test_mittag_leffler_takes_an_order_for_each_point():
    values = mittag_leffler(np.array([1, 2, 1, -1]), 1, np.array([[-4.0], [1.0]]))
    wanted = [[math.exp(-4), math.cos(2)] * 2, [math.e, math.cosh(1)] * 2]
    np.testing.assert_allclose(values[:, :3], np.array(wanted)[:, :3], rtol=1e-12)
    assert np.isnan(values[:, 3]).all()


@pytest.mark.parametrize(
    "name", ["sqrt", "exp", "log", "sin", "cos", "tan", "sinh", "cosh", "tanh", "erf", "gamma"]
)
def test_each_function_is_its_namesake(name):
    assert FUNCTIONS[name](0.7) == pytest.approx(getattr(math, name)(0.7), rel=1e-14)
