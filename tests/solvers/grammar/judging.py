"""Running a recipe in several ways, and saying where the answers part."""

import warnings
from contextlib import nullcontext
from dataclasses import replace
from itertools import islice

import numpy as np

import fracfem
from fracfem.stepping.control.automatic.course import course_of

from .as_large import as_large
from .patience import TooSlow, patience
from .posing import Posed

# The errors of two runs' solves add up over two dozen steps, and undamped schemes magnify them.
ALLOWED_TOLERANCES = 200
MOST_STEPS = {"adaptive": 40, "automatic": 80}


def findings(recipe, *, plain=True, seconds=0):
    """What is wrong, as a list of sentences, and the largest gap in tolerances. Collective.

    A run fails if its steps take more than `seconds`, unless that is 0.
    """
    found, worst = [], 0.0
    try:
        times, states = trajectory(recipe, seconds)
    except (Exception, TooSlow) as error:
        return [f"the fast path failed: {_told(error)}"], worst

    # Rounding may sway the choice of steps, so the other runs take the same ones. They
    # keep the unit of time too, since such a step may end exactly on a switch.
    grid = times if recipe.grid in MOST_STEPS else None
    unit = replace(
        recipe, length=0, time=recipe.time if grid else 0, sizes=(0, 0), equations=(0, 0)
    )
    others = {"the plain path": (recipe, {"plain": True})} if plain else {}
    if recipe.blocked:
        others["the run in one space"] = (replace(recipe, blocked=False), {})
    if unit != recipe:
        others["the run in unit scales"] = (unit, {})
    for name, (other, options) in others.items():
        try:
            _, wanted = trajectory(other, seconds, grid, **options)
        except (Exception, TooSlow) as error:
            found.append(f"{name} failed: {_told(error)}")
            continue
        gap, step, component = largest_gap(states, wanted)
        if gap <= ALLOWED_TOLERANCES * recipe.tolerance:
            worst = max(worst, gap / recipe.tolerance)
        else:
            found.append(f"{name} differs by {gap:.1e} at step {step}, in component {component}")
    return found, worst


def trajectory(recipe, seconds, grid=None, **options):
    """The steps taken, as a grid, and the states from 0 on."""
    posed = Posed(recipe)
    times, states = [], [posed.state()]
    options |= posed.options()
    with warnings.catch_warnings(), as_large(recipe.large) if recipe.large else nullcontext():
        warnings.simplefilter("ignore", fracfem.FracfemWarning)
        run = fracfem.march(posed.problem, grid or posed.grid(), posed.scheme(), **options)
        with run, patience(seconds) as check:
            for step in islice(run, MOST_STEPS.get(recipe.grid)):
                times.append(step.t)
                states.append(posed.state())
                posed.interfere(step.index)
                check()
    return course_of(run) if recipe.grid == "automatic" and not grid else times, states


def largest_gap(states, wanted):
    """The gap, its step and its component. Each component counts against its size so far."""
    worst, sizes = (0.0, 0, 0), np.zeros(len(wanted[0]))
    for step, pair in enumerate(zip(states, wanted, strict=True)):
        for component, (values, right) in enumerate(zip(*pair, strict=True)):
            sizes[component] = max(sizes[component], np.abs(right).max())
            gap = np.abs(values - right).max()
            if not np.isfinite(gap) or (gap and not sizes[component]):
                return np.inf, step, component
            if gap:
                worst = max(worst, (gap / sizes[component], step, component))
    return worst


def _told(error):
    return f"{type(error).__name__}: {' '.join(str(error).split())[:200]}"
