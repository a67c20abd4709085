import math
import os
from pathlib import Path

import numpy as np
import pytest
import ufl
from dolfinx import fem
from problems import Body, history_of, relaxation
from support import python

import fracfem
from fracfem import Caputo, Graded, Uniform
from fracfem.assembly import compiling

HERE = Path(__file__).parent
point = Body(2)


@pytest.mark.parametrize("ranks", [1, 2, pytest.param(3, marks=pytest.mark.slow)])
def test_forms_of_many_kinds_agree_with_a_plain_loop(ranks):
    done = python(HERE / "by_hand.py", ranks=ranks)
    assert done.returncode == 0, done.stderr


def test_the_times_are_the_users_own():
    run = fracfem.march(point.ode(Caputo(point.u, 0.5)), [0.1, 0.25, 1])
    steps = [(step.index, step.t, step.size, float(point.t)) for step in run]
    assert steps == [(1, 0.1, 0.1, 0.1), (2, 0.25, 0.15, 0.25), (3, 1, 0.75, 1)]


def test_order_one_is_backward_euler():
    fracfem.solve(point.ode(Caputo(point.u, 1)), Uniform(1, 40))
    assert point.values == pytest.approx((1 + 1 / 40) ** -40, abs=1e-14)


def test_a_form_compiles_once_whatever_the_order_and_the_steps(monkeypatch):
    signatures, compile_form = [], compiling.compile_form
    monkeypatch.setattr(
        compiling, "compile_form", lambda f: signatures[-1].add(f.signature()) or compile_form(f)
    )
    for alpha, grid in ((0.3, Uniform(1, 3)), (0.77, Graded(2, 5, 2))):
        signatures.append(set())
        fracfem.solve(point.ode(Caputo(point.u, alpha)), grid)
    assert signatures[0] == signatures[1] != set()


def test_a_changed_order_applies_to_the_whole_past():
    alpha, states, size = fem.Constant(point.mesh, 1.0), [1.0], 1 / 60
    for step in fracfem.march(point.ode(Caputo(point.u, alpha)), Uniform(1, 60), tolerance=1e-12):
        states.append(point.values[0])
        power = 1 - float(alpha) + 1e-300
        weights = np.diff(np.arange(step.index + 1.0) ** power) * size ** (power - 1)
        derivative = weights[::-1] @ np.diff(states) / math.gamma(1 + power)
        assert derivative == pytest.approx(-states[-1], abs=1e-7)
        alpha.value = 0.4 if step.index >= 30 else 1.0


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "options",
    [None, {"pc_type": "gamg"}, {"pc_type": "lu"}, {"ksp_type": "bcgs", "ksp_rtol": 1e-3}],
)
def test_every_linear_solver_meets_the_tolerance(options):
    """The plane t(1 + x + 2y) is exact for L1 with linear elements, here through Newton's path."""
    cube = Body(13, dim=3)
    plane = 1 + cube.x[0] + 2 * cube.x[1]
    source = plane * cube.t**0.5 / math.gamma(1.5) + (cube.t * plane) ** 2 - cube.u**2
    problem = cube.diffusion(
        Caputo(cube.u, 0.5), source, [fracfem.Dirichlet(cube.t * plane, cube.faces)]
    )
    fracfem.solve(problem, Graded(1, 6, 2), petsc_options=options)
    assert cube.values == pytest.approx(1 + cube.V.tabulate_dof_coordinates() @ [1, 2, 0], abs=1e-7)


def test_an_option_that_petsc_does_not_use_is_reported():
    with pytest.warns(fracfem.FracfemWarning, match="pc_tipe"):
        fracfem.solve(point.ode(Caputo(point.u, 0.5)), [1], petsc_options={"pc_tipe": "lu"})


def test_the_line_search_rescues_a_step_that_newton_overshoots():
    fracfem.solve(point.ode(Caputo(point.u, 1), -1000 * ufl.atan(point.u), start=20.0), [1])
    u = point.values[0]
    assert u + 1000 * math.atan(u) == pytest.approx(20, abs=1e-6)


def test_a_solution_may_die_out_where_its_slope_is_infinite():
    sink = -3 * ufl.sqrt(ufl.max_value(point.u, 0))
    fracfem.solve(point.ode(Caputo(point.u, 1), sink), Uniform(5, 40))
    assert point.values == pytest.approx(0, abs=1e-8)


