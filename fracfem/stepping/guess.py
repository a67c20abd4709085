"""A first guess at a step's increment, extrapolated in tᵅ, in which solutions are smoothest."""

import math

import numpy as np
from scipy.linalg.lapack import dposv

from fracfem.schemes.grids import Timeline
from fracfem.stepping.posing.equation import Equation

# The highest degree of the extrapolation, and the number of increments that are kept.
DEGREE, KEPT = 5, 7
# A guess that misses by few tolerances does so by the errors of earlier solves. The next is a fit
# of this degree to all that is kept, which magnifies them less.
FITTED_DEGREE = 4
# Extrapolation magnifies the errors of earlier solves. Its degree falls to keep that factor within
# this range, and near what the last guess missed by.
MAGNIFICATIONS = (30, 150)
# The most steps for which the terms are not predicted, after predictions that cost a correction.
LONGEST_PAUSE = 16


class Extrapolation:
    """Extrapolates the increment, and the terms of the residual that have to be assembled.

    The judge needs those terms at every solution, so the next step can start without assembling.
    """

    def __init__(self, equation: Equation, timeline: Timeline) -> None:
        self._newton = equation.newton
        self._assembled = equation.system.assembled
        self._timeline = timeline
        self._count = 0
        powers = [field.reading.leading_power(timeline.end) for field in equation.derivatives]
        self._power = min(1.0, *powers)
        self._increments = np.zeros((KEPT, len(equation.u)))
        self._terms = np.zeros((KEPT, len(self._assembled)))
        self._last_terms = np.zeros(len(self._assembled))
        # Whether the last guess predicted the terms, the steps until one may, and the next pause.
        self._predicted, self._wait, self._pause = False, 0, 1

    def push(self, increment: np.ndarray) -> None:
        """Take in a step that has been accepted."""
        if not self._newton.wants_guess and self._timeline.fixed:
            self._count = 0
            return
        self._increments[self._count % KEPT] = increment
        if len(self._assembled):
            np.subtract(self._assembled, self._last_terms, out=self._terms[self._count % KEPT])
            self._last_terms[:] = self._assembled
        self._count += 1

    def guess(
        self, step: int, tolerance: float, forecasts: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray | None]:
        """Return the increment, and the assembled terms if they can be foreseen.

        A control may give its own `forecasts`: weights by degree, and by the age of an increment.
        """
        chord = self._newton.chord
        if forecasts is None:
            weights = self._weights(step, chord.first_correction / tolerance)
        else:
            weights = self._by_row(forecasts[min(len(forecasts) - 1, self._count), 1:].tolist())
        if self._predicts():
            return weights.dot(self._increments), self._last_terms + weights.dot(self._terms)
        return weights.dot(self._increments), None

    def _predicts(self) -> bool:
        """Tell whether to predict the terms, which pays only if one correction is still enough."""
        smooth = self._newton.chord.corrections <= 1
        if self._predicted and smooth:
            self._pause = max(self._pause // 2, 1)
        elif self._predicted:
            self._wait, self._pause = self._pause, min(2 * self._pause, LONGEST_PAUSE)
        self._wait -= 1
        ready = len(self._assembled) > 0 and self._count > DEGREE
        self._predicted = ready and smooth and self._wait < 0
        return self._predicted

    def _weights(self, step: int, miss: float) -> np.ndarray:
        """Weigh the last increments. `miss` is the error of the last guess, in tolerances."""
        most = min(max(miss, MAGNIFICATIONS[0]), MAGNIFICATIONS[1])
        times = self._timeline.times[step - min(self._count, KEPT) - 1 : step + 1].tolist()
        if len(times) < 3:
            return np.zeros(KEPT)
        target, *places = (time**self._power for time in reversed(times))
        rules = []
        if miss <= MAGNIFICATIONS[0] and self._count >= 2 * KEPT:
            rules.append((_fitted, KEPT))
        highest = min(self._count, DEGREE, int(math.log2(most + 1)) - 1)  # as on equal steps
        for rule, back in [*rules, *((_lagrange, degree) for degree in range(highest, 0, -1))]:
            shares = rule(places[: back + 1], target)
            if shares and sum(map(abs, shares)) <= most:
                return self._by_row([-sum(shares[age:]) for age in range(1, back + 1)])
        return np.zeros(KEPT)

    def _by_row(self, by_age: list[float]) -> np.ndarray:
        """Put the weights of the latest increment, the one before it and so on in their rows."""
        weights = np.zeros(KEPT)
        for age, weight in enumerate(by_age[:KEPT], 1):
            weights[(self._count - age) % KEPT] = weight
        return weights


def _fitted(places: list[float], target: float) -> list[float]:
    """Return the weights that give a least-squares polynomial at the target, or none."""
    middle, half = (places[0] + places[-1]) / 2, (places[0] - places[-1]) / 2
    if not half:
        return []
    powers = np.array([(place - middle) / half for place in (target, *places)])[:, None]
    powers = powers ** np.arange(FITTED_DEGREE + 1)
    _, factors, failed = dposv(powers[1:].T.dot(powers[1:]), powers[0])
    return [] if failed else powers[1:].dot(factors).tolist()


def _lagrange(places: list[float], target: float) -> list[float]:
    """Return the weights that interpolate from the places to the target, or none if two meet."""
    if len(set(places)) < len(places):
        return []
    weights = []
    for place in places:
        weight = 1.0
        for other in places:
            if other != place:
                weight *= (target - other) / (place - other)
        weights.append(weight)
    return weights
