"""Data that `update` sets act exactly as the same data do when they are written in t."""

import math
import sys

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem
from problems import Body, history_of
from support import python

import fracfem
from fracfem import BDF, L1, L2, Adaptive, Alikhanov, Caputo, Graded, InputError, Uniform


class Rod(Body):
    """A source, a conductivity, a decay, a wall's value and a well, all of which move."""

    def __init__(self, comm=MPI.COMM_SELF):
        super().__init__(6, comm=comm)
        self.source, self.conductivity, self.wall = (fem.Function(self.V) for _ in range(3))
        self.decay, self.well, self.alpha = (fem.Constant(self.mesh, 0.5) for _ in range(3))
        self.nodes = self.V.tabulate_dof_coordinates()[:, 0]
        self.times = []

    @staticmethod
    def formulas(t, x, sin):
        return sin(3 * t + 1) * x + t, 1 + t * x, t + sin(2 * t) * x, 2 + sin(5 * t), 1 - t * t

    def update(self, t):
        self.times.append(t)
        *functions, self.decay.value, self.well.value = self.formulas(t, self.nodes, np.sin)
        owned = self.V.dofmap.index_map.size_local  # the ghosts are fracfem's to fill
        for function, values in zip(self.data[:3], functions, strict=True):
            function.x.array[:owned] = values[:owned]

    @property
    def data(self):
        return self.source, self.conductivity, self.wall, self.decay, self.well

    def problem(self, alpha=0.5, *, in_t=False):
        u, v = self.u, self.v
        data = self.formulas(self.t, self.x[0], ufl.sin) if in_t else self.data
        source, conductivity, wall, decay, well = data
        self.values[:] = 0.0
        F = (Caputo(u, alpha) + decay * u - source) * v + conductivity * u.dx(0) * v.dx(0)
        bcs, wells = [fracfem.Dirichlet(wall, self.faces)], [fracfem.PointSource([0.4], well)]
        return fracfem.Problem(F * ufl.dx, u, bcs, self.t, sources=wells)


rod = Rod()
point = Body(2)
STEPS = {
    "l1": (0.5, Graded(1, 20, 2), L1()),
    "l2": (0.5, Graded(1, 6, 2), L2()),
    "alikhanov": (0.5, Graded(1, 6, 2), Alikhanov()),
    "corrected": (0.5, Uniform(1, 12), BDF(3)),
    "crank-nicolson": (0.5, Uniform(1, 8), fracfem.CrankNicolson()),
    "trapezoidal": (0.5, Uniform(1, 8), fracfem.Trapezoidal()),
    "coupled": (0.5, Uniform(1, 8), BDF(2, corrections=[0.5, 1, 1.5])),
    "substeps": (0.5, Uniform(1, 8), BDF(2, corrections=[0.5, 1], start_substeps=3)),
    "wave": (1.5, Graded(1, 6, 2), L1()),
}


def assert_as_in_t(rod, name, **options):
    alpha, grid, scheme = STEPS[name]
    _, wanted = history_of(rod.problem(alpha, in_t=True), grid, scheme, tolerance=1e-11)
    options |= {"tolerance": 1e-11, "update": rod.update}
    _, rows = history_of(rod.problem(alpha), grid, scheme, **options)
    np.testing.assert_allclose(rows, wanted, rtol=0, atol=1e-9)


@pytest.mark.parametrize("name", STEPS)
def test_every_scheme_reads_the_data_where_it_reads_t(name):
    assert_as_in_t(rod, name)


@pytest.mark.parametrize("name", ["alikhanov", "wave"])
def test_so_does_the_plain_path(name):
    assert_as_in_t(rod, name, plain=True)


def test_alikhanov_keeps_its_second_order():
    load = fem.Constant(point.mesh, 0.0)

    def update(t):
        load.value = 6 * t**2.5 / math.gamma(3.5) + t**3

    errors = []
    for steps in (32, 64):
        problem = point.ode(Caputo(point.u, 0.5), load - point.u, start=0)
        fracfem.solve(problem, Uniform(1, steps), Alikhanov(), update=update)
        errors.append(abs(point.values[0] - 1))
    assert math.log2(errors[0] / errors[1]) == pytest.approx(2, abs=0.1)


def test_adaptive_steps_follow_the_data_and_see_no_jump():
    grid = Adaptive(1, 0.01)
    in_t = fracfem.solve(rod.problem(in_t=True), grid)
    times, rows = history_of(rod.problem(), grid, update=rod.update)
    assert len(times) == pytest.approx(in_t.index, rel=0.15)
    _, wanted = history_of(rod.problem(in_t=True), times)
    np.testing.assert_allclose(rows, wanted, rtol=0, atol=1e-7)


@pytest.mark.parametrize("scheme", [L1(), Alikhanov()])
def test_an_order_may_be_updated_but_not_under_convolution_quadrature(scheme, tmp_path):
    def update(t):
        rod.update(t)
        rod.alpha.value = 0.5 + 0.3 * max(t - 0.25, 0)

    grid, order = Uniform(1, 8), 0.5 + 0.3 * ufl.max_value(rod.t - 0.25, 0)
    _, wanted = history_of(rod.problem(order, in_t=True), grid, scheme)
    with fracfem.march(rod.problem(rod.alpha), grid, scheme, update=update) as run:
        for _ in range(5):
            next(run)
        run.save(tmp_path / "state")
    fracfem.solve(rod.problem(rod.alpha), grid, scheme, update=update, resume=tmp_path / "state")
    np.testing.assert_allclose(rod.values, wanted[-1], rtol=0, atol=1e-7)
    with pytest.raises(InputError, match="bdf2 cannot change its order"):
        fracfem.solve(rod.problem(rod.alpha), grid, BDF(2), update=update)


