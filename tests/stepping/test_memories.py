"""The other kinds of memory, against Laplace inversion."""

import mpmath
import numpy as np
import pytest
import ufl
from problems import Body, history_of, relaxation
from pymittagleffler import mittag_leffler

import fracfem
from fracfem import BDF, L1, L2, Alikhanov, Caputo, Orders

point = Body(2)
# Each memory, with s·K(s) for the Laplace transform K of its kernel.
MEMORIES = {
    "sum": (Caputo(point.u, Orders([0.8, 0.5], [1, 0.5])), lambda s: s**0.8 + s**0.5 / 2),
    "mobile-immobile": (Caputo(point.u, Orders([1, 0.5], [1, 2])), lambda s: s + 2 * s**0.5),
    "distributed": (
        Caputo(point.u, Orders.distributed(lambda a: 1)),
        lambda s: (s - 1) / mpmath.log(s),
    ),
    "tempered": (Caputo(point.u, 0.5, tempering=2), lambda s: s * (s + 2) ** -0.5),
}


@pytest.mark.parametrize(("scheme", "order"), [(Alikhanov(), 2), (BDF(3), 3)], ids=repr)
@pytest.mark.parametrize("memory", MEMORIES)
def test_high_orders_hold_for_each_memory(memory, scheme, order):
    derivative, symbol = MEMORIES[memory]
    exact = float(
        mpmath.invertlaplace(lambda s: symbol(s) / s / (symbol(s) + 1), 1, method="talbot")
    )
    gaps = []
    for steps in (200, 400):
        grid = fracfem.Graded(1, steps, 1 if scheme.uniform_only else 3)
        fracfem.solve(point.ode(derivative), grid, scheme, tolerance=1e-13, history_tolerance=1e-13)
        gaps.append(abs(point.values[0] - exact))
    assert np.log2(gaps[0] / gaps[1]) == pytest.approx(order, abs=0.15)


@pytest.mark.parametrize("alpha", [1.6, 1.75, 1.9])
def test_waves_have_order_three_less_alpha(alpha):
    exact = relaxation(alpha, 1, 1.0) + 2 * mittag_leffler(-1.0, alpha, 2).real
    gaps = []
    for steps in (1000, 2000):
        fracfem.solve(point.ode(Caputo(point.u, alpha), initial_rate=2), fracfem.Uniform(1, steps))
        gaps.append(abs(point.values[0] - exact))
    assert np.log2(gaps[0] / gaps[1]) == pytest.approx(L1().order(alpha), abs=0.15)


@pytest.mark.parametrize("grading", [1, 3])
def test_waves_are_stable_with_long_steps_and_rough_data(grading):
    body = Body(64)
    body.u.interpolate(lambda x: 1.0 * (abs(x[0] - 0.5) < 0.2))
    start = np.linalg.norm(body.values)
    problem = body.diffusion(Caputo(body.u, 1.95), bcs=body.walls)
    norms = np.linalg.norm(history_of(problem, fracfem.Graded(200, 300, grading))[1], axis=1)
    assert norms.max() < 1.05 * start and norms[-1] < 0.01 * start


@pytest.mark.parametrize("scheme", [L2(), BDF(2), BDF(2, corrections=[0.5, 0.75, 1])], ids=repr)
def test_an_order_that_varies_acts_node_by_node(scheme):
    body = Body(6)
    body.values[:] = 1
    F = (Caputo(body.u, 0.3 + 0.7 * body.x[0]) + body.u) * body.v * ufl.dx
    grid = fracfem.Graded(1, 600, 1 if scheme.uniform_only else 3)
    fracfem.solve(fracfem.Problem(F, body.u), grid, scheme)
    orders = 0.3 + 0.7 * body.V.tabulate_dof_coordinates()[:, 0]
    assert body.values == pytest.approx([relaxation(a, 1, 1.0) for a in orders], abs=2e-5)


def test_the_riemann_liouville_derivative_holds_the_initial_value():
    """u_t = −D^(1−α) u is Dᵅu = −u."""
    gaps = []
    for steps in (100, 200):
        problem = point.ode(Caputo(point.u, 1), -fracfem.RiemannLiouville(point.u, 0.4))
        times, rows = history_of(problem, fracfem.Graded(1, steps, 2 / 0.6), tolerance=1e-12)
        gaps.append(abs(rows[-1, 0] - relaxation(0.6, 1, times[-1])))
    assert np.log2(gaps[0] / gaps[1]) == pytest.approx(2, abs=0.15)


def test_a_density_too_narrow_to_integrate_draws_a_warning():
    with pytest.warns(fracfem.FracfemWarning, match="too narrow"):
        fracfem.Orders.distributed(lambda alpha: np.exp(-(((alpha - 0.4321) / 1e-4) ** 2)))
