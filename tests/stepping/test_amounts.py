"""Derivatives of what is not linear in u, and orders that depend on t."""

import math

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem
from problems import VERTEX, Body, history_of, relaxation
from solvers.one_node import l1_steps

import fracfem
from fracfem import BDF, L1, L2, Adaptive, Alikhanov, Caputo, Graded, Problem, Uniform
from fracfem.forms.coefficients import TimedConstant

COMM = MPI.COMM_WORLD
line, GRID = Body(6, comm=COMM), Graded(1, 40, 2)
u, v, t, x = line.u, line.v, line.t, line.x[0]
DX = ufl.dx(degree=4)


def cubes(alpha=0.6):
    """u³ relaxes, whatever the scheme, as u does in the linear equation."""
    line.values[:] = 1
    return Problem((Caputo(u**3, alpha) + u**3) * v * DX + u.dx(0) * v.dx(0) * DX, u, t=t)


@pytest.mark.parametrize("plain", [False, True], ids=["fast", "plain"])
def test_the_history_holds_the_amount(plain):
    rows = history_of(cubes(), GRID, plain=plain)[1]
    wanted = l1_steps(0.6, GRID.times, 1, lambda w, t: w, (0, 2))
    assert np.abs(rows**3 - wanted[:, None]).max() < 1e-7


@pytest.mark.parametrize(
    ("scheme", "exponent", "order"),
    [(L2(), 4, 2.4), (Alikhanov(), 10 / 3, 2), (BDF(2), 1, 2)],
    ids=repr,
)
def test_every_kind_of_scheme_keeps_its_order(scheme, exponent, order):
    errors = []
    for steps in (256, 512):
        fracfem.solve(
            cubes(), Graded(1, steps, exponent), scheme, tolerance=1e-12, history="direct"
        )
        errors.append(abs(line.values[0] ** 3 - relaxation(0.6, 1, 1.0)))
    assert math.log2(errors[0] / errors[1]) == pytest.approx(order, abs=0.15)


def test_adaptive_steps_meet_their_tolerance():
    times, rows = history_of(cubes(), Adaptive(1, 1e-3))
    assert 1e-5 < np.abs(rows[:, 0] - relaxation(0.6, 1, times) ** (1 / 3)).max() < 1e-3


@pytest.mark.parametrize(
    "stored",
    [u + ufl.conditional(x < 0.5, 2, 9) * u / (1 + abs(u)), u + ufl.sqrt(ufl.max_value(u, 0))],
    ids=["Langmuir by region", "Freundlich"],
)
def test_what_is_fed_is_stored_exactly(stored):
    """A feed of 3 in the sense of Caputo stores 3 tᵅ/Γ(1 + α), here by way of the L1 sum."""
    line.values[:] = 0
    F = (Caputo(stored, 0.6) * v + 0.1 * u.dx(0) * v.dx(0)) * DX
    fracfem.solve(Problem(F, u, sources=[fracfem.PointSource([0.1], 3)]), GRID)
    wanted = l1_steps(0.6, GRID.times, 0, lambda w, t: -3, (0, 9))[-1]
    assert COMM.allreduce(fem.assemble_scalar(fem.form(stored * DX))) == pytest.approx(wanted, 1e-7)


def test_a_coefficient_inside_is_remembered_and_so_is_an_edit():
    capacity = fem.Constant(line.mesh, 1.0)
    line.values[:] = 2
    for step in fracfem.march(Problem(Caputo(capacity * u**2, 0.5) * v * DX, u), Uniform(1, 4)):
        if step.index == 2:
            capacity.value = 4
    assert line.values == pytest.approx(1, abs=1e-7)

    for step in fracfem.march(cubes(), GRID):
        if step.index == 5:
            line.values[:] *= 0.5
    wanted = l1_steps(0.6, GRID.times, 1, lambda w, t: w, (0, 2), lambda n, w: w / 8 ** (n == 5))
    assert line.values**3 == pytest.approx(wanted[-1], abs=1e-7)


