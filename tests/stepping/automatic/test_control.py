"""Automatic steps when things change, fail, stop or are shared between ranks."""

import re
import warnings

import numpy as np
import pytest
import ufl
from dolfinx import fem
from stepping.automatic.rods import Rod, measured, ml
from support import python

import fracfem
from fracfem import Automatic, Caputo, FracfemWarning, InputError, RunError
from fracfem.stepping.control.automatic.course import course_of


@pytest.fixture
def rod():
    return Rod(16)


def pointwise(rod, alpha, rest, start):
    rod.u.x.array[:] = start
    return fracfem.Problem((Caputo(rod.u, alpha) + rest) * rod.v * ufl.dx, rod.u, t=rod.t)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((1, 0.5), "between 1e-09 and 0.1"),
        ((1, 1e-10), "between 1e-09 and 0.1"),
        ((0,), "`end`"),
        ((1, 1e-4, [2]), "between 0 and the end"),
        ((1, 1e-4, [np.nan]), "between 0 and the end"),
        ((1, 1e-4, 0.5), "list of numbers"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(InputError, match=re.escape(message)):
        Automatic(*arguments)


def test_a_scheme_and_explicit_terms_are_refused(rod):
    with pytest.raises(InputError, match="no `scheme`"):
        fracfem.march(pointwise(rod, 0.5, rod.u, 1), Automatic(1), fracfem.L1())
    for explicit in (fracfem.Lagged, fracfem.Extrapolated):
        with pytest.raises(InputError, match=explicit.__name__):
            fracfem.march(pointwise(rod, 0.5, explicit(rod.u), 1), Automatic(1))


@pytest.mark.parametrize("alpha", [0.1, 0.9])
@pytest.mark.parametrize("kind", ["source", "inlet"])
def test_a_change_in_the_loop_is_a_jump(rod, alpha, kind):
    _, exact = rod.column(alpha, **{kind: [(0, 1), (0.5, -1)]})
    value, zero = rod.number(1), rod.number(0)
    source, inlet = (value, zero) if kind == "source" else (zero, value)
    F = (Caputo(rod.u, alpha) - source) * rod.v * ufl.dx + rod.stiffness()
    bcs = [fracfem.Dirichlet(inlet, rod.end(0)), fracfem.Dirichlet(0, rod.end(1))]

    def exact_and_switch(t):
        value.value = float(t < 0.5)
        return exact(t)

    grid = Automatic(1, 1e-5, [0.5, 0.51])
    outcome = measured(fracfem.Problem(F, rod.u, bcs), grid, exact_and_switch, rod.places)
    outcome.check(1e-5)
    assert outcome.run.rejected < 10


def test_a_new_order_in_the_loop_is_a_jump(rod):
    """From u = 1 − t at order 1, the order 1/2 and a source that keeps the slope."""
    order, switch = rod.number(1), rod.number(0)
    source = -1 + switch * (1 - 2 * ufl.sqrt(rod.t / np.pi))

    def exact_and_switch(t):
        order.value, switch.value = 0.5, 1
        return 1 - t + 0 * rod.x

    problem = pointwise(rod, order, -source, 1)
    assert measured(problem, Automatic(1, 1e-6, [0.4]), exact_and_switch, rod.places).error < 1e-6


def test_an_edit_of_u_keeps_the_accuracy_at_order_1_and_warns_under_a_memory(rod):
    def exact_and_edit(t):
        if t == 0.5:
            rod.u.x.array[:] += 1
        return np.exp(-t) + np.exp(0.5 - t)

    grid = Automatic(1, 1e-5, [0.5])
    with warnings.catch_warnings(action="error"):
        assert measured(pointwise(rod, 1, rod.u, 1), grid, exact_and_edit, ()).error <= 1e-5
    with pytest.warns(FracfemWarning, match="has changed u") as caught:
        measured(pointwise(rod, 0.6, rod.u, 1), grid, exact_and_edit, ())
    assert len(caught) == 1


def test_a_history_that_is_coarser_than_the_accuracy_warns(rod):
    with pytest.warns(FracfemWarning, match="`history_tolerance` 0.001 is coarser"):
        fracfem.march(pointwise(rod, 1, rod.u, 1), Automatic(1), history_tolerance=1e-3).close()


@pytest.mark.parametrize(("rate", "accuracy"), [(25, 1e-2), (60, 1e-4)])
def test_the_errors_of_a_long_exponential_growth_do_not_add_up(rod, rate, accuracy):
    problem = pointwise(rod, 1, -rod.number(rate) * rod.u, 1)
    measured(problem, Automatic(1, accuracy), lambda t: np.exp(rate * t), ()).check(accuracy)


def test_a_loop_that_changes_the_data_at_every_step_is_told_of_update(rod):
    source = rod.number(1)
    with pytest.warns(FracfemWarning, match="`update`"):
        for step in fracfem.march(pointwise(rod, 0.5, rod.u - source, 0), Automatic(1, 1e-2)):
            source.value = 1 + step.t
    assert step.index < 500


@pytest.mark.parametrize("alpha", [0.1, 1])
def test_a_jump_that_only_update_knows_is_found_by_trial(rod, alpha):
    source = rod.number(0)

    def update(t):
        source.value = float(t > 0.3)

    def exact(t):
        return 1 - ml(alpha, 1, [-((t - 0.3) ** alpha)]) + ml(alpha, 1, [-(t**alpha)]) + 0 * rod.x

    problem = pointwise(rod, alpha, rod.u - source, 1)
    assert (
        measured(problem, Automatic(1, times=[0.35]), exact, rod.places, update=update).error < 1e-4
    )


@pytest.mark.parametrize(("alpha", "between"), [(1, (0.999, 1.001)), (0.5, (0.17, 0.18))])
def test_a_blow_up_ends_with_its_time(rod, alpha, between):
    """For α = 1/2 the time is 0.1763, by the radius of convergence of the series in √t."""
    with pytest.raises(RunError, match="blows up") as error:
        fracfem.solve(pointwise(rod, alpha, -(rod.u**2), 1), Automatic(2))
    assert between[0] < float(re.search(r"t = ([\d.]+)", str(error.value))[1]) < between[1]


def test_a_chaotic_problem_warns(rod):
    V = fem.functionspace(rod.mesh, ("P", 1, (3,)))
    u, v = fem.Function(V), ufl.TestFunction(V)
    u.x.array[:] = np.tile([-5, -7, 20], len(u.x.array) // 3)
    x, y, z = u
    lorenz = ufl.as_vector([10 * (y - x), x * (28 - z) - y, x * y - 8 / 3 * z])
    lumped = ufl.dx(metadata={"quadrature_rule": "vertex", "quadrature_degree": 1})
    problem = fracfem.Problem(ufl.dot(Caputo(u, 1) - lorenz, v) * lumped, u)
    with pytest.warns(FracfemWarning, match="above the `accuracy`"):
        assert fracfem.solve(problem, Automatic(20, 0.1)).estimated_error > 0.1


def test_rounding_on_a_large_offset_neither_stalls_nor_warns(rod):
    problem = pointwise(rod, 0.3, rod.u - 300, 300.001)
    with warnings.catch_warnings(action="error"):
        run = fracfem.solve(problem, Automatic(1, 1e-9))
    assert abs(rod.u.x.array - 300 - 0.001 * ml(0.3, 1, [-1])).max() < 1e-12 * 300
    assert run.index < 600


@pytest.mark.parametrize("unit", [1e-12, 3e7])
def test_the_steps_do_not_depend_on_the_unit_of_time(rod, unit):
    def times(unit):
        rest = rod.number(unit**-0.5) * (
            rod.u - ufl.conditional(ufl.gt(rod.t, rod.number(0.3 * unit)), 2, 0)
        )
        steps = fracfem.march(pointwise(rod, 0.5, rest, 1), Automatic(unit, 1e-3))
        return [step.t / unit for step in steps]

    np.testing.assert_allclose(times(unit), times(1), rtol=1e-9)


@pytest.mark.parametrize("kind", ["pulse", "wave", "amount"])
def test_a_run_resumes_as_if_it_had_not_stopped(rod, kind, shared_path):
    def problem():
        if kind == "pulse":
            return rod.column(0.4, inlet=[(0, 1), (0.3, -1)])[0]
        rod.u.x.array[:] = (2 + np.cos(np.pi * rod.x))[rod.places]
        derivative = Caputo(rod.u, 1.5) if kind == "wave" else Caputo(rod.u**2, 0.6)
        return fracfem.Problem(derivative * rod.v * ufl.dx + rod.stiffness(), rod.u)

    grid = Automatic(1, 1e-3, [0.1])
    whole, wanted = fracfem.solve(problem(), grid), rod.u.x.array.copy()
    path = None
    for stop in (1, 47, whole.index - 3):
        with fracfem.march(problem(), grid, resume=path) as run:
            while run.index < stop:
                next(run)
            run.save(path := shared_path / f"{stop}.bin")
    run = fracfem.solve(problem(), grid, resume=path)
    assert run.index == whole.index
    assert run.estimated_error == pytest.approx(whole.estimated_error, rel=0.1)
    np.testing.assert_allclose(rod.u.x.array, wanted, rtol=0, atol=1e-5)
    with pytest.raises(InputError, match="another"):
        fracfem.march(problem(), Automatic(1, 1e-4, [0.1]), resume=path)


@pytest.fixture
def shared_path(rod, tmp_path):
    return rod.mesh.comm.bcast(tmp_path)


def test_a_course_follows_a_jump_that_has_moved(rod):
    problem, _ = rod.column(0.5, inlet=[(0, 1), (0.3, -1)])
    course = course_of(fracfem.solve(problem, Automatic(0.4, 1e-5)))
    problem, exact = rod.column(0.5, inlet=[(0, 1), (0.301, -1)])
    run = fracfem.solve(problem, course)
    assert run.index == len(course.times) - 1
    assert abs(rod.u.x.array - exact(0.4)[rod.places]).max() < 1e-5


@pytest.mark.parametrize("ranks", [2, pytest.param(3, marks=pytest.mark.slow)])
def test_on_several_ranks(ranks):
    chosen = "resumes and amount or in_the_loop and inlet and 0.9 or fokker and 0.8"
    folder = __file__.rpartition("/")[0]
    job = python("-m", "pytest", "-qx", "-p", "no:cacheprovider", folder, "-k", chosen, ranks=ranks)
    assert job.returncode == 0, job.stdout + job.stderr
