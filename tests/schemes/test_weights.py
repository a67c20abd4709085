import mpmath
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import gamma

from fracfem import BDF, GNGF2, L1, L2, Alikhanov, BNTheta, CrankNicolson, Trapezoidal
from fracfem.schemes.averaged import AveragedRule
from fracfem.schemes.exponentials import Lattice
from fracfem.schemes.grids import Graded, Timeline, Uniform
from fracfem.schemes.kernels import Kernel, Orders
from fracfem.schemes.quadratures.corrections import data_correction

seeded = settings(derandomize=True, deadline=None, max_examples=40, database=None)
orders = st.floats(0.05, 1.0)
uneven = st.lists(st.floats(0.3, 1.0), min_size=3, max_size=30).map(np.cumsum)


def last_weights(scheme, grid, alpha, tempering=0.0):
    timeline = Timeline(grid)
    rule = scheme.rule(timeline, [alpha])
    weights = rule.weights(Kernel((alpha,), tempering), np.array([timeline.steps]), 1)[0, 0]
    times = timeline.times
    return weights, times, times[-2] + rule.fraction(timeline.steps) * (times[-1] - times[-2])


@pytest.mark.parametrize(("alpha", "steps"), [(0.2, 256), (0.1, 4096), (0.02, 300)])
def test_l1_weights_survive_the_strongest_gradings(alpha, steps):
    weights, times, _ = last_weights(L1(), Graded(1, steps, (2 - alpha) / alpha), alpha)
    with mpmath.workdps(400):
        for j in (0, 1, 7, steps // 2, steps - 1):
            a, b, power = mpmath.mpf(times[j]), mpmath.mpf(times[j + 1]), 1 - mpmath.mpf(alpha)
            exact = ((1 - a) ** power - (1 - b) ** power) / (b - a) / mpmath.gamma(1 + power)
            assert weights[j] == pytest.approx(float(exact), rel=1e-13)


@seeded
@given(orders, uneven)
def test_l1_is_exact_for_lines_and_its_weights_increase(alpha, grid):
    weights, times, now = last_weights(L1(), grid, alpha)
    assert weights @ np.diff(times) == pytest.approx(now ** (1 - alpha) / gamma(2 - alpha), 1e-12)
    assert (weights >= 0).all() and (np.diff(weights) >= 0).all()


@seeded
@given(st.sampled_from([L2(), Alikhanov()]), orders, uneven)
def test_quadratic_schemes_are_exact_for_parabolas(scheme, alpha, grid):
    weights, times, now = last_weights(scheme, grid, alpha)
    exact = 2 * now ** (2 - alpha) / gamma(3 - alpha)
    assert weights @ np.diff(times**2) == pytest.approx(exact, 1e-11)


@pytest.mark.parametrize("tempering", [0.01, 3.0, 400.0])
def test_tempered_weights_integrate_the_kernel(tempering):
    weights, times, now = last_weights(L2(), Graded(1, 12, 1.5), 0.4, tempering)
    exact = mpmath.quad(
        lambda r: 2 * (now - r**5) * mpmath.exp(-tempering * r**5) * 5 * r**2, np.linspace(0, 1, 9)
    )
    assert weights @ np.diff(times**2) == pytest.approx(float(exact) / gamma(0.6), 1e-10)


@seeded
@given(st.floats(0.0, 1.95), uneven)
def test_the_averaged_rule_differences_the_fractional_integral(order, grid):
    timeline = Timeline(grid)
    rule, times = AveragedRule(timeline, waves=True), timeline.times
    weights = rule.weights(Kernel((order,)), np.array([timeline.steps]), 1)[0, 0]
    exact = np.diff(times[-2:] ** (2 - order)) / np.diff(times[-2:]) / gamma(3 - order)
    assert weights @ np.diff(times) == pytest.approx(exact[0], 1e-10)


GENERATING = [
    (BDF(1), lambda z, a: (1 - z) ** a),
    (BDF(2), lambda z, a: (1.5 - 2 * z + z**2 / 2) ** a),
    (BDF(6), lambda z, a: sum((1 - z) ** j / j for j in range(1, 7)) ** a),
    (GNGF2(), lambda z, a: (1 - z) ** a * (1 + a / 2 * (1 - z))),
    (BNTheta(0.5), lambda z, a: (1 - z) ** a * (1 + a / 2 * (1 - z))),
    (BNTheta(0), lambda z, a: (1.5 - 2 * z + z**2 / 2) ** a),
    (CrankNicolson(), lambda z, a: (1 - z) ** a / (1 - a / 2 * (1 - z))),
    (Trapezoidal(), lambda z, a: (2 * (1 - z) / (1 + z)) ** a),
]


@seeded
@given(st.sampled_from(GENERATING), orders, st.floats(-0.5, 0.99))
def test_quadrature_weights_sum_to_their_generating_function(pair, alpha, z):
    scheme, generating = pair
    weights = last_weights(scheme, Uniform(4000, 4000), alpha)[0][::-1]
    assert (1 - z) * weights @ z ** np.arange(4000) == pytest.approx(generating(z, alpha), 1e-10)


def test_the_third_order_correction_is_that_of_jin_li_and_zhou():
    # a = 11/12, −5/12, and b₁ = 1/12 on the difference of the data
    assert data_correction(3) == pytest.approx(np.array([[11 - 1, 1], [-5, 0]]) / 12)


@seeded
@given(st.floats(0.001, 0.999), st.integers(2, 12), st.floats(-200, 6), st.floats(0, 14))
def test_exponential_sums_meet_their_tolerance(alpha, digits, log_gap, decades):
    lattice, ages = Lattice(10.0**-digits, 1), 10 ** np.linspace(log_gap, log_gap + decades, 300)
    layout = lattice.layout(ages[-1], ages[0])
    weights = lattice.gather(layout, lattice.quadrature(np.array([alpha]), layout, ages[-1])[1])
    sums = weights[0] @ np.exp(-np.outer(lattice.poles(layout), ages))
    assert np.abs(sums * ages**alpha * gamma(1 - alpha) - 1).max() < 10.0**-digits


def test_a_distribution_with_a_jump_is_integrated_exactly():
    spread = Orders.distributed(lambda alpha: 2.0 * (alpha > 0.3))
    total = np.dot(spread.weights, np.exp(20 * np.array(spread.orders)))
    assert total == pytest.approx((np.exp(20) - np.exp(6)) / 10, 1e-12)
