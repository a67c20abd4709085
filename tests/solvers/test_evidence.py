"""Steps that a kept Jacobian, a small correction or a large neighbour would make look solved."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from problems import VERTEX, Body, history_of
from solvers.one_node import l1_steps

import fracfem
from fracfem import Caputo, Dirichlet, Graded, Problem, Uniform

COMM = MPI.COMM_WORLD
line, pair = Body(6, comm=COMM), Body(6, element=("P", 1, (2,)), comm=COMM)
GRID = Uniform(1, 20)
either_path = pytest.mark.parametrize("plain", [False, True], ids=["fast", "plain"])


def number(value, body=line):
    return fem.Constant(body.mesh, float(value))


def assert_every_node(problem, wanted, tolerance=3e-8, **options):
    rows = history_of(problem, GRID, history="direct", **options)[1]
    assert np.abs(rows - wanted[:, None]).max() <= tolerance * np.abs(wanted).max()


@either_path
@pytest.mark.parametrize("penalty", [1e2, 1e6, 1e10])
def test_a_penalty_grips_and_lets_go(penalty, plain):
    push = number(penalty) * ufl.max_value(line.u - 0.5, 0) - 4 * ufl.cos(6 * line.t)
    wanted = l1_steps(
        0.6, GRID.times, 0, lambda u, t: penalty * max(u - 0.5, 0) - 4 * np.cos(6 * t), (-9, 9)
    )
    assert wanted.max() > 0.5 and wanted.min() < -0.5
    assert_every_node(line.ode(Caputo(line.u, 0.6), -push, start=0), wanted, plain=plain)


@either_path
@pytest.mark.parametrize("half", [1e-2, 1e-6, 1e-10])
def test_saturating_uptake_stops_short_of_its_pole(half, plain):
    uptake = 5 * line.u / (number(half) + line.u) - 8 * line.t**2
    wanted = l1_steps(0.6, GRID.times, 1, lambda u, t: 5 * u / (half + u) - 8 * t**2, (0, 9))
    assert wanted.min() < half and wanted[-1] > 0.5
    assert_every_node(line.ode(Caputo(line.u, 0.6), -uptake), wanted, plain=plain)


def test_a_large_coefficient_that_jumps_in_a_linear_problem():
    rate = ufl.conditional(abs(line.t - 0.41) < 0.2 + 0 * line.x[0], 1e10, 1)
    wanted = l1_steps(
        0.6, GRID.times, 1, lambda u, t: (1e10 if abs(t - 0.41) < 0.2 else 1) * u - 1.5, (-9, 9)
    )
    assert_every_node(line.ode(Caputo(line.u, 0.6), 1.5 - rate * line.u), wanted)


@pytest.mark.parametrize("size", [1e-9, 1e9])
def test_one_component_does_not_hide_another(size):
    u, v = pair.u, pair.v
    cubic = u[1] ** 3 * number(30 / size**2, pair)
    F = (ufl.dot(Caputo(u, 0.6), v) + u[0] * v[0] + cubic * v[1]) * ufl.dx
    pair.values[0::2], pair.values[1::2] = 1, size
    rows = history_of(Problem(F, u), GRID, history="direct")[1]
    for place, unit, g in ((0, 1, lambda u, t: u), (1, size, lambda u, t: 30 * u**3)):
        wanted = l1_steps(0.6, GRID.times, 1, g, (0, 1))
        assert np.abs(rows[:, place::2] / unit - wanted[:, None]).max() < 3e-8


def test_a_tiny_coupling_is_kept():
    u, v = pair.u, pair.v
    F = (ufl.dot(Caputo(u, 1), v) + (u[1] - 1.6e-19 * u[0]) * v[1]) * ufl.dx
    pair.values[0::2], pair.values[1::2] = 1e19, 0
    fracfem.solve(Problem(F, u), GRID)
    assert pair.values[1::2] == pytest.approx(1.6 * (1 - 1.05**-20), rel=1e-9)


@pytest.mark.parametrize("length", [1e-9, 1e-4, 1e9])
def test_advection_is_not_taken_for_symmetric_in_any_unit(length):
    """The elements and L1 hold u = t·x/length exactly."""
    cube = Body(3, dim=3, comm=COMM)
    cube.mesh.geometry.x[:] *= length
    u, v, unit = cube.u, cube.v, number(length, cube)
    shape = cube.x[0] / unit
    F = (Caputo(u, 1) + 9 * unit * u.dx(0) - shape - 9 * cube.t) * v * ufl.dx
    F += unit**2 * ufl.dot(ufl.grad(u), ufl.grad(v)) * ufl.dx
    fracfem.solve(Problem(F, u, [Dirichlet(cube.t * shape, cube.faces)], cube.t), Uniform(1, 4))
    assert cube.values == pytest.approx(cube.V.tabulate_dof_coordinates()[:, 0] / length, abs=1e-9)


@pytest.mark.parametrize("rounding", [1e-3, 1e-6])
def test_a_yield_stress_leaves_a_plug(rounding):
    """Bingham's flow under a drive of 8, with a yield stress of 2, has a plug of speed 1/4."""
    pipe = Body(32, comm=COMM)
    slope = pipe.u.dx(0)
    stress = slope + 2 * slope / ufl.sqrt(slope**2 + number(rounding, pipe) ** 2)
    F = ((Caputo(pipe.u, 1) - 8) * pipe.v + stress * pipe.v.dx(0)) * ufl.dx
    fracfem.solve(Problem(F, pipe.u, pipe.walls), Graded(50, 12, 2))
    away = np.maximum(np.abs(pipe.V.tabulate_dof_coordinates()[:, 0] - 0.5) - 0.25, 0)
    assert pipe.values == pytest.approx(0.25 - 4 * away**2, abs=20 * rounding)


