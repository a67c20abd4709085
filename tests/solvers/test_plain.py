"""The plain solver, its options, and the counts of iterations."""

import numpy as np
import pytest
import ufl
from posing import Posed, grid
from problems import Body, history_of

import fracfem
from fracfem import Alikhanov, Caputo, Dirichlet, Uniform

line = Body(8)


def cubic():
    return line.ode(Caputo(line.u, 0.5), -5 * line.u**3)


def test_it_factorises_at_every_iteration_and_the_fast_path_once():
    fast, plain = (
        fracfem.solve(line.ode(Caputo(line.u, 0.5)), Uniform(1, 12), plain=plain).iterations
        for plain in (False, True)
    )
    assert (fast["nonlinear"], fast["setups"]) == (12, 1)
    assert plain["setups"] == plain["linear"] == plain["nonlinear"] >= 12


@pytest.mark.parametrize("plain", [False, True])
def test_the_steps_iterations_add_up_to_the_runs(plain):
    run = fracfem.march(cubic(), Uniform(1, 6), plain=plain)
    counts = [step.iterations for step in run]
    assert min(counts) >= 1 and counts[0] > 2 and sum(counts) == run.iterations["nonlinear"]


def test_the_options_of_snes_apply():
    with pytest.raises(fracfem.RunError, match="DIVERGED_MAX_IT"):
        fracfem.solve(cubic(), Uniform(1, 6), plain=True, petsc_options={"snes_max_it": 1})
    loose, tight = (
        fracfem.solve(cubic(), Uniform(1, 6), plain=True, petsc_options={"snes_rtol": rtol})
        for rtol in (1e-1, 1e-9)
    )
    assert loose.iterations["nonlinear"] < tight.iterations["nonlinear"]


def test_the_options_of_snes_are_not_ignored_in_silence_by_the_fast_path():
    with pytest.warns(fracfem.FracfemWarning, match="snes_rtol.*plain"):
        fracfem.solve(cubic(), Uniform(1, 2), petsc_options={"snes_rtol": 1e-3})


@pytest.mark.parametrize("plain", [False, True])
def test_every_term_sees_the_time_at_which_the_scheme_imposes_the_equation(plain):
    """Alikhanov's scheme holds u = t exactly, though its boundary values belong to a later time."""
    u, t = line.u, line.t
    source = t**0.5 / np.sqrt(np.pi / 4) + t**3 - t * u**2
    problem = line.ode(Caputo(u, 0.5), source, start=0, bcs=[Dirichlet(t, line.faces)])
    times, rows = history_of(problem, Uniform(1, 5), Alikhanov(), plain=plain)
    assert np.abs(rows - times[:, None]).max() < 1e-8


def test_it_takes_a_projected_order_that_jumps():
    order = ufl.conditional(line.x[0] < 0.43, 0.2, 0.9)
    states = []
    for plain in (False, True):
        line.bump()
        problem = line.diffusion(Caputo(line.u, order, projected=True), -(line.u**3), line.walls)
        states.append(history_of(problem, fracfem.Graded(1, 8, 4), plain=plain)[1])
    assert np.abs(states[0] - states[1]).max() < 1e-7


def test_it_takes_the_space_fractional_equation():
    equation = {"kind": "space-fractional", "beta": 1.5, "initial": "x*(1 - x)", "source": "u^2"}
    states = []
    for plain in (False, True):
        setup = Posed(grid("interval", 16), equation, [{"on": "all", "type": "dirichlet"}]).setup
        states.append(history_of(setup.problem, Uniform(1, 8), plain=plain)[1])
    assert np.abs(states[0] - states[1]).max() < 1e-8 < states[0].max()
