"""Automatic steps against exact solutions: the error, its estimate and the work."""

from functools import partial

import numpy as np
import pytest
import ufl
from dolfinx import fem
from scipy.integrate import quad, solve_ivp
from scipy.linalg import expm
from scipy.special import gamma
from stepping.automatic.rods import FRAMES, Rod, inverted, measured, ml

import fracfem
from fracfem import Automatic, Caputo, RiemannLiouville

LUMPED = ufl.dx(metadata={"quadrature_rule": "vertex", "quadrature_degree": 1})


@pytest.fixture
def rod():
    return Rod(16)


def drawn(seed):
    """An order, an accuracy, some times and the data of a column, in any unit of u."""
    draw = np.random.default_rng(seed)
    alpha = [0.1, 1.0, draw.uniform(0.1, 1)][min(seed % 5, 2)]
    unit, (on, off) = 10.0 ** draw.integers(-6, 7), np.sort(draw.uniform(0, 0.95, 2))
    pulse = [(on, unit), (off, -unit)]
    data = [
        {"initial": unit},
        {"source": pulse},
        {"inlet": pulse, "drift": draw.uniform(0, 4)},
        {"initial": unit * np.sin(np.pi * np.linspace(0, 1, 17)), "inlet": pulse[:1]},
    ][seed % 4]
    times = draw.uniform(0, 1, draw.integers(0, 12)) ** 2
    return (
        alpha,
        10 ** draw.uniform(-8, -2),
        times,
        data | {"diffusion": 10 ** draw.uniform(-0.5, 1)},
    )


SLOW_SEEDS = [pytest.param(seed, marks=pytest.mark.slow) for seed in range(11, 80)]


@pytest.mark.parametrize("seed", [*range(11), *SLOW_SEEDS])
def test_a_drawn_column_meets_its_accuracy_and_knows_its_error(rod, seed):
    alpha, accuracy, times, data = drawn(seed)
    problem, exact = rod.column(alpha, **data)
    measured(problem, Automatic(1, accuracy, times), exact, rod.places).check(accuracy)


@pytest.mark.parametrize(("accuracy", "most"), [(1e-4, 200), (1e-6, 500)])
@pytest.mark.parametrize("alpha", [0.1, 0.7, 1])
def test_release_from_a_slab_takes_few_steps(alpha, accuracy, most):
    rod = Rod(64)
    problem, exact = rod.column(alpha, initial=1)
    outcome = measured(problem, Automatic(1, accuracy, FRAMES), exact, rod.places)
    outcome.check(accuracy)
    assert outcome.run.index <= most


@pytest.mark.parametrize("alpha", [0.1, 1])
def test_a_pulse_a_thousandth_long_is_found_with_a_small_history(rod, alpha):
    problem, exact = rod.column(alpha, source=[(0.52, 1), (0.521, -1)])
    outcome = measured(problem, Automatic(1, times=[0.521, 0.55]), exact, rod.places)
    outcome.check(1e-4)
    assert outcome.run.history_vectors <= 200


def test_a_time_within_rounding_of_a_jump_has_the_state_before_it(rod):
    problem, _ = rod.column(0.5, inlet=[(0.3, 1)])
    times = [0.3, 0.1 + 0.2, 0.31]
    steps = fracfem.march(problem, Automatic(0.5, 1e-2, times))
    highest = {step.t: rod.mesh.comm.allreduce(abs(rod.u.x.array).max(), max) for step in steps}
    assert [highest[time] for time in times] == [0, 0, 1]


def test_a_narrow_bell_is_found_without_resolving_its_far_tail(rod):
    width = 2.5e-4
    bell = ufl.exp(-(((rod.t - 0.5) / width) ** 2))
    problem = fracfem.Problem((Caputo(rod.u, 1) + rod.u - bell) * rod.v * ufl.dx, rod.u, t=rod.t)
    after = np.sqrt(np.pi) * width * np.exp(width**2 / 4 - 0.5)
    outcome = measured(problem, Automatic(1), lambda t: after + 0 * rod.x, rod.places)
    outcome.check(1e-4)
    assert outcome.run.index < 400


