"""Standard errors, intervals and correlations, from the slopes at an optimum."""

import math

import numpy as np
from scipy.special import stdtrit

from fracfem.jobs.fitting.runs.residuals import exact, ssr
from fracfem.jobs.fitting.runs.trials import Trial
from fracfem.jobs.fitting.searching.descent import Optimum
from fracfem.jobs.results.records import Summary

CONFIDENCE = 0.95


def scatter(optimum: Optimum) -> float:
    """Return the standard deviation of one residual, as the data show it."""
    return math.sqrt(ssr(optimum.trial) / _freedom(optimum))


def standard_errors(optimum: Optimum) -> np.ndarray:
    """Return the roots of the diagonal of ssr/(n − p) · (JᵀJ)⁻¹, with NaN for the undetermined."""
    errors = scatter(optimum) * np.linalg.norm(optimum.jacobian.inverse, axis=1)
    return np.where(optimum.jacobian.undetermined, np.nan, errors)


def parameters(optimum: Optimum) -> Summary:
    """Return the entry of each parameter in fit.json. Intervals are by Student's t."""
    reach, entries = float(stdtrit(_freedom(optimum), (1 + CONFIDENCE) / 2)), {}
    for unknown, error in zip(optimum.unknowns, standard_errors(optimum).tolist(), strict=True):
        value, known = optimum.trial.values[unknown.name], not math.isnan(error)
        entries[unknown.name] = {
            "value": value,
            "stderr": error if known else None,
            "interval": [value - reach * error, value + reach * error] if known else None,
            "at_bound": unknown.name in optimum.at_bound,
        }
    return entries


def correlation(optimum: Optimum) -> Summary:
    """Return the correlations by name and name, with NaN where either is undetermined."""
    matrix, lost = correlations(optimum.jacobian.inverse), optimum.jacobian.undetermined
    matrix[lost, :] = matrix[:, lost] = np.nan
    names = [unknown.name for unknown in optimum.unknowns]
    rows = (dict(zip(names, row, strict=True)) for row in matrix.tolist())
    return dict(zip(names, rows, strict=True))


def correlations(inverse: np.ndarray) -> np.ndarray:
    """Return the correlations of the parameters, given how each follows the data."""
    lengths = np.linalg.norm(inverse, axis=1, keepdims=True)
    directions = inverse / np.where(lengths > 0, lengths, 1)
    matrix = (directions @ directions.T).clip(-1, 1)
    np.fill_diagonal(matrix, 1)
    return matrix


def aic(trial: Trial, count: int) -> float:
    """Return Akaike's criterion for a fit of so many parameters."""
    points, total = len(exact(trial)), ssr(trial)
    return points * math.log(total / points) + 2 * count if total else -math.inf


def _freedom(optimum: Optimum) -> int:
    return len(exact(optimum.trial)) - len(optimum.unknowns)
