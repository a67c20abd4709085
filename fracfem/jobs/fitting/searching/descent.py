"""Going downhill from one trial, by SciPy's least squares, until the error bars say enough."""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
from numpy.linalg import norm
from scipy.optimize import least_squares, lsq_linear

from fracfem.jobs.fitting.runs.residuals import Residuals, exact, signal
from fracfem.jobs.fitting.runs.trials import Model, Trial, Values
from fracfem.jobs.fitting.searching.sensitivities import SILENT, Differences, Jacobian
from fracfem.jobs.fitting.searching.unknowns import Unknown

# A step to the minimum of so few standard errors is the last. So is one of that many, if it is
# too slight in the coordinates to change the slopes.
SETTLED, NEARLY_SETTLED, SLIGHT = 0.03, 0.2, 0.01
# A trial keeps the steps of an earlier one while the curves are within this share of the signal of
# it, and the coordinates within that.
NEAR_SIGNAL, NEAR = 0.03, 0.2
SHORTEST = 1e-3  # a step in the coordinates
# SciPy stays strictly inside its bounds. Its own lie this far outside ours, which it so reaches.
MARGIN = 1e-3
MOST_TRIALS = 100
LAST_SHARE = 1e-3  # of itself, for a parameter that keeps its sign and would go to 0


@dataclass(frozen=True, eq=False)
class Optimum:
    """Where a descent has ended. `aim` is the minimum, within the bounds, of the linear model."""

    trial: Trial
    unknowns: Sequence[Unknown]
    jacobian: Jacobian
    aim: Values
    distance: float  # to that, in standard errors
    at_bound: frozenset[str]
    exhausted: bool = False  # whether it was still falling when its trials ran out
    failure: str = ""  # of the last run that failed on the way


class _Ended(Exception):
    """Leaves SciPy's loop, whose own tests know nothing of the scatter of the data."""