@pytest.mark.parametrize(("alpha", "rough"), [(1.3, True), (1.8, False), (1.9, False), (2, False)])
def test_waves(rod, alpha, rough):
    rates, shapes, expand = rod.modes()
    start, speed = 1 + 0 * rod.x if rough else np.sin(np.pi * rod.x), np.sin(2 * np.pi * rod.x)
    rod.u.x.array[:] = start[rod.places]
    rate = ufl.sin(2 * np.pi * ufl.SpatialCoordinate(rod.mesh)[0])
    ends = [fracfem.Dirichlet(0, rod.end(x)) for x in (0, 1)]
    F = Caputo(rod.u, alpha) * rod.v * ufl.dx + rod.stiffness()

    def exact(t):
        z = -rates * t**alpha
        return shapes @ (
            ml(alpha, 1, z) * (expand @ start) + t * ml(alpha, 2, z) * (expand @ speed)
        )

    problem = fracfem.Problem(F, rod.u, ends, initial_rate=rate)
    measured(problem, Automatic(3, 1e-4, [0.5, 1, 2]), exact, rod.places).check(1e-4)


@pytest.mark.parametrize(("alpha", "accuracy"), [(0.5, 1e-8), (1, 1e-8), (1.3, 1e-8), (1.3, 1e-4)])
@pytest.mark.parametrize("data", ["1 - exp", "1 - cos", "t - sin"])
def test_boundary_data_that_start_as_a_staircase_of_rounding(data, alpha, accuracy):
    rod = Rod(4)
    value, transform = {
        "1 - exp": (1 - ufl.exp(-rod.t), lambda s: 1 / (s * (s + 1))),
        "1 - cos": (1 - ufl.cos(rod.t), lambda s: 1 / (s * (s**2 + 1))),
        "t - sin": (rod.t - ufl.sin(rod.t), lambda s: 1 / (s**2 * (s**2 + 1))),
    }[data]

    def response(s):
        A = s**alpha * rod.M + 0.01 * rod.K
        return transform(s) * np.r_[1, np.linalg.solve(A[1:, 1:], -A[1:, 0])]

    F = Caputo(rod.u, alpha) * rod.v * ufl.dx + 0.01 * rod.stiffness()
    problem = fracfem.Problem(F, rod.u, [fracfem.Dirichlet(value, rod.end(0))], rod.t)
    outcome = measured(problem, Automatic(1, accuracy), lambda t: inverted(response, t), rod.places)
    outcome.check(accuracy)
    assert outcome.run.index < 800


def test_a_swing_that_fades_does_not_limit_the_steps():
    problem, _ = Rod(300).column(0.95, inlet=[(0, 1), (1, -1)], drift=1, diffusion=0.0056)
    assert fracfem.solve(problem, Automatic(2.5)).index < 450


@pytest.mark.parametrize("alpha", [0.7, 0.85])
def test_a_ripple_behind_a_steep_front_does_not_swell_the_estimate(alpha):
    rod = Rod(150)
    problem, exact = rod.column(alpha, inlet=[(0, 1), (0.3, -1)], drift=1, diffusion=0.004)
    measured(problem, Automatic(1), exact, rod.places).check(1e-4)


@pytest.mark.parametrize("accuracy", [1e-2, pytest.param(1e-4, marks=pytest.mark.slow)])
def test_the_errors_of_eighty_periods_do_not_add_up(accuracy):
    rod, w = Rod(2), 500
    F = (Caputo(rod.u, 1) + rod.u - ufl.sin(w * rod.t)) * rod.v * ufl.dx
    times = 1 - np.linspace(0, 2 * np.pi / w, 5)

    def exact(t):
        return (np.sin(w * t) - w * np.cos(w * t) + w * np.exp(-t)) / (1 + w**2) + 0 * rod.x

    problem = fracfem.Problem(F, rod.u, t=rod.t)
    # What is left is a sum of many errors of both signs, which the estimate knows only roughly.
    assert measured(problem, Automatic(1, accuracy, times), exact, rod.places).error <= accuracy


