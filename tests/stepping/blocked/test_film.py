"""A film on a wall empties into a body, under every way of stepping, against Laplace's method."""

import tempfile
from functools import cache
from itertools import islice
from pathlib import Path

from mpi4py import MPI

import mpmath
import pytest
import ufl
from dolfinx import fem
from stepping.blocked.bodies import COMM, field, gap, strip, wall
from support import ROOT, python
from ufl import grad, inner

import fracfem
from fracfem import Caputo, Graded, InputError, Problem, Uniform

GRADED, EVEN = Graded(1.0, 60, 3.0), Uniform(1.0, 60)


def film(alpha=0.5, beta=0.8, strength=1.0):
    """The film holds 1 at first. The flux between the two is an unknown with no derivative."""
    u, v = field(strip(), ("Lagrange", 2))
    (c, q), (flux, r) = field(wall().mesh), field(wall().mesh)
    c.x.array[:] = 1
    k, ds = fem.Constant(strip(), strength), wall().measure
    forms = [
        (Caputo(u, alpha) * v + inner(grad(u), grad(v))) * ufl.dx - flux * v * ds,
        (Caputo(c, beta) + flux) * q * wall().dx,
        (flux - k * (c - u)) * r * ds,
    ]
    return Problem(forms, [u, c, flux], entity_maps=[wall().map])


@cache
def exact(alpha, beta):
    """What the film holds at t = 1, and the flux then."""

    def transforms(s):
        root = s ** (alpha / 2)
        conductance = 1 / (1 + 1 / (root * mpmath.tanh(root)))
        held = s ** (beta - 1) / (s**beta + conductance)
        return held, conductance * held

    return [float(mpmath.invertlaplace(lambda s, i=i: transforms(s)[i], 1)) for i in (0, 1)]


def error(problem, alpha=0.5, beta=0.8):
    pairs = zip(problem.u[1:], exact(alpha, beta), strict=True)
    return max(gap(u, lambda x, value=value: value) for u, value in pairs)


@pytest.mark.parametrize(
    ("grid", "scheme", "alpha", "allowed"),
    [
        (GRADED, fracfem.L1(), 0.5, 5e-3),
        (GRADED, fracfem.L2(), 0.5, 2e-4),
        (GRADED, fracfem.Alikhanov(), 0.8, 2e-4),
        (EVEN, fracfem.BDF(3), 0.5, 1e-5),
        (EVEN, fracfem.BDF(2, corrections=[0.5, 0.8], start_substeps=4), 0.5, 1e-3),
        (EVEN, fracfem.GNGF2(), 0.5, 2e-4),
        (EVEN, fracfem.BNTheta(0.25), 0.5, 2e-4),
        (EVEN, fracfem.CrankNicolson(), 0.8, 2e-4),
        (fracfem.Adaptive(1.0, 1e-2), fracfem.L1(), 0.5, 1e-2),
    ],
    ids=lambda value: getattr(value, "name", type(value).__name__),
)
def test_every_scheme_finds_the_solution(grid, scheme, alpha, allowed):
    problem = film(alpha)
    fracfem.solve(problem, grid, scheme)
    assert error(problem, alpha) < allowed


def test_automatic_steps_meet_their_accuracy_in_each_unknown():
    problem = film()
    fracfem.solve(problem, fracfem.Automatic(1.0, 1e-4, times=[0.1]))
    assert error(problem) < 1e-4


def test_update_sets_data_on_a_submesh_and_sees_the_last_step():
    (u, v), (c, q), (rate, _) = field(strip()), field(wall().mesh), field(wall().mesh)
    forms = [(Caputo(u, 1) - 1) * v * ufl.dx, (Caputo(c, 1) - rate) * q * wall().dx]

    def update(t):
        assert gap(u, lambda x: reached) < 1e-7
        rate.x.array[:] = 2 * t

    reached = 0.0
    for step in fracfem.march(Problem(forms, [u, c]), [1, 2], fracfem.Alikhanov(), update=update):
        reached = step.t
    assert gap(c, lambda x: 4) < 1e-7


def test_even_steps_take_one_factorisation_and_a_compressed_history():
    problem = film()
    run = fracfem.solve(problem, Uniform(1.0, 150))
    assert run.iterations["setups"] == 1
    assert run.history_vectors < 75
    assert error(problem) < 5e-3


def test_the_loop_sees_each_unknown_and_may_set_it():
    problem = film(1, 1, strength=0.0)
    _, c, _ = problem.u
    owned = c.function_space.dofmap.index_map.size_local
    for step in fracfem.march(problem, Uniform(1.0, 4)):
        assert gap(c, lambda x, index=step.index: 2.0 ** (index - 1)) < 1e-7
        assert c.x.petsc_vec.max()[1] == pytest.approx(2.0 ** (step.index - 1))
        c.x.array[:owned] *= 2


def short_run(problem, **options):
    """It is first compressed after 17 steps. MUMPS would crawl where ranks share a core."""
    solver = {"ksp_type": "preonly", "pc_type": "redundant"}
    return fracfem.march(problem, Uniform(1.0, 21), petsc_options=solver, **options)


def stop_early(path):
    problem = film()
    with short_run(problem) as run:
        list(islice(run, 19))
        run.save(path)


def resume(path):
    problem = film()
    with short_run(problem, resume=path) as run:
        assert gap(problem.u[1], lambda x: 1) > 0.05
        assert len(list(run)) == 2
    whole = film()
    list(short_run(whole))
    for u, right in zip(problem.u, whole.u, strict=True):
        assert gap(u, lambda x, right=right: right.x.array) < 1e-7


def test_a_checkpoint_resumes_its_own_problem_alone():
    with tempfile.TemporaryDirectory() as folder:
        path = Path(COMM.bcast(folder), "film.bin")
        stop_early(path)
        resume(path)
        other = film(strength=2.0)
        with pytest.raises(InputError, match="another equation"):
            short_run(other, resume=path)
        assert gap(other.u[1], lambda x: 1) == 0


@pytest.mark.skipif(MPI.COMM_WORLD.size > 1, reason="it starts jobs of its own")
@pytest.mark.parametrize(
    ("writers", "readers"), [(3, 1), pytest.param(2, 3, marks=pytest.mark.slow)]
)
def test_a_checkpoint_resumes_on_other_ranks(writers, readers, tmp_path):
    for task, ranks in ((stop_early, writers), (resume, readers)):
        path = tmp_path / "film.bin"
        if ranks == 1:
            task(path)
            continue
        script = f"from stepping.blocked import test_film as m; m.{task.__name__}('{path}')"
        done = python(
            "-c", f"import sys; sys.path.append('{ROOT / 'tests'}'); {script}", ranks=ranks
        )
        assert done.returncode == 0, done.stderr