def test_a_blow_up_names_its_time_and_keeps_the_last_step():
    run = fracfem.march(point.ode(Caputo(point.u, 1), point.u**2), Uniform(2, 20))
    with run, pytest.raises(fracfem.RunError, match=r"from t = 0\.5 to 0\.6.*blows up"):
        list(run)
    u = 1.0
    for _ in range(5):  # backward Euler has a solution only while u is below 2.5
        u = 5 - math.sqrt(25 - 10 * u)
    assert point.values == pytest.approx(u, 1e-6) and float(point.t) == run.t == 0.5


@pytest.mark.parametrize("grid", [Graded(1, 32, 2.5), Uniform(1, 65)])
def test_a_blow_up_does_not_go_on_along_a_false_root(grid):
    with pytest.raises(fracfem.RunError, match=r"from t = 0\.[34]"):
        fracfem.solve(point.ode(Caputo(point.u, 1), point.u**3), grid)
    assert (point.values > 1).all()


def test_mass_is_kept_on_a_closed_body_by_loose_solves():
    body = Body(12, dim=2)
    body.u.interpolate(lambda x: 1.0 * (x[0] < 0.3))
    weights = fem.assemble_vector(fem.form(body.v * ufl.dx)).array
    start, options = (
        weights @ body.values,
        {"tolerance": 1e-4, "petsc_options": {"pc_type": "jacobi"}},
    )
    rows = history_of(body.diffusion(Caputo(body.u, 0.5)), Graded(1, 60, 3), **options)[1]
    assert rows @ weights == pytest.approx(start, abs=1e-13)


@pytest.mark.parametrize("grading", [1, 2])
def test_mass_is_kept_over_steps_so_long_that_the_matrix_is_nearly_singular(grading):
    body = Body(2048)
    body.u.interpolate(lambda x: x[0])
    fracfem.solve(body.diffusion(Caputo(body.u, 0.9)), Graded(1e9, 20, grading))
    assert np.trapezoid(np.sort(body.values), dx=1 / 2048) == pytest.approx(0.5, abs=1e-12)


def test_periodic_sides_carry_a_wave_that_closed_ones_would_not():
    body = Body(24, dim=2, element=("P", 2))
    body.u.interpolate(lambda x: np.sin(2 * np.pi * (x[0] + x[1])))
    exact = body.values * relaxation(0.5, 8 * np.pi**2, 0.01)
    problem = body.diffusion(Caputo(body.u, 0.5), bcs=[fracfem.Periodic("x", "y")])
    fracfem.solve(problem, Uniform(0.01, 20), fracfem.BDF(3))
    assert body.values == pytest.approx(exact, abs=3e-5)


def test_periodic_sides_that_do_not_match_are_refused():
    body = Body(4, dim=2)
    x = body.mesh.geometry.x
    x[:, 1] += 0.2 * x[:, 0] * x[:, 1] * (1 - x[:, 1])
    with pytest.raises(fracfem.InputError, match="xmin and xmax do not match"):
        fracfem.solve(body.diffusion(Caputo(body.u, 0.5), bcs=[fracfem.Periodic("x")]), [1])


@pytest.mark.parametrize("ranks", [pytest.param(1, marks=pytest.mark.slow), 2])
def test_a_sweep_leaks_neither_memory_nor_communicators(ranks):
    done = python(HERE / "sweep.py", 2200 if ranks == 1 else 300, ranks=ranks)
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize("ranks", [1, 2])
def test_a_half_written_form_in_the_cache_is_made_again(ranks, tmp_path):
    # DOLFINx reads this file from the working directory. It shortens the wait for the lost job.
    (tmp_path / "dolfinx_jit_options.json").write_text('{"timeout": 1}')
    arguments = {"ranks": ranks, "cwd": tmp_path, "env": {"XDG_CACHE_HOME": str(tmp_path)}}
    assert python(HERE / "sweep.py", 1, **arguments).returncode == 0
    marker = next(tmp_path.glob("fenics/libffcx*.c.cached"))
    marker.unlink()
    os.utime(marker.with_suffix(""), (0, 0))
    done = python(HERE / "sweep.py", 1, **arguments)
    assert done.returncode == 0 and marker.exists(), done.stderr
