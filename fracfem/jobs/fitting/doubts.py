"""The reasons to trust a fit less than its error bars suggest, in plain words."""

import math
from collections.abc import Iterable, Iterator, Sequence
from itertools import combinations

import numpy as np
from scipy.spatial import KDTree

from fracfem.cases.case import Curve
from fracfem.jobs.fitting.estimates import correlations, scatter, standard_errors
from fracfem.jobs.fitting.runs.residuals import by_curve, ssr, ssr_of_constants
from fracfem.jobs.fitting.runs.trials import Trial, Values
from fracfem.jobs.fitting.searching.descent import Optimum
from fracfem.jobs.fitting.searching.search import FAR

TWINS = 0.99  # a correlation beyond which two parameters are hardly told apart
VAGUE_ORDER = 0.25  # a standard error
# Neighbouring residuals run in streaks if their correlation is above this, and is so many times
# what chance gives. Independent ones pass both in under 1% of fits.
STREAKY, BEYOND_CHANCE = 0.25, 2.5
SAME_END = 1e-3  # in the coordinates: starts that end so close agree, however small the errors


def doubts_of(optimum: Optimum) -> Iterator[str]:
    """Yield a warning for each thing that is wrong with an optimum."""
    trial = optimum.trial
    if ssr(trial) > ssr_of_constants(trial) > 0:
        yield (
            "The model meets the data no better than a constant would. Check the units and the "
            "`model`, then try other starting values, or fit.starts = 8."
        )
    if optimum.distance >= FAR and not optimum.exhausted:
        cause = f"runs beyond it fail. {optimum.failure}"
        yield (
            f"The search was held up {optimum.distance:.2g} standard errors short of a minimum, so "
            "the error bars mean little: "
            + (cause if optimum.failure else "the model is too rough. Refine its mesh and steps.")
        )
    yield from _undetermined(optimum)
    yield from _vague(optimum)
    for unknown in optimum.unknowns:
        if unknown.name in optimum.at_bound:
            bound = min(
                unknown.low, unknown.high, key=lambda b: abs(b - trial.values[unknown.name])
            )
            cure = "" if unknown.kind == "order" else " If it may go beyond, say so in `fit.vary`."
            yield (
                f"{unknown.name} sits on its bound, {bound:g}, and the data would take it further. "
                f"The error bars assume that it is free.{cure}"
            )
    for curve, reading in zip(trial.curves, trial.readings, strict=True):
        if curve.logarithmic and (count := np.sum(reading.values <= 0)):
            yield (
                f"The model of `{curve.key}` is not positive at {count} of its points, whose "
                "logarithmic residuals are then arbitrary. Leave them out, or use 'linear'."
            )
    if likeness := streakiness(trial):
        yield (
            f"The residuals run in streaks: neighbours have a correlation of {likeness:.2f}. The "
            "error bars assume none, and are too small, perhaps by a factor of "
            f"{math.sqrt((1 + likeness) / (1 - likeness)):.1f}. The model may miss something."
        )


def about_starts(best: Optimum, ends: Sequence[tuple[Values, float]], starts: int) -> Iterator[str]:
    """Warn if some starts ended more than a standard error from the best, or could not be run."""
    values, margins = best.trial.values, {}
    for unknown, error in zip(best.unknowns, standard_errors(best), strict=True):
        margins[unknown.name] = np.maximum(error, SAME_END * unknown.unit(values[unknown.name]))
    apart = [end for end in ends if any(abs(end[0][n] - values[n]) > margins[n] for n in margins)]
    if apart and starts > 1:
        rival, total = min(apart, key=lambda end: end[1])
        yield (
            f"The starts disagree: {len(apart)} of {starts} ended elsewhere. The best of those has "
            f"{', '.join(f'{name} = {value:.4g}' for name, value in rival.items())} and ssr "
            f"{total:.4g}, against {ssr(best.trial):.4g}. The error bars know of one minimum only."
        )
    if len(ends) < starts:
        yield f"The run fails at {starts - len(ends)} of the {starts} starts. Narrow the bounds."


