"""A quick draw from the grammar. `draw.py` makes long ones."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from solvers.grammar.judging import largest_gap
from solvers.grammar.recipe import Recipe
from solvers.grammar.strategies import draw_recipes
from support import python

DRAW = Path(__file__).with_name("draw.py")
SEED, EACH = 0, 5


@pytest.mark.parametrize(("ranks", "count"), [(1, 20), pytest.param(2, 40, marks=pytest.mark.slow)])
def test_the_fast_path_agrees_with_the_plain_one_and_with_unit_scales(ranks, count):
    options = ["--count", count, "--seed", SEED, "--each", EACH, "--seconds", 0]
    done = python(DRAW, *options, ranks=ranks, timeout=900)
    assert done.returncode == 0, done.stdout + done.stderr
    assert f"{count} passed and 0 failed, on {ranks} rank" in done.stdout


def test_lists_of_forms_agree_with_the_same_systems_in_one_space():
    forms = Recipe(model="potential", terms=("cubic",), blocked=True, sizes=(-6, 3), length=-3)
    recipes = [
        replace(forms, scheme="alikhanov", grid="graded", boundary="moving", change="array"),
        replace(forms, scheme="trapezoidal", boundary="periodic", strength=2, steps=24),
        replace(forms, scheme="bdf3", corrections="substeps", boundary="dolfinx", update="all"),
        replace(forms, memory="wave", boundary="fixed", change="stiffen", strength=4),
        replace(forms, grid="automatic", boundary="dolfinx", update="all", change="array"),
    ]
    done = python(DRAW, "--seconds", 0, "--replay", *(recipe.literal() for recipe in recipes))
    assert done.returncode == 0, done.stdout + done.stderr
    assert "5 passed and 0 failed" in done.stdout


def test_the_shortcuts_of_large_problems_agree_too():
    linear = Recipe(terms=("decay",), grid="graded", steps=24, sizes=(-6, 3), length=-3)
    recipes = [
        replace(linear, large="factor", boundary="moving", change="array"),
        replace(linear, large="cholmod", boundary="periodic", change="stiffen", strength=6),
        replace(linear, large="jacobi", scheme="bdf3", grid="uniform", corrections="substeps"),
        replace(linear, large="hypre", scheme="alikhanov", update="all", boundary="dolfinx"),
        replace(linear, large="gamg", scheme="l2", change="order", initial="rough"),
    ]
    done = python(DRAW, "--seconds", 0, "--replay", *(recipe.literal() for recipe in recipes))
    assert done.returncode == 0, done.stdout + done.stderr
    assert "5 passed and 0 failed" in done.stdout


@pytest.mark.slow
@pytest.mark.parametrize(("ranks", "count"), [(1, 40), (2, 15)])
def test_drawn_problems_agree_as_large_ones(ranks, count):
    options = ["--count", count, "--seed", SEED, "--each", EACH, "--seconds", 0]
    done = python(DRAW, "--large", *options, ranks=ranks, timeout=900)
    assert done.returncode == 0, done.stdout + done.stderr
    assert f"{count} passed and 0 failed, on {ranks} rank" in done.stdout


@pytest.mark.slow
@pytest.mark.parametrize(("ranks", "count"), [(1, 40), (2, 16)])
def test_drawn_lists_of_forms_agree_too(ranks, count):
    options = ["--count", count, "--seed", SEED, "--each", 8, "--seconds", 0]
    done = python(DRAW, "--blocked", *options, ranks=ranks, timeout=900)
    assert done.returncode == 0, done.stdout + done.stderr
    assert f"{count} passed and 0 failed, on {ranks} rank" in done.stdout


@pytest.mark.slow
def test_drawn_problems_agree_on_the_steps_that_an_accuracy_chose():
    done = python(DRAW, "--automatic", "--count", 32, "--seed", 1, "--seconds", 0)
    assert done.returncode == 0, done.stdout + done.stderr
    assert "32 passed and 0 failed" in done.stdout


def test_a_failure_is_printed_for_replay_and_the_draw_goes_on():
    refused = Recipe(scheme="bdf2", grid="graded").literal()
    done = python(DRAW, "--replay", refused, refused)
    assert done.returncode == 1
    assert f'FAILED 2: --replay "{refused}"' in done.stdout
    assert "0 passed and 2 failed" in done.stdout


def test_a_seed_gives_the_same_recipes_and_they_can_be_read_back():
    recipes = draw_recipes(4, SEED, 2)
    again = [Recipe.from_literal(recipe.literal()) for recipe in draw_recipes(4, SEED, 2)]
    assert again == recipes != draw_recipes(4, SEED + 1, 2)


def test_a_small_component_is_judged_on_its_own_scale():
    wanted = [[np.ones(2), np.full(2, 1e-12)]] * 3
    states = [*wanted[:2], [np.ones(2), np.array([1e-12, 1.5e-12])]]
    assert largest_gap(states, wanted) == (pytest.approx(0.5), 2, 1)
    states[1] = [np.array([1, np.nan]), wanted[0][1]]
    assert largest_gap(states, wanted) == (np.inf, 1, 0)
