"""The reasons to trust a fit less than its error bars suggest, in plain words."""

import math
from collections.abc import Iterable, Iterator, Sequence
from itertools import combinations

import numpy as np

from fracfem.jobs.fitting.estimates import correlations, scatter, standard_errors
from fracfem.jobs.fitting.patterns import patterns_in
from fracfem.jobs.fitting.runs.residuals import by_curve, ssr, ssr_of_constants
from fracfem.jobs.fitting.runs.trials import Trial, Values
from fracfem.jobs.fitting.searching.descent import Optimum
from fracfem.jobs.fitting.searching.search import FAR
from fracfem.jobs.fitting.searching.unknowns import Unknown

TWINS = 0.99  # a correlation beyond which two parameters are hardly told apart
VAGUE_ORDER = 0.25  # a standard error
SAME_END = 1e-3  # in the coordinates: starts that end so close agree, however small the errors


def doubts_of(optimum: Optimum) -> Iterator[str]:
    """Yield a warning for each thing that is wrong with an optimum."""
    trial = optimum.trial
    if lost := misses_the_data(trial):
        curve, reading, _ = max(
            zip(trial.curves, trial.readings, by_curve(trial), strict=True),
            key=lambda part: np.sum(part[2] ** 2),
        )
        yield (
            f"The model meets the data no better than a constant would. The data of `{curve.key}` "
            f"span {_span(curve.values)}, and the model {_span(reading.values)}. Check the "
            "`columns`, their units and the `model`, then try other starts, or fit.starts = 8."
        )
    if optimum.distance >= FAR and not optimum.exhausted:
        cause = f"runs beyond it fail. {optimum.failure}"
        yield (
            f"The search was held up {optimum.distance:.2g} standard errors short of a minimum, so "
            "the error bars mean little: "
            + (cause if optimum.failure else "the model is too rough. Refine its mesh and steps.")
        )
    yield from _undetermined(optimum, lost=lost)
    yield from _vague(optimum)
    for unknown in optimum.unknowns:
        if unknown.name in optimum.at_bound:
            bound = _nearest_bound(unknown, optimum)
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
    if not lost:
        yield from patterns_in(optimum)


def misses_the_data(trial: Trial) -> bool:
    """Whether a constant for each curve would do better."""
    return ssr(trial) > ssr_of_constants(trial) > 0


def about_classical(best: Optimum, classical: Optimum) -> Iterator[str]:
    """Warn if the classical model may have lost only because it was held back."""
    if ssr(classical.trial) <= ssr(best.trial):
        return
    unfair = "so the comparison may flatter the fractional order"
    for unknown in classical.unknowns:
        bound = _nearest_bound(unknown, classical)
        if bound and unknown.name in classical.at_bound - best.at_bound:
            yield (
                f"In the classical fit {unknown.name} is held at {bound:g} by `fit.vary`, "
                f"{unfair}. Widen its range: the unit of a rate holds the order."
            )
    if classical.exhausted or classical.distance >= FAR:
        yield f"The classical fit did not reach a minimum, {unfair}. Try fit.starts = 4."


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


def listed(names: Iterable[str]) -> str:
    """Join names as a sentence does."""
    *others, last = names
    return f"{', '.join(others)} and {last}" if others else last


def _span(values: np.ndarray) -> str:
    return f"{values.min():.3g} to {values.max():.3g}"


def _nearest_bound(unknown: Unknown, optimum: Optimum) -> float:
    value = optimum.trial.values[unknown.name]
    return min(unknown.low, unknown.high, key=lambda bound: abs(bound - value))


def _undetermined(optimum: Optimum, *, lost: bool) -> Iterator[str]:
    names, jacobian = np.array([unknown.name for unknown in optimum.unknowns]), optimum.jacobian
    cure = "" if lost else " See that the case uses it, or take it out of `fit.vary`."
    for name in names[jacobian.dead]:
        yield (
            f"The data cannot determine {name}: it has no effect on the model there. It has no "
            f"standard error, and its value means nothing.{cure}"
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