@either_path
@pytest.mark.parametrize("rule", [{"quadrature_degree": 2}, VERTEX], ids=["galerkin", "lumped"])
def test_a_dead_core_forms_where_the_slope_is_infinite(rule, plain):
    """The steady state of u'' = 108 √u with u(0) = 1 is max(1 − 3x, 0)⁴."""
    slab = Body(96, comm=COMM)
    u, v, x = slab.u, slab.v, slab.x[0]
    F = (Caputo(u, 1) + 108 * ufl.sqrt(ufl.max_value(u, 0))) * v * ufl.dx(metadata=rule)
    F += u.dx(0) * v.dx(0) * ufl.dx
    fracfem.solve(Problem(F, u, [Dirichlet(1 - x, slab.faces)]), Graded(9, 8, 2), plain=plain)
    places = slab.V.tabulate_dof_coordinates()[:, 0]
    assert slab.values == pytest.approx(np.maximum(1 - 3 * places, 0) ** 4, abs=3e-4)
    assert slab.values[places > 0.5].max(initial=0) < 1e-8


@either_path
@pytest.mark.parametrize("rate", [1e3, 1e9])
def test_fast_trapping_never_fills_more_traps_than_there_are(rate, plain):
    u, v = pair.u, pair.v
    caught = number(rate, pair) * u[0] * (1 - u[1]) - u[1]
    F = (ufl.dot(Caputo(u, 0.6), v) + caught * (v[0] - v[1])) * ufl.dx(metadata=VERTEX)
    pair.values[0::2], pair.values[1::2] = 3, 0
    rows = history_of(Problem(F, u), GRID, history="direct", plain=plain)[1]
    wanted = l1_steps(0.6, GRID.times, 0, lambda b, t: b - rate * (3 - b) * (1 - b), (0, 1))
    assert np.abs(rows[:, 1::2] - wanted[:, None]).max() < 1e-7
    assert np.abs(rows[:, 0::2] + rows[:, 1::2] - 3).max() < 1e-7


def test_fast_growth_from_a_seed_ends_on_the_positive_root():
    growth = number(400) * line.u * (1 - line.u)
    wanted = l1_steps(0.6, GRID.times, 1e-3, lambda u, t: -400 * u * (1 - u), (1e-3, 2))
    assert_every_node(line.ode(Caputo(line.u, 0.6), growth, start=1e-3), wanted)