def test_l1_asks_only_for_the_ends_of_its_steps_and_the_loop_sees_those_data(tmp_path):
    rod.times.clear()
    for step in fracfem.march(rod.problem(), Uniform(1, 4), update=rod.update):
        assert rod.well.value == 1 - step.t**2
    assert rod.times == [0.25, 0.25, 0.5, 0.75, 1]
    with fracfem.march(rod.problem(), Uniform(1, 4), Alikhanov(), update=rod.update) as run:
        next(run), next(run)
        rod.times.clear()
        run.save(tmp_path / "state")
        assert rod.well.value == 0.75 and max(rod.times) == 0.5


def test_the_function_sees_u_as_it_was_before_the_step():
    seen = []
    run = fracfem.march(
        point.ode(Caputo(point.u, 0.5)),
        Adaptive(1, 0.05),
        update=lambda t: seen.append(+point.values),
    )
    while not run.finished:
        before, seen[:] = point.values.copy(), []
        next(run)
        assert len(seen) > 1 and (np.array(seen) == before).all()


@pytest.mark.parametrize("name", ["corrected", "coupled", "wave"])
def test_a_run_resumes_with_the_same_update_alone(name, tmp_path):
    alpha, grid, scheme = STEPS[name]
    fracfem.solve(rod.problem(alpha, in_t=True), grid, scheme)
    wanted, options = rod.values.copy(), {"resume": tmp_path / "state"}
    with fracfem.march(rod.problem(alpha), grid, scheme, update=rod.update) as run:
        next(run)
        run.save(tmp_path / "state")
        list(run)
    np.testing.assert_allclose(rod.values, wanted, rtol=0, atol=1e-7)
    fracfem.solve(rod.problem(alpha), grid, scheme, update=rod.update, **options)
    np.testing.assert_allclose(rod.values, wanted, rtol=0, atol=1e-7)
    with pytest.raises(InputError, match="from a run with an `update`"):
        fracfem.march(rod.problem(alpha), grid, scheme, **options)
    with pytest.raises(InputError, match="another equation or data"):
        fracfem.march(
            rod.problem(alpha), grid, scheme, update=lambda t: rod.update(2 * t), **options
        )


def test_an_update_that_the_loop_steers_resumes(tmp_path):
    pace, grid = [1], Uniform(1, 4)
    with fracfem.march(rod.problem(), grid, update=lambda t: rod.update(pace[0] * t)) as run:
        next(run)
        pace[0] = 2
        next(run)
        run.save(tmp_path / "state")
    assert fracfem.march(rod.problem(), grid, update=rod.update, resume=tmp_path / "state").t == 0.5


def assert_survives_an_exception(rod):
    _, grid, scheme = STEPS["alikhanov"]
    fracfem.solve(rod.problem(in_t=True), grid, scheme)
    wanted, comm, limit = rod.values.copy(), rod.mesh.comm, [0.5]

    def update(t):
        rod.update(t)
        if t > limit[0] and comm.rank == comm.size - 1:
            raise LookupError("no data")

    run = fracfem.march(rod.problem(), grid, scheme, update=update)
    with pytest.raises(LookupError, match=r"no data\n`update` raised this.* for t = 0.69"):
        list(run)
    assert run.index == 4
    limit[0] = 1
    list(run)
    np.testing.assert_allclose(rod.values, wanted, rtol=0, atol=1e-7)


def test_the_run_goes_on_after_an_exception():
    assert_survives_an_exception(rod)


def test_what_has_no_meaning_is_refused():
    def solve(update, derivative=Caputo(point.u, 0.5)):  # noqa: B008
        fracfem.solve(point.ode(derivative), Uniform(1, 4), update=update)

    capacity, samples = fem.Constant(point.mesh, 0.0), iter(range(3))
    with pytest.raises(InputError, match="must be a function of the time"):
        solve(1.0)
    with pytest.raises(InputError, match="`update` changed u"):
        solve(lambda t: point.values.fill(t))
    with pytest.raises(fracfem.RunError, match="`update` raised StopIteration"):
        solve(lambda t: next(samples))
    with pytest.raises(InputError, match=r"t = 0.5, `update` changed a coefficient under"):
        solve(lambda t: capacity.value.fill(t), Caputo(capacity * point.u, 0.5))


def test_on_two_ranks_and_with_a_rank_that_fails_while_the_other_waits_for_it():
    done = python(__file__, ranks=2, env={"PYTHONPATH": ":".join(sys.path)}, timeout=120)
    assert done.stdout.count("agreed") == 2, done.stderr
    assert done.returncode and "ZeroDivisionError" in done.stderr and "still wait" in done.stderr


if __name__ == "__main__":
    from fracfem.assembly import updating

    shared = Rod(MPI.COMM_WORLD)
    for name in ("alikhanov", "coupled", "wave"):
        assert_as_in_t(shared, name)
    assert_survives_an_exception(shared)
    print("agreed", flush=True)
    updating.PATIENCE = 0.2
    comm = shared.mesh.comm
    fracfem.solve(shared.problem(), [1], update=lambda t: comm.allreduce(t / comm.rank))