@pytest.mark.parametrize("foldings", [7, 15])
@pytest.mark.parametrize("alpha", [0.3, 0.5, 1])
def test_the_early_errors_of_a_growing_solution_count_in_full(alpha, foldings):
    rod, rate = Rod(2), foldings**alpha
    rod.u.x.array[:] = 1
    problem = fracfem.Problem(
        (Caputo(rod.u, alpha) - rod.number(rate) * rod.u) * rod.v * ufl.dx, rod.u
    )
    exact = lambda t: ml(alpha, 1, [rate * t**alpha]) + 0 * rod.x  # noqa: E731
    measured(problem, Automatic(1, 1e-2), exact, rod.places).check(1e-2)


@pytest.mark.parametrize("early", ["bell", "hat"])
def test_slight_early_data_are_not_hidden_by_tall_ones_that_they_outgrow(early):
    rod, times = Rod(2), [0, 0.13, 0.15, 0.17, 0.8, 0.9, 1]
    rows = [0, 0, 1e-6, 0, 0, 1, 0]

    def bells(t, exp):
        return 1e-6 * exp(-(((t - 0.15) / 0.02) ** 2)) + exp(-(((t - 0.9) / 0.03) ** 2))

    def weighted(t):
        return np.exp(15 * (1 - t)) * (
            bells(t, np.exp) if early == "bell" else np.interp(t, times, rows)
        )

    hats = [ufl.max_value(1 - abs(rod.t - at) / half, 0) for at, half in ((0.15, 0.02), (0.9, 0.1))]
    source = bells(rod.t, ufl.exp) if early == "bell" else 1e-6 * hats[0] + hats[1]
    F = (Caputo(rod.u, 1) - 15 * rod.u - source) * rod.v * ufl.dx
    final = quad(weighted, 0, 1, points=times[1:-1], epsabs=0, epsrel=1e-11)[0]
    problem = fracfem.Problem(F, rod.u, t=rod.t)
    measured(problem, Automatic(1), lambda t: final + 0 * rod.x, rod.places).check(1e-4)


def test_the_estimate_stays_sound_as_u_leaves_an_unstable_state():
    """The source makes u = 300 + t⁸. The lead and the reaction nearly cancel in the Jacobian."""
    rod, alpha, rate = Rod(2), 0.15, 15**0.15
    rod.u.x.array[:] = 300
    source = gamma(9) / gamma(9 - alpha) * rod.t ** (8 - alpha) - rate * rod.t**8 + rod.t**24
    w = rod.u - 300
    F = (Caputo(rod.u, alpha) - rate * w + w**3 - source) * rod.v * LUMPED
    problem, grid = fracfem.Problem(F, rod.u, t=rod.t), Automatic(1, 1e-2, FRAMES)
    outcome = measured(problem, grid, lambda t: 300 + t**8 + 0 * rod.x, rod.places)
    assert outcome.error <= 1e-2
    assert outcome.run.estimated_error <= 1e-2


@pytest.mark.slow
def test_a_wave_that_is_driven_fast_is_not_stalled_by_the_rounding_of_its_data():
    rod = Rod(8)
    F = Caputo(rod.u, 1.2) * rod.v * LUMPED + rod.stiffness()
    driven = [fracfem.Dirichlet(ufl.sin(60 * rod.t), rod.end(0))]
    run = fracfem.solve(fracfem.Problem(F, rod.u, driven, rod.t), Automatic(1, 1e-7))
    assert run.index < 6000
    assert run.estimated_error <= 1e-7


def test_a_matrix_that_was_made_for_the_estimate_solves_no_step(rod, monkeypatch):
    """Here one is made after each step, with a lead that is not the step's."""
    monkeypatch.setattr("fracfem.solvers.rough.MOST_DEAR_DRIFT", -1)
    problem, exact = rod.column(0.9, inlet=[(0, 1)], drift=1, diffusion=0.1)
    outcome = measured(problem, Automatic(1, 1e-7), exact, rod.places)
    outcome.check(1e-7)
    assert outcome.run.rejected < 3