def test_an_order_that_varies_in_space_on_strongly_graded_steps():
    grid = Graded(1, 30, 12)
    F = (Caputo(line.u, 0.1 + 0.85 * line.x[0]) + line.u) * line.v * ufl.dx
    line.values[:] = 1
    fracfem.solve(Problem(F, line.u), grid)
    orders = 0.1 + 0.85 * line.V.tabulate_dof_coordinates()[:, 0]
    wanted = [l1_steps(order, grid.times, 1, lambda u, t: u, (0, 2))[-1] for order in orders]
    assert line.values == pytest.approx(wanted, abs=1e-7)


def test_a_pole_of_even_order_is_not_crossed():
    uptake = 3 * line.u**2 / (number(0.1) + line.u) ** 2
    wanted = l1_steps(1, np.array([0, 1.0]), 1, lambda u, t: 3 * u**2 / (0.1 + u) ** 2, (0, 1))
    fracfem.solve(line.ode(Caputo(line.u, 1), -uptake), [1.0])
    assert line.values == pytest.approx(wanted[0], abs=1e-8)


@pytest.mark.parametrize("level", [0, 300])
def test_a_very_good_conductor_makes_no_heat(level):
    """Its matrix rounds 10¹⁰ times the level, yet the closed rod must end at its mean."""
    rod = Body(40, comm=COMM)
    u, v, x = rod.u, rod.v, rod.x[0]
    conductivity = ufl.conditional(abs(x - 0.5) < 0.2, 1e10, 1) * (1 + x / 3)
    F = (Caputo(u, 1) * v + conductivity * u.dx(0) * v.dx(0)) * ufl.dx
    F += (u - number(level + 0.01, rod)) * v * ufl.dx
    rod.u.interpolate(lambda x: level + 0.01 * x[0])
    fracfem.solve(Problem(F, u), GRID)
    mean = COMM.allreduce(fem.assemble_scalar(fem.form((u - number(level, rod)) * ufl.dx)))
    assert mean == pytest.approx(0.01 - 0.005 / 1.05**20, abs=1e-9)


def test_the_rounding_of_a_penalty_does_not_keep_it_gripping():
    push = number(1e10) * ufl.max_value(line.u - 300.003, 0) - 0.02 * ufl.cos(6 * line.t)
    wanted = l1_steps(
        0.6, GRID.times, 0, lambda u, t: 1e10 * max(u - 0.003, 0) - 0.02 * np.cos(6 * t), (-9, 9)
    )
    F = (Caputo(line.u, 0.6) + push) * line.v * ufl.dx(metadata=VERTEX)
    line.values[:] = 300
    rows = history_of(Problem(F, line.u, t=line.t), GRID, history="direct")[1]
    assert np.abs(rows - 300 - wanted[:, None]).max() < 1e-9


def test_a_bold_guess_does_not_lead_ions_to_a_false_root():
    """Concentrations that start between 1/2 and 3/2 stay positive in a drift-diffusion system."""
    cell = Body(8, dim=2, element=("P", 1, (3,)), comm=COMM)
    (a, b, potential), (p, q, r), grad = cell.u, cell.v, ufl.grad
    F = Caputo(a, 0.6) * p + ufl.dot(grad(a) + a * grad(potential), grad(p))
    F += Caputo(b, 0.6) * q + 0.2 * ufl.dot(grad(b) - b * grad(potential), grad(q))
    F += 0.01 * ufl.dot(grad(potential), grad(r)) - (a - b) * r
    cell.u.interpolate(lambda x: np.array([0.5 + x[0], 0.5 + x[1], 0 * x[0]]))
    wall = mesh.locate_entities_boundary(cell.mesh, 1, lambda x: x[0] == 0)
    problem = Problem(F * ufl.dx, cell.u, [Dirichlet(0, wall, cell.V.sub(2))])
    assert history_of(problem, Graded(1, 6, 2), fracfem.Alikhanov())[1][:, 0::3].min() > 0.4