class Descent:
    """One descent in some of the parameters. `accepted` is told of each trial that it moves to."""

    def __init__(
        self,
        model: Model,
        differences: Differences,
        unknowns: Sequence[Unknown],
        residuals: Residuals,
        accepted: Callable[[Trial], None],
    ) -> None:
        self._model, self._differences, self._accepted = model, differences, accepted
        self._unknowns, self._residuals = unknowns, residuals
        self._gains: list[float] = []  # of each step, in squared standard errors
        self._failure = ""

    def complete(self, start: Trial, enough: float = SETTLED) -> Optimum:
        """Go until the minimum is within `enough` standard errors, or nothing more is gained."""
        self._enough = enough
        self._last, self._origin = start, self._coordinates(start.values)
        if not self._unknowns:
            self._accepted(start)
            none = Jacobian(np.empty((len(self._residuals(start)), 0)), [], np.empty(0))
            return Optimum(start, (), none, start.values, 0.0, frozenset())
        self._here: Optimum = self._linearised(start)
        low = np.array([u.coordinate(u.low) for u in self._unknowns]) - self._origin
        high = np.array([u.coordinate(u.high) for u in self._unknowns]) - self._origin
        margin, exhausted = MARGIN * np.minimum(high - low, 1), False
        with suppress(_Ended):
            # From the origin, SciPy's first trust region has the radius 1.
            exhausted = not least_squares(
                self._evaluate,
                np.zeros_like(low),
                self._slopes,
                (low - margin, high + margin),
                ftol=None,
                xtol=1e-14,
                gtol=None,
                max_nfev=MOST_TRIALS,
            ).success
        return replace(self._here, exhausted=exhausted, failure=self._failure)

    def _evaluate(self, moved: np.ndarray) -> np.ndarray:
        """Return the residuals at a point. NaN, for a run that fails, shortens SciPy's step."""
        here = self._here.trial
        if moved.any():
            pairs = zip(self._unknowns, (self._origin + moved).tolist(), strict=True)
            values = here.values | {unknown.name: unknown.value(z) for unknown, z in pairs}
            effect, length = self._apart(values, here.values)
            if effect < SETTLED * self._scatter and length < SHORTEST:
                raise _Ended
            effect, length = self._apart(values, here.chosen_at)
            near = effect < NEAR_SIGNAL * self._signal and length < NEAR
            trial = (near and self._model.attempt(values, here)) or self._model.attempt(values)
            if trial is None:
                self._failure = self._model.failure
                return np.full(len(self._here.jacobian.matrix) + len(moved), np.nan)
            self._last = trial
        return np.append(self._residuals(self._last), np.zeros_like(moved))

    def _slopes(self, moved: np.ndarray) -> np.ndarray:
        """Return the Jacobian in the coordinates. SciPy asks for it where it has just moved to."""
        if (trial := self._last) is not self._here.trial:
            before, after = (norm(self._residuals(t)) ** 2 for t in (self._here.trial, trial))
            self._gains.append(float(before - after) / self._scatter**2)
            self._here = self._linearised(trial)
        # A parameter that runs off to infinity promises a gain at every step, and brings none.
        fading = len(self._gains) > 1 and self._gains[-1] <= self._gains[-2] < SETTLED**2
        slight = self._apart(self._here.aim, trial.values)[1] < SLIGHT
        if fading or self._here.distance < (NEARLY_SETTLED if slight else self._enough):
            raise _Ended
        units = [unknown.unit(trial.values[unknown.name]) for unknown in self._unknowns]
        return self._here.jacobian.steadied * units

    def _linearised(self, trial: Trial) -> Optimum:
        self._accepted(trial)
        jacobian = self._differences.jacobian(trial, self._unknowns, self._residuals)
        residuals, self._signal = self._residuals(trial), signal(trial, self._residuals)
        self._scatter = scatter_of(trial, residuals, len(self._unknowns))
        return aimed(trial, self._unknowns, jacobian, residuals, self._scatter)

    def _coordinates(self, values: Values) -> np.ndarray:
        return np.array([unknown.coordinate(values[unknown.name]) for unknown in self._unknowns])

    def _apart(self, values: Values, others: Values) -> tuple[float, float]:
        """Return how far two points differ in their residuals, and in their coordinates."""
        step = [values[unknown.name] - others[unknown.name] for unknown in self._unknowns]
        length = np.abs(self._coordinates(values) - self._coordinates(others)).max()
        return float(norm(self._here.jacobian.matrix @ step)), float(length)


def scatter_of(trial: Trial, residuals: np.ndarray, count: int) -> float:
    """Return the size of a residual in a fit of so many parameters, or else the solver's noise."""
    scatter = float(norm(residuals)) / math.sqrt(len(residuals) - count)
    return max(scatter, SILENT * trial.noise * signal(trial, exact))


def aimed(
    trial: Trial,
    unknowns: Sequence[Unknown],
    jacobian: Jacobian,
    residuals: np.ndarray,
    scatter: float,
) -> Optimum:
    """Find the minimum of the linear model within the bounds, in the parameters as written."""
    values, norms = np.array([trial.values[u.name] for u in unknowns]), jacobian.norms / scatter
    low, high = (np.array([[u.low, u.high] for u in unknowns]).T - values) * norms
    matrix = jacobian.steadied / jacobian.norms
    wanted = np.append(-residuals / scatter, np.zeros_like(values))
    step = lsq_linear(matrix, wanted, (low, high), "bvls")
    aim, at_bound = dict(trial.values), set()
    for unknown, change, side in zip(unknowns, step.x / norms, step.active_mask, strict=True):
        name = unknown.name
        value = unknown.clip(math.copysign(math.inf, side) if side else aim[name] + change)
        if value in (unknown.low, unknown.high):
            at_bound.add(name)
        aim[name] = float(value) if value or unknown.kind != "signed" else LAST_SHARE * aim[name]
    distance = float(norm(matrix @ step.x))
    return Optimum(trial, unknowns, jacobian, aim, distance, frozenset(at_bound))