def test_a_drift_towards_a_wall_is_not_taken_for_growth(rod):
    rod.u.x.array[:] = 1
    F = (Caputo(rod.u, 0.8) * rod.v - 3 * rod.u * rod.v.dx(0)) * ufl.dx + rod.stiffness()

    def transform(s):
        return np.linalg.solve(s**0.8 * rod.M + rod.K - 3 * rod.B.T, s**-0.2 * rod.M.sum(axis=1))

    problem = fracfem.Problem(F, rod.u)
    outcome = measured(problem, Automatic(1, times=[0.1]), partial(inverted, transform), rod.places)
    outcome.check(1e-4)
    assert outcome.run.rejected == 0  # growth would have had the first step taken again


def test_pure_advection_stays_stable(rod):
    start = np.exp(-(((rod.x - 0.4) / 0.15) ** 2)) * (rod.x * (1 - rod.x) > 0)
    problem, _ = rod.column(1, initial=start, drift=3, diffusion=0)
    slope = -np.linalg.solve(rod.M[1:-1, 1:-1], 3 * rod.B[1:-1, 1:-1])
    exact = lambda t: np.pad(expm(slope * t) @ start[1:-1], 1)  # noqa: E731
    measured(problem, Automatic(1, 1e-3, FRAMES), exact, rod.places).check(1e-3)


@pytest.mark.parametrize("alpha", [0.3, 0.8])
def test_fokker_planck_keeps_its_mass(rod, alpha):
    start = 1.0 * (rod.x < 0.3)
    rod.u.x.array[:] = start[rod.places]
    w = RiemannLiouville(rod.u, 1 - alpha)
    F = (Caputo(rod.u, 1) * rod.v + (w.dx(0) - 2 * w) * rod.v.dx(0)) * ufl.dx
    A = rod.K - 2 * rod.B.T

    def exact(t):
        return inverted(
            lambda s: np.linalg.solve(s * rod.M + s ** (1 - alpha) * A, rod.M @ start), t
        )

    grid = Automatic(1, 1e-4, [0.01, 0.1])
    measured(fracfem.Problem(F, rod.u), grid, exact, rod.places).check(1e-4)
    mass = rod.mesh.comm.allreduce(rod.owned(rod.M.sum(axis=0)[rod.places] * rod.u.x.array).sum())
    assert mass == pytest.approx(rod.M.sum(axis=0) @ start, rel=1e-13)


MEMORIES = {
    "sum": (lambda u: Caputo(u, fracfem.Orders([1, 0.4], [1, 3])), lambda s: s + 3 * s**0.4),
    "tempered": (lambda u: Caputo(u, 0.6, tempering=5), lambda s: s * (s + 5) ** -0.4),
    "distributed": (
        lambda u: Caputo(u, fracfem.Orders.distributed(lambda alpha: 1.0)),
        lambda s: (s - 1) / np.log(s),
    ),
    "damped wave": (lambda u: Caputo(u, 1.2) + Caputo(u, 0.5), lambda s: s**1.2 + s**0.5),
}


@pytest.mark.parametrize("history", ["compressed", "direct"])
@pytest.mark.parametrize("memory", MEMORIES)
def test_every_kind_of_memory(rod, memory, history):
    derivative, symbol = MEMORIES[memory]
    rod.u.x.array[:] = 1
    problem = fracfem.Problem((derivative(rod.u) + 2 * rod.u) * rod.v * ufl.dx, rod.u)
    exact = lambda t: inverted(lambda s: symbol(s) / s / (symbol(s) + 2), t) + 0 * rod.x  # noqa: E731
    measured(problem, Automatic(2, 1e-5, [0.1, 1]), exact, rod.places, history=history).check(1e-5)


