"""Patterns in the residuals that break what the error bars assume: independent and equal noise."""

import math
from collections.abc import Iterator

import numpy as np
from scipy.spatial import KDTree
from scipy.special import fdtrc

from fracfem.cases.case import Curve
from fracfem.jobs.fitting.runs.residuals import by_curve
from fracfem.jobs.fitting.runs.trials import Trial
from fracfem.jobs.fitting.searching.descent import Optimum

# Neighbouring residuals run in streaks if their correlation is above this, and is so many times
# what chance gives. Independent ones pass both in under 1% of fits.
STREAKY, BEYOND_CHANCE = 0.25, 2.5
# One datum, or one curve, stands out if its residuals are so many times the others', and chance
# gives that this seldom.
STRAY, UNEVEN, FLUKE = 5, 3, 1e-3
VISIBLE = 5e-3  # of a curve's range: smaller residuals may be the solver's, where data are exact


def patterns_in(optimum: Optimum) -> Iterator[str]:
    """Yield a warning for each pattern in the residuals of an optimum."""
    trial, jacobian = optimum.trial, optimum.jacobian
    # The share of each datum's noise that the fit leaves in its residual.
    left = 1 - np.einsum("ij,ji->i", jacobian.matrix, jacobian.inverse)
    freedoms = np.split(left, np.cumsum([len(curve.values) for curve in trial.curves])[:-1])
    parts = list(zip(trial.curves, by_curve(trial), freedoms, strict=True))
    strays = [text for part in parts for text in _stray(*part, tests=len(left))]
    yield from strays or _uneven(parts)
    if likeness := streakiness(trial):
        yield (
            f"The residuals run in streaks: neighbours have a correlation of {likeness:.2f}. The "
            "error bars assume none, and are too small, perhaps by a factor of "
            f"{math.sqrt((1 + likeness) / (1 - likeness)):.1f}. The model may miss something."
        )


def streakiness(trial: Trial) -> float:
    """Return the correlation of neighbouring residuals, or 0 if chance may well explain it."""
    pairs = zip(trial.curves, by_curve(trial), strict=True)
    found = [_likeness(curve, part) for curve, part in pairs if len(part) > 2 and part.any()]
    if len(found) > 1:
        total = sum(count for _, count in found)
        found.append((sum(likeness * count for likeness, count in found) / total, total))
    chance = BEYOND_CHANCE + math.log(max(len(found), 1)) / 3  # more tests, more flukes
    return max((c for c, count in found if c > max(STREAKY, chance / count**0.5)), default=0.0)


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


def _stray(curve: Curve, residuals: np.ndarray, freedoms: np.ndarray, tests: int) -> Iterator[str]:
    """Warn of the datum that is furthest off, if the rest of its curve is far nearer."""
    row = int(np.abs(residuals).argmax())
    freedom = np.delete(freedoms, row).sum()
    if freedom < 1 or abs(residuals[row]) <= VISIBLE * _range(curve):
        return
    others = np.sum(np.delete(residuals, row) ** 2) / freedom
    ratio = residuals[row] ** 2 / others if others else math.inf
    if ratio > STRAY**2 and tests * fdtrc(1, freedom, ratio) < FLUKE:
        place = f"t = {curve.clock[row]:g}"
        if curve.points is not None:
            place = f"({', '.join(f'{x:g}' for x in curve.points[row])})"
        yield (
            f"One datum of `{curve.key}` stands out, and may pull the fit: {curve.values[row]:g} "
            f"at {place} is {math.sqrt(ratio):.0f} times as far from the model as the others. "
            "Check it. If it is only less certain, give a `sigma`."
        )


def _uneven(parts: list[tuple[Curve, np.ndarray, np.ndarray]]) -> Iterator[str]:
    """Warn if one curve scatters far more than another, as when their units differ."""
    found = [(np.sum(r**2) / f.sum(), f.sum(), c) for c, r, f in parts if f.sum() >= 1 and r.any()]
    if len(found) < 2:
        return
    found.sort(key=lambda entry: entry[0])
    (least, few, quiet), (most, many, noisy) = found[0], found[-1]
    chance = len(found) * (len(found) - 1) * fdtrc(many, few, most / least)
    if most > max(UNEVEN**2 * least, (VISIBLE * _range(noisy)) ** 2) and chance < FLUKE:
        yield (
            f"The curves scatter unequally: `{noisy.key}` by {math.sqrt(most):.2g}, and "
            f"`{quiet.key}` by {math.sqrt(least):.2g}. The fit and its error bars assume that "
            "they do so equally. Multiply the `sigma` of each, by default 1, by its scatter."
        )


def _range(curve: Curve) -> float:
    """Return the range of a curve's data, in the unit of its residuals."""
    data = np.log(curve.values) if curve.logarithmic else curve.values
    return float(np.ptp(data) / np.median(curve.sigmas))
