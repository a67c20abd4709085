import math

import numpy as np
import pytest
import ufl
from problems import Body, Modes, history_of, relaxation

import fracfem
from fracfem import Adaptive, Caputo

BODIES = {1: Body(16), 2: Body(6, dim=2)}


def largest_error(body, problem, grid, exact, **options):
    """At the steps and midway between them, as a share of the tolerance."""
    modes, start = Modes(body), body.values.copy()
    times, rows = history_of(problem, grid, **options)
    times, rows = np.append(0, times), np.vstack([start, rows])
    sample = np.unique(np.geomspace(1, len(times) - 1, 120).astype(int))
    at_steps = [modes.of(rows[n]) - exact(modes, start, times[n]) for n in sample]
    midway = [
        modes.of(rows[n - 1 : n + 1].mean(0)) - exact(modes, start, times[n - 1 : n + 1].mean())
        for n in sample
    ]
    assert times[-1] == grid.end
    assert np.linalg.norm(midway, axis=1).max() < grid.tolerance
    return np.linalg.norm(at_steps, axis=1).max() / grid.tolerance


def decay(alpha):
    return lambda modes, start, t: modes.of(start) * relaxation(alpha, modes.rates, t)


@pytest.mark.parametrize("tolerance", [1e-2, 1e-3, 1e-4, 1e-5])
@pytest.mark.parametrize("alpha", [0.1, 0.3, 0.5, 0.75, 0.95])
@pytest.mark.parametrize("dim", [1, 2])
def test_the_error_is_below_the_tolerance_and_not_far(dim, alpha, tolerance):
    body = BODIES[dim]
    body.bump()
    # Near α = 1 the work grows like end/tolerance, so the hardest corner runs for a shorter time.
    end = 0.02 if alpha > 0.7 and tolerance < 5e-5 else 1.0
    problem = body.diffusion(Caputo(body.u, alpha), bcs=body.walls)
    assert 1 / 30 < largest_error(body, problem, Adaptive(end, tolerance), decay(alpha)) < 1


@pytest.mark.parametrize("history", ["compressed", "direct"])
@pytest.mark.parametrize(("alpha", "end"), [(0.1, 1), (0.5, 1e6), (1, 1)])
def test_rough_data_and_long_times(alpha, end, history):
    body = BODIES[1]
    body.u.interpolate(lambda x: 1.0 * (x[0] < 0.5))
    problem, grid = body.diffusion(Caputo(body.u, alpha), bcs=body.walls), Adaptive(end, 3e-3)
    assert 1 / 30 < largest_error(body, problem, grid, decay(alpha), history=history) < 1


def switched(alpha, *, hidden=False):
    body = BODIES[1]
    body.values[:] = 0
    # A comparison that also holds x is one whose time cannot be foreseen.
    clock = body.t + 1e-30 * body.x[0] if hidden else body.t
    source = ufl.conditional(ufl.lt(clock, 0.4), 5.0, 0.0)
    return body, body.diffusion(Caputo(body.u, alpha), source, body.walls)


@pytest.mark.parametrize("hidden", [False, True])
@pytest.mark.parametrize("alpha", [0.5, 0.8, 1])
def test_a_source_that_switches_off(alpha, hidden):
    def exact(modes, start, t):
        on, off = (relaxation(alpha, modes.rates, s) for s in (t, t - 0.4))
        return 5 * modes.unit_load / modes.rates * (off - on)

    assert 1 / 30 < largest_error(*switched(alpha, hidden=hidden), Adaptive(1, 2e-3), exact) < 1


def test_a_step_finer_than_floating_point_is_a_named_failure():
    body, problem = switched(0.1)
    run = fracfem.march(problem, Adaptive(1, 1e-3))
    with run, pytest.raises(fracfem.RunError, match=r"t = 0\.4.*floating point"):
        list(run)
    assert run.t == pytest.approx(0.4) and float(body.t) == run.t


def test_a_blow_up_is_a_named_failure():
    point = Body(2)
    failure = pytest.raises(fracfem.RunError, match=r"at t = (0\.9|1\.0).*blows up")
    with failure, pytest.warns(fracfem.FracfemWarning, match="may blow up"):
        fracfem.solve(point.ode(Caputo(point.u, 1), point.u**2), Adaptive(2, 0.5))


def test_rejected_steps_leave_the_history_untouched():
    body, problem = switched(0.6)
    run = fracfem.march(problem, Adaptive(1, 1e-2), tolerance=1e-13)
    times, adaptive = [step.t for step in run], body.values.copy()
    fracfem.solve(switched(0.6)[1], times, tolerance=1e-13)
    assert run.rejected > 2
    assert body.values == pytest.approx(adaptive, abs=1e-9)


def test_boundary_values_that_move_are_followed():
    body = BODIES[1]
    body.values[:] = 0
    g, rate = body.t**2, 2 * body.t**1.5 / math.gamma(2.5)
    problem = body.diffusion(Caputo(body.u, 0.5), rate, [fracfem.Dirichlet(g, body.faces)])
    times = history_of(problem, Adaptive(1, 1e-4))[0]
    # Between steps, a line misses t² by a quarter of the step squared.
    assert 1e-4 / 30 < np.diff(times).max() ** 2 / 4 < 1e-4


@pytest.mark.parametrize("alpha", [0.9, 0.99, 1])
def test_a_closed_body_which_damps_nothing(alpha):
    point = Body(2)
    source = 2 * point.t ** (2 - alpha) / math.gamma(3 - alpha)
    times, rows = history_of(point.ode(Caputo(point.u, alpha), source, 0), Adaptive(1, 1e-2))
    assert 1 / 30 < np.abs(rows[:, 0] - times**2).max() / 1e-2 < 1


def test_an_order_that_varies_is_followed_at_all_its_values():
    body = Body(8)
    body.u.interpolate(lambda x: np.cos(np.pi * x[0]))
    start, problem = (
        body.values.copy(),
        body.diffusion(Caputo(body.u, 0.3 + 0.7 * body.x[0]), body.t),
    )
    fracfem.solve(problem, fracfem.Graded(1, 400, 4), fracfem.L2())
    reference, body.values[:] = body.values.copy(), start
    fracfem.solve(problem, Adaptive(1, 1e-3))
    assert np.abs(body.values - reference).max() < 1e-3


def test_the_estimate_allows_for_growth():
    point = Body(2)
    times, rows = history_of(point.ode(Caputo(point.u, 0.5), point.u), Adaptive(1, 1e-2))
    assert 1 / 30 < np.abs(rows[:, 0] - relaxation(0.5, -1, times)).max() / 1e-2 < 1


def test_a_switched_pulse_between_two_samples_is_found():
    point = Body(2)
    pulse = ufl.conditional(abs(point.t - 0.3) < 2e-5, 2.5e4, 0)
    fracfem.solve(point.ode(Caputo(point.u, 1), pulse, start=0), Adaptive(1, 1e-3))
    assert point.values == pytest.approx(1, abs=1e-3)