def test_an_order_that_varies_in_space(rod):
    rod.u.x.array[:] = 1
    order = 0.2 + 0.8 * ufl.SpatialCoordinate(rod.mesh)[0]
    F = Caputo(rod.u, order) * rod.v * ufl.dx + rod.stiffness()
    problem = fracfem.Problem(F, rod.u, [fracfem.Dirichlet(0, rod.end(0))])

    def transform(s):
        memory = rod.M * s ** (0.2 + 0.8 * rod.x)
        return np.r_[0, np.linalg.solve((memory + rod.K)[1:, 1:], memory[1:].sum(axis=1) / s)]

    outcome = measured(
        problem, Automatic(1, times=[0.1]), lambda t: inverted(transform, t), rod.places
    )
    outcome.check(1e-4)
    assert outcome.run.history_vectors <= 200


def test_an_order_in_time(rod):
    """The source makes u = t^0.9, and only `update` knows it."""
    order, source = 0.9 - 0.6 * rod.t, rod.number(0)
    F = (Caputo(rod.u, order) + rod.u - source) * rod.v * ufl.dx

    def update(t):
        alpha = 0.9 - 0.6 * t
        source.value = t**0.9 + gamma(1.9) / gamma(1.9 - alpha) * t ** (0.9 - alpha)

    problem, grid = fracfem.Problem(F, rod.u, t=rod.t), Automatic(1, 1e-6, [0.3])
    measured(problem, grid, lambda t: t**0.9 + 0 * rod.x, rod.places, update=update).check(1e-6)


@pytest.mark.parametrize("plain", [False, True])
def test_a_front_that_magnifies_its_errors(rod, plain):
    start = 0.05 * np.exp(-((rod.x / 0.1) ** 2))
    rod.u.x.array[:] = start[rod.places]
    F = (Caputo(rod.u, 1) - 15 * rod.u * (1 - rod.u)) * rod.v * LUMPED + 0.02 * rod.stiffness()

    def slope(t, u):
        return 15 * u * (1 - u) - 0.02 * rod.K @ u / rod.M.sum(axis=1)

    exact = solve_ivp(slope, (0, 1), start, "DOP853", rtol=1e-12, atol=1e-18, dense_output=True).sol
    problem = fracfem.Problem(F, rod.u)
    measured(problem, Automatic(1, 1e-5, FRAMES), exact, rod.places, plain=plain).check(1e-5)


def test_an_amount_that_is_not_linear(rod):
    rod.u.x.array[:] = 1
    problem = fracfem.Problem((Caputo(rod.u**2, 0.6) + 3 * rod.u**2) * rod.v * LUMPED, rod.u)
    exact = lambda t: np.sqrt(ml(0.6, 1, [-3 * t**0.6])) + 0 * rod.x  # noqa: E731
    measured(problem, Automatic(1, 1e-6, [0.1]), exact, rod.places).check(1e-6)


def test_each_field_of_a_system_has_its_own_spread(rod):
    """The second field is tiny, and the third has no time derivative."""
    V = fem.functionspace(rod.mesh, ("P", 1, (3,)))
    u, v = fem.Function(V), ufl.TestFunction(V)
    values = u.x.array.reshape(-1, 3)
    values[:] = 1, 1e-9, 0
    terms = [Caputo(u[0], 0.7) + u[0], Caputo(u[1], 0.3) + 5 * u[1], u[2] - 1e9 * u[0] ** 2]
    problem = fracfem.Problem(ufl.dot(ufl.as_vector(terms), v) * LUMPED, u)
    times, accuracy = np.array([0.2, 0.5, 1.0]), 1e-6
    first = ml(0.7, 1, -(times**0.7))
    exact = np.array([first, 1e-9 * ml(0.3, 1, -5 * times**0.3), 1e9 * first**2]).T
    run = fracfem.march(problem, Automatic(1, accuracy, times))
    found = np.array([values[0].copy() for step in run if step.t in times])
    spreads = np.array([1, 1e-9, exact[0, 2]]) - exact[-1]
    error = (np.abs(found - exact) / spreads).max()
    assert error < accuracy
    assert 1 / 3 < run.estimated_error / error < 3
