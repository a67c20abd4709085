"""What the user does between steps, and fields that have no time derivative."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem
from problems import Body, history_of
from solvers.one_node import l1_steps

import fracfem
from fracfem import BDF, L1, Alikhanov, Caputo, CrankNicolson, Problem, RiemannLiouville, Uniform

COMM = MPI.COMM_WORLD
line, pair = Body(6, comm=COMM), Body(6, element=("P", 1, (2,)), comm=COMM)
OWNED, GRID = line.V.dofmap.index_map.size_local, Uniform(1, 24)


def halve_owned():
    line.values[:OWNED] *= 0.5


@pytest.mark.parametrize("edit", [halve_owned, lambda: line.u.x.petsc_vec.scale(0.5)])
def test_an_edit_of_the_owned_values_is_remembered(edit):
    for step in fracfem.march(line.ode(Caputo(line.u, 0.5)), GRID):
        assert line.u.x.petsc_vec.max()[1] == pytest.approx(line.values[0], abs=1e-12)
        if step.index == 5:
            edit()
    wanted = l1_steps(0.5, GRID.times, 1, lambda u, t: u, (0, 2), lambda n, u: u / (1 + (n == 5)))
    assert line.values == pytest.approx(wanted[-1], abs=1e-8)


def test_an_order_that_changes_below_its_maximum_is_taken_up():
    order, places = fem.Function(line.V), line.V.tabulate_dof_coordinates()[:, 0]
    before, after = 0.9 - 0.6 * places, 0.9 - 0.6 * places**4
    order.x.array[:], line.values[:] = before, 1
    problem = Problem((Caputo(line.u, order) + line.u) * line.v * ufl.dx, line.u)
    for step in fracfem.march(problem, GRID):
        if step.index == 5:
            order.x.array[:OWNED] = after[:OWNED]
    wanted = [
        l1_steps(lambda n, a=a, b=b: b if n > 5 else a, GRID.times, 1, lambda u, t: u, (0, 2))[-1]
        for a, b in zip(before, after, strict=True)
    ]
    assert line.values == pytest.approx(wanted, abs=1e-7)


def test_a_moved_mesh_is_refused_until_it_is_put_back():
    body = Body(6, comm=COMM)
    run, points = fracfem.march(body.ode(Caputo(body.u, 1)), GRID), body.mesh.geometry.x
    next(run)
    if COMM.rank == 0:
        points *= 2
    with pytest.raises(fracfem.InputError, match="mesh has moved"):
        next(run)
    if COMM.rank == 0:
        points /= 2
    list(run)
    assert body.values == pytest.approx((24 / 25) ** 24)


@pytest.mark.parametrize(
    ("memory", "scheme"),
    [
        (lambda u: Caputo(u, 1) + RiemannLiouville(u, 0.4), L1()),
        (lambda u: Caputo(u, 1.5), L1()),
        *[(lambda u: Caputo(u, 0.9), scheme) for scheme in (Alikhanov(), CrankNicolson(), BDF(3))],
    ],
    ids=["riemann-liouville", "wave", "alikhanov", "crank-nicolson", "bdf3"],
)
def test_a_field_with_no_derivative_meets_its_equation_after_every_step(memory, scheme):
    (u, w), v, t = pair.u, pair.v, pair.t
    F = ((memory(u) + w) * v[0] + (w - u - ufl.conditional(t > 0.51, 3, 2)) * v[1]) * ufl.dx
    pair.values[:] = 1
    times, rows = history_of(Problem(F, pair.u, t=t), GRID, scheme)
    assert np.abs(rows[:, 1::2] - rows[:, 0::2] - 2 - (times > 0.51)[:, None]).max() < 1e-7


def test_the_history_is_distributed_vectors():
    with fracfem.march(line.ode(Caputo(line.u, 1 / 2), start=2), GRID, history="direct") as run:
        first = next(run) and line.values[0]
        next(run)
        (vector,) = run._histories.histories[0].vectors()
        assert (vector.comm.size, vector.getSizes()) == (COMM.size, (OWNED, 7))
        assert vector.norm() == pytest.approx((2 - first) * 7**0.5)


def test_a_boundary_value_that_changes_during_coupled_steps_reaches_the_body():
    level = fem.Constant(line.mesh, 0.0)
    problem = line.diffusion(Caputo(line.u, 0.5), bcs=[fracfem.Dirichlet(level, line.faces)])
    line.values[:] = 0
    with fracfem.march(problem, Uniform(1, 6), BDF(2, corrections=[0.5, 1, 1.5])) as run:
        next(run)
        level.value = 1
        next(run)
    # One step of BDF2 gives about the steady state of u'' = 3u, which is 0.71 in the middle.
    assert COMM.allreduce(line.values.min(), MPI.MIN) == pytest.approx(1 / np.cosh(0.75**0.5), 0.01)


def test_an_order_may_reach_one_by_rounding():
    line.values[:] = 1
    F = (Caputo(line.u, 0.1 + (0.9 + 2e-16) * line.x[0]) + line.u) * line.v * ufl.dx
    fracfem.solve(Problem(F, line.u), GRID)
    assert COMM.allreduce(line.values.min(), MPI.MIN) == pytest.approx((24 / 25) ** 24, abs=1e-7)
