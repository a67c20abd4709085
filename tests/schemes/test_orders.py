"""Every scheme gives its own values, and converges as it declares."""

import numpy as np
import pytest
from problems import Body, Modes, history_of, relaxation
from pymittagleffler import mittag_leffler
from scipy.special import gamma

import fracfem
from fracfem import BDF, GNGF2, L1, L2, Alikhanov, BNTheta, Caputo, CrankNicolson, Trapezoidal

TIGHT = {"tolerance": 1e-13, "history_tolerance": 1e-13}
NONE = {"corrections": "none"}
point = Body(2)


def errors(scheme, alpha, steps, grading=1.0):
    """Of Dᵅu = −u: over all times, and at the end."""
    grid = fracfem.Graded(1, steps, grading)
    times, rows = history_of(point.ode(Caputo(point.u, alpha)), grid, scheme, **TIGHT)
    gaps = np.abs(rows[:, 0] - relaxation(alpha, 1, times))
    return np.array([gaps.max(), gaps[-1]])


def orders(scheme, alpha, steps, grading=1.0):
    return np.log2(
        errors(scheme, alpha, steps // 2, grading) / errors(scheme, alpha, steps, grading)
    )


@pytest.mark.parametrize("history", ["compressed", "direct"])
@pytest.mark.parametrize(
    ("scheme", "lagged", "value"),
    [
        (L1(), False, 0.642100437),
        (BDF(1, **NONE), False, 0.642281186),
        (BDF(2, **NONE), False, 0.641509319),
        (GNGF2(**NONE), False, 0.641502644),
        (BNTheta(0.25, **NONE), False, 0.641501019),
        (CrankNicolson(**NONE), False, 0.636200927),
        (Trapezoidal(**NONE), False, 0.636696543),
        (BDF(1, **NONE), True, 0.630945803),
        (BDF(2, **NONE), True, 0.630183091),
    ],
)
def test_values_from_independent_solvers(scheme, lagged, value, history):
    u = point.u
    problem = point.ode(Caputo(u, 0.5), -fracfem.Lagged(u**3) if lagged else -(u**3))
    fracfem.solve(problem, fracfem.Uniform(1, 10), scheme, history=history, tolerance=1e-12)
    assert point.values == pytest.approx(value, abs=1e-9)


@pytest.mark.parametrize("alpha", [0.3, 0.6])
@pytest.mark.parametrize("scheme", [L1(), L2(), Alikhanov()], ids=repr)
def test_graded_schemes_have_their_order_at_all_times(scheme, alpha):
    found = orders(scheme, alpha, 1024, scheme.grading(alpha))[0]
    assert found == pytest.approx(scheme.order(alpha), abs=0.1)


@pytest.mark.parametrize("grading", [1, 1.2, 2, 5])
def test_l1_has_the_orders_that_kopteva_proves(grading):
    expected = [min(0.5 * grading, 1.5), min(grading, 1.5)]
    assert orders(L1(), 0.5, 1024, grading) == pytest.approx(expected, abs=0.08)


@pytest.mark.parametrize(
    "scheme", [*map(BDF, range(1, 7)), GNGF2(), BNTheta(0.2), CrankNicolson()], ids=repr
)
def test_corrected_quadrature_has_its_order_with_rough_data_and_a_source(scheme):
    body = Body(16)
    body.u.interpolate(lambda x: 1.0 * (x[0] < 0.5))
    modes, start = Modes(body), body.values.copy()
    # By Laplace transform, a source tᵏ adds k! t^(α+k) E_{α,α+k+1}(−λtᵅ) to each mode.
    forced = mittag_leffler(-modes.rates, 0.5, 2.5) + gamma(13) * mittag_leffler(
        -modes.rates, 0.5, 13.5
    )
    exact = modes.of(start) * relaxation(0.5, modes.rates, 1.0) + forced.real * modes.unit_load
    gaps, steps = [], 140  # the spurious roots of BDF6 take over a hundred steps to die out
    for count in (steps, steps * 3 // 2):
        body.values[:] = start
        problem = body.diffusion(Caputo(body.u, 0.5), body.t + body.t**12, body.walls)
        fracfem.solve(problem, fracfem.Uniform(1, count), scheme, history="direct")
        gaps.append(np.linalg.norm(modes.of(body.values) - exact))
    order = np.log(gaps[0] / gaps[1]) / np.log(1.5)
    assert order == pytest.approx(scheme.order(0.5), rel=0.06)


def test_the_correction_covers_boundary_values_that_move_and_jump():
    body, ends = Body(8), []
    for steps in (40, 80, 160):
        body.values[:] = 0
        moving = [fracfem.Dirichlet((1 + body.t + body.t**2) * body.x[0], body.faces)]
        problem = body.diffusion(Caputo(body.u, 0.5), bcs=moving)
        times, rows = history_of(problem, fracfem.Uniform(1, steps), BDF(4), **TIGHT)
        assert rows[:, body.V.tabulate_dof_coordinates()[:, 0].argmax()] == pytest.approx(
            1 + times + times**2
        )
        ends.append(rows[-1])
    gaps = np.abs(np.diff(ends, axis=0)).max(axis=1)
    assert np.log2(gaps[0] / gaps[1]) == pytest.approx(4, abs=0.3)


def test_trapezoidal_has_order_two_and_warns_of_rough_data():
    assert orders(Trapezoidal(), 0.5, 80)[1] == pytest.approx(2, abs=0.05)
    body = Body(32)
    problem = body.diffusion(Caputo(body.u, 0.5), bcs=body.walls)
    body.u.interpolate(lambda x: 1.0 * (abs(x[0] - 0.5) < 0.2))
    with pytest.warns(fracfem.FracfemWarning, match="rough"):
        fracfem.solve(problem, fracfem.Uniform(1, 4), Trapezoidal())


@pytest.mark.filterwarnings("error")
def test_trapezoidal_takes_smooth_data_in_silence():
    body = Body(32)
    body.bump()
    problem = body.diffusion(Caputo(body.u, 0.5), bcs=body.walls)
    fracfem.solve(problem, fracfem.Uniform(1, 200), Trapezoidal())
    assert body.values.max() == pytest.approx(relaxation(0.5, np.pi**2, 1), abs=1e-4)


@pytest.mark.parametrize(
    ("corrections", "order"),
    [("none", 0.47), ([0.5], 0.94), ([0.5, 1], 1.41), ([0.5, 1, 1.5], 1.88)],
)
def test_each_starting_weight_gains_half_an_order(corrections, order):
    assert orders(BDF(2, corrections=corrections), 0.5, 512)[0] == pytest.approx(order, abs=0.01)


def test_the_coupled_start_is_exact_for_its_own_powers_on_a_stiff_nonlinear_problem():
    body, powers = Body(32), [0.3, 0.6, 0.9, 1.2, 1.5]
    shape, t = 1 + body.x[0], body.t
    exact = shape * sum(t**p for p in powers)
    source = shape * sum(gamma(p + 1) / gamma(p + 0.7) * t ** (p - 0.3) for p in powers)
    problem = body.diffusion(
        Caputo(body.u, 0.3), source + exact**3 - body.u**3, [fracfem.Dirichlet(exact, body.faces)]
    )
    fracfem.solve(problem, fracfem.Uniform(1, 30), BDF(2, corrections=powers))
    assert body.values == pytest.approx(5 + 5 * body.V.tabulate_dof_coordinates()[:, 0], 1e-7)


def test_the_substepped_start_tends_to_the_exact_first_steps():
    first = [
        errors(BDF(2, corrections=[0.5, 1], start_substeps=count), 0.5, 2)[0] for count in (32, 64)
    ]
    # A single starting weight gives order 2 − σ₁ at a fixed time.
    assert np.log2(first[0] / first[1]) == pytest.approx(1.5, abs=0.15)


def test_extrapolation_survives_the_steepest_grading():
    u, t = point.u, point.t
    source = gamma(1.05) + ((1 + t**0.05) ** 2 - fracfem.Extrapolated(u**2)) / 5
    fracfem.solve(point.ode(Caputo(u, 0.05), source), fracfem.Graded(1, 128, 39))
    # On the last step, of 0.26, extrapolation misses by about 0.26²·|g″| = 0.26²·0.04.
    assert point.values == pytest.approx(2, abs=3e-3)


def test_too_few_steps_for_a_high_order_are_warned_of():
    with pytest.warns(fracfem.FracfemWarning, match="at least 15 steps"):
        fracfem.march(point.ode(Caputo(point.u, 0.5)), fracfem.Uniform(1, 2), BDF(6)).close()


def test_ill_conditioned_starting_weights_are_warned_of():
    scheme = BDF(2, corrections=[0.1 * k for k in range(1, 9)])
    with pytest.warns(fracfem.FracfemWarning, match="ill-conditioned"):
        fracfem.march(point.ode(Caputo(point.u, 0.1)), fracfem.Uniform(1, 20), scheme).close()


@pytest.mark.parametrize(
    ("scheme", "treat", "order"),
    [
        (L2(), lambda g: g, 2.5),
        (Alikhanov(), lambda g: g, 2),
        (Alikhanov(), fracfem.Extrapolated, 2),
        (Alikhanov(), fracfem.Lagged, 1),
    ],
)
def test_nonlinear_problems_keep_the_order(scheme, treat, order):
    u, t, gaps = point.u, point.t, []
    source = np.pi**0.5 / 2 + ((1 + t**0.5) ** 2 - treat(u**2)) / 4  # for u = 1 + √t
    for steps in (256, 512):
        grid = fracfem.Graded(1, steps, scheme.grading(0.5))
        times, rows = history_of(point.ode(Caputo(u, 0.5), source), grid, scheme, **TIGHT)
        gaps.append(np.abs(rows[:, 0] - 1 - times**0.5).max())
    assert np.log2(gaps[0] / gaps[1]) == pytest.approx(order, abs=0.1)
