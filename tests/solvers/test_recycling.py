"""Steps that are solved from the corrections of earlier ones, held to the plain solver."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem
from problems import Body, Modes, history_of, relaxation
from solvers.grammar.as_large import as_large

import fracfem
from fracfem import Automatic, Caputo, Dirichlet, Graded, Problem, Uniform

COMM = MPI.COMM_WORLD


def states_and_counts(problem, grid, **options):
    problem.u.x.array[:] = 0.0
    run = fracfem.march(problem, grid, **options)
    return np.array([problem.u.x.array.copy() for _ in run]), run.iterations


def soaking(square, contrast=1.0, source=0.0):
    """A tracer enters a square, whose left half has another diffusivity."""
    u, v = square.u, square.v
    diffusion = ufl.conditional(square.x[0] < 0.5, fem.Constant(square.mesh, contrast), 1.0)
    F = ((Caputo(u, 0.6) - source) * v + diffusion * ufl.dot(ufl.grad(u), ufl.grad(v))) * ufl.dx
    return Problem(F, u, [Dirichlet(1.0, square.faces)], square.t)


def gap(found, wanted):
    return COMM.allreduce(np.abs(found - wanted).max(), MPI.MAX)


@pytest.mark.parametrize("contrast", [1e-6, 1.0, 1e6])
@pytest.mark.parametrize("grid", [Uniform(1, 120), Graded(1, 120, 2)], ids=repr)
def test_smooth_steps_take_fewer_solves_for_the_same_answer(grid, contrast):
    problem = soaking(Body(12, dim=2, comm=COMM), contrast)
    wanted, _ = states_and_counts(problem, grid, plain=True)
    _, usual = states_and_counts(problem, grid)
    with as_large(capacity=32):
        found, counts = states_and_counts(problem, grid)
    assert gap(found, wanted) < 3e-8
    assert counts["linear"] < 0.7 * usual["linear"]


@pytest.mark.parametrize("method", ["factor", "gamg"])
def test_a_faint_source_that_starts_late_is_not_missed(method):
    """No earlier correction holds it."""
    square = Body(12, dim=2, comm=COMM)
    spot = ufl.exp(-200 * ((square.x[0] - 0.7) ** 2 + (square.x[1] - 0.3) ** 2))
    problem = soaking(square, source=ufl.conditional(square.t > 0.81, 1e-3, 0.0) * spot)
    wanted, _ = states_and_counts(problem, Uniform(1, 80), plain=True)
    with as_large(method, capacity=32):
        found, _ = states_and_counts(problem, Uniform(1, 80))
    assert gap(found, wanted) < 3e-8


def test_an_edit_of_u_spoils_only_the_guess():
    """On equal steps, that guess rests on the products of the last step's end."""
    problem = soaking(Body(12, dim=2, comm=COMM))

    def edited(**options):
        problem.u.x.array[:] = 0.0
        for step in fracfem.march(problem, Uniform(1, 60), **options):
            if step.index in (40, 59):
                problem.u.x.array[:] **= 2
        return problem.u.x.array.copy()

    wanted = edited(plain=True)
    with as_large(capacity=32):
        assert gap(edited(), wanted) < 3e-8


def test_a_source_that_never_repeats_is_solved_in_a_span_that_is_always_full():
    line = Body(200, comm=COMM)
    problem = soaking(line, source=100 * ufl.sin(600 * line.t * line.x[0]))
    wanted = history_of(problem, Uniform(1, 200), plain=True)[1]
    with as_large():
        assert gap(states_and_counts(problem, Uniform(1, 200))[0], wanted) < 3e-8


@pytest.mark.parametrize("method", ["factor", "jacobi"])
@pytest.mark.parametrize("alpha", [0.4, 0.9])
def test_automatic_steps_still_know_their_error(alpha, method):
    line = Body(64)
    line.values[:] = 1.0
    modes = Modes(line)
    start, problem = line.values.copy(), line.diffusion(Caputo(line.u, alpha), bcs=line.walls)
    exact = modes.of(start) * relaxation(alpha, modes.rates, 0.2)
    usual = fracfem.solve(problem, Automatic(0.2, 1e-5))
    line.values[:] = start
    with as_large(method, capacity=32):
        run = fracfem.solve(problem, Automatic(0.2, 1e-5))
    error = np.linalg.norm(modes.of(line.values) - exact)  # in L2, which is below the largest
    assert 0.5 * error < run.estimated_error < min(3 * error, 1e-5)
    if method == "factor":
        assert run.iterations["linear"] < 0.7 * usual.iterations["linear"]