def streakiness(trial: Trial) -> float:
    """Return the correlation of neighbouring residuals, or 0 if chance may well explain it."""
    pairs = zip(trial.curves, by_curve(trial), strict=True)
    found = [_likeness(curve, part) for curve, part in pairs if len(part) > 2 and part.any()]
    if len(found) > 1:
        total = sum(count for _, count in found)
        found.append((sum(likeness * count for likeness, count in found) / total, total))
    chance = BEYOND_CHANCE + math.log(max(len(found), 1)) / 3  # more tests, more flukes
    return max((c for c, count in found if c > max(STREAKY, chance / count**0.5)), default=0.0)


def listed(names: Iterable[str]) -> str:
    """Join names as a sentence does."""
    *others, last = names
    return f"{', '.join(others)} and {last}" if others else last


def _likeness(curve: Curve, residuals: np.ndarray) -> tuple[float, int]:
    """Return the correlation of a curve's residuals with their neighbours', and of how many."""
    places = curve.clock[:, None] if curve.points is None else curve.points
    if places.shape[1] == 1:
        order = places[:, 0].argsort(kind="stable")
        pairs = np.column_stack([order[:-1], order[1:]])
    else:
        pairs = np.unique(np.sort(KDTree(places).query(places, 2)[1]), axis=0)
    products = residuals[pairs].prod(axis=1).sum() / (len(pairs) + 1)
    return min(float(products / np.mean(residuals**2)), 0.99), len(pairs) + 1


def _undetermined(optimum: Optimum) -> Iterator[str]:
    names, jacobian = np.array([unknown.name for unknown in optimum.unknowns]), optimum.jacobian
    for name in names[jacobian.dead]:
        yield (
            f"The data cannot determine {name}: it has no effect on the model there. It has no "
            "standard error, and its value means nothing. Take it out of `fit.vary`."
        )
    if len(tied := names[jacobian.undetermined & ~jacobian.dead]):
        whom = f"{listed(tied)} apart" if len(tied) > 1 else f"{tied[0]} from the others"
        yield (
            f"The data cannot tell {whom}: a change in one is made up for by another. So there is "
            "no standard error, and other values fit as well. Hold one fixed, or add other data."
        )


def _vague(optimum: Optimum) -> Iterator[str]:
    """Warn of what is barely determined.

    The unit of a rate holds the order, and so ties the two. Rates are judged with the orders held.
    """
    rates, slopes = [], []
    jacobian, values = optimum.jacobian, optimum.trial.values
    for index, (unknown, error) in enumerate(
        zip(optimum.unknowns, standard_errors(optimum), strict=True)
    ):
        if unknown.kind == "order" and error > VAGUE_ORDER:
            yield f"The data barely determine {unknown.name}: its standard error is {error:.2g}."
        elif unknown.kind != "order" and not math.isnan(error):
            rates.append(unknown)
            slopes.append(index)
    norms = jacobian.norms[slopes]
    inverse = np.linalg.pinv(jacobian.matrix[:, slopes] / norms) / norms[:, None]
    for unknown, error in zip(
        rates, scatter(optimum) * np.linalg.norm(inverse, axis=1), strict=True
    ):
        loose = unknown.kind == "signed" and error > abs(values[unknown.name])
        if loose and unknown.name not in optimum.at_bound:
            yield f"The data barely determine {unknown.name}: its standard error exceeds its value."
    matrix = correlations(inverse)
    for i, j in combinations(range(len(rates)), 2):
        if abs(matrix[i, j]) > TWINS:
            yield (
                f"The data can hardly tell {rates[i].name} and {rates[j].name} apart: at a given "
                f"order, their correlation is {matrix[i, j]:.4f}. Fix one, or add other data."
            )