def test_an_amount_and_an_order_in_x_and_t_resume(tmp_path):
    path, order = COMM.bcast(tmp_path) / "state", 0.3 + 0.6 * x * t
    F = (Caputo(u**3, order) + u**3) * v * ufl.dx(metadata=VERTEX)
    line.values[:] = 1
    with fracfem.march(Problem(F, u, t=t), GRID) as run:
        for _ in range(25):
            next(run)
        run.save(path)
        list(run)
    unbroken = line.values.copy()
    fracfem.solve(Problem(F, u, t=t), GRID, resume=path)
    wanted = [
        l1_steps(
            lambda n, x=x: 0.3 + 0.6 * x * GRID.times[n], GRID.times, 1, lambda w, t: w, (0, 2)
        )
        for x in line.V.tabulate_dof_coordinates()[:, 0]
    ]
    assert unbroken**3 == pytest.approx(np.array(wanted)[:, -1], abs=1e-7)
    assert line.values == pytest.approx(unbroken, abs=1e-8)


@pytest.mark.parametrize(
    ("scheme", "grid"), [(s, GRID) for s in (L1(), L2(), Alikhanov())], ids=str
)
def test_the_order_at_each_time_weighs_the_whole_past(scheme, grid):
    """Every such scheme holds u = t, whose derivative is t^(1 − α)/Γ(2 − α)."""
    order, source = (
        1 - t / 2,
        TimedConstant(line.mesh, lambda t: t ** (t / 2) / math.gamma(1 + t / 2)),
    )
    times, rows = history_of(line.ode(Caputo(u, order), source, start=0), grid, scheme)
    assert np.abs(rows - times[:, None]).max() < 1e-7


def test_an_order_in_t_takes_adaptive_steps():
    fine = Graded(1, 400, 3).times
    wanted = l1_steps(lambda n: 0.5 + 0.3 * fine[n], fine, 1, lambda w, t: w, (0, 2))[-1]
    fracfem.solve(line.ode(Caputo(u, 0.5 + 0.3 * t)), Adaptive(1, 1e-3))
    assert line.values == pytest.approx(wanted, abs=1e-3)


def test_order_two_is_the_wave_equation():
    errors = []
    for steps in (200, 400):
        fracfem.solve(line.ode(Caputo(u, 2), initial_rate=1.0), Uniform(2, steps))
        errors.append(abs(line.values[0] - math.cos(2) - math.sin(2)))
    assert math.log2(errors[0] / errors[1]) == pytest.approx(1, abs=0.1) and errors[1] < 5e-3


def test_a_constant_drops_out_and_a_tempering_may_be_a_constant():
    tempering = fem.Constant(line.mesh, 2.0)
    plain = history_of(line.ode(Caputo(u, 0.5, tempering=2)), GRID)[1]
    run = fracfem.march(line.ode(Caputo(u - 1, 0.5, tempering=tempering)), GRID)
    assert [next(run) and line.values[0] for _ in range(30)] == pytest.approx(plain[:30, 0])
    tempering.value = 3
    with pytest.raises(fracfem.InputError, match="`tempering` cannot change"):
        next(run)


@pytest.mark.parametrize(
    ("derivative", "scheme", "message"),
    [
        (u * Caputo(u**2, 0.5), L1(), "must stand linearly"),
        (Caputo(u**2, 0.5) ** 3, L1(), "must stand linearly"),
        (Caputo(u**2, 1.5), L1(), "order above 1"),
        (Caputo(u**2, 0.5), BDF(2, corrections=[0.5]), "Starting weights"),
        (Caputo(u, 0.5 + t / 9), BDF(2), "bdf2 takes no order that depends on t"),
        (Caputo(u, 0.5 + t), L1(), r"must lie in \(0, 1\], but is 1.5 at t = 1"),
        (fracfem.RiemannLiouville(u, t / 9), L1(), "for Caputo alone"),
    ],
)
def test_what_has_no_method_is_refused_before_the_run(derivative, scheme, message):
    with pytest.raises(fracfem.InputError, match=message):
        fracfem.march(line.ode(derivative), Uniform(1, 9), scheme)
