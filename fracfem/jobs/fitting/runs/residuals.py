"""How far a trial is from the data."""

import math
from collections.abc import Callable

import numpy as np

from fracfem.cases.case import Curve
from fracfem.jobs.fitting.runs.trials import Trial

# Under a logarithm, a model that is not positive counts as this share of the datum.
LEAST_SHARE = 1e-30
# Far from the best values, a model below this share of the datum may be mere error of the steps.
TRUSTED_SHARE = 0.01

type Residuals = Callable[[Trial], np.ndarray]


def of_curve(curve: Curve, model: np.ndarray) -> np.ndarray:
    """Return a curve's residuals, each divided by its sigma."""
    if curve.logarithmic:
        return np.log(np.maximum(model / curve.values, LEAST_SHARE)) / curve.sigmas
    return (model - curve.values) / curve.sigmas


def by_curve(trial: Trial) -> list[np.ndarray]:
    """Return the residuals of each curve."""
    return [of_curve(c, r.values) for c, r in zip(trial.curves, trial.readings, strict=True)]


def exact(trial: Trial) -> np.ndarray:
    """Return the residuals of all curves."""
    return np.concatenate(by_curve(trial))


def softened(trial: Trial) -> np.ndarray:
    """Return the residuals, with each logarithm continued smoothly through a model of 0."""
    parts = by_curve(trial)
    for curve, reading, part in zip(trial.curves, trial.readings, parts, strict=True):
        if curve.logarithmic:
            shares = reading.values / curve.values / TRUSTED_SHARE
            low = shares < 1
            part[low] = (math.log(TRUSTED_SHARE) - np.log(2 - shares[low])) / curve.sigmas[low]
    return np.concatenate(parts)


def ssr(trial: Trial, residuals: Residuals = exact) -> float:
    """Return the sum of the squared residuals."""
    with np.errstate(over="ignore"):
        return float(np.sum(residuals(trial) ** 2))


def ssr_of_constants(trial: Trial) -> float:
    """Return the sum of squares that the best constant for each curve would leave."""
    total = 0.0
    for curve in trial.curves:
        data = np.log(curve.values) if curve.logarithmic else curve.values
        weights = curve.sigmas.min() / curve.sigmas
        total += np.sum(((data - np.average(data, weights=weights**2)) / curve.sigmas) ** 2)
    return float(total)


def signal(trial: Trial, residuals: Residuals) -> float:
    """Return the norm of a change in the residuals that is as large as the curves' features."""
    return math.sqrt(max(ssr_of_constants(trial), ssr(trial, residuals))) or 1.0
