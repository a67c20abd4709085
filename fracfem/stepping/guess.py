"""A first guess at a step's increment, extrapolated in tᵅ, in which solutions are smoothest."""

import math

import numpy as np

DEGREE = 5
# Extrapolation magnifies the errors of earlier solves. Its degree falls to keep that factor within
# this range, and near what the last guess missed by.
MAGNIFICATIONS = (30, 150)


class Extrapolation:
    def __init__(self, length: int, power: float, *, predicts: bool) -> None:
        """If it `predicts`, it extrapolates the assembled terms of the residual too.

        The judge needs them at every solution, so the next step can start without assembling.
        """
        self._increments, self._power = np.zeros((DEGREE, length)), power
        self._terms = np.zeros((DEGREE, length)) if predicts else None
        self._last_terms = np.zeros(length if predicts else 0)
        self._count = 0

    def clear(self) -> None:
        self._count = 0

    def push(self, increment: np.ndarray, terms: np.ndarray) -> None:
        self._increments[self._count % DEGREE] = increment
        if self._terms is not None:
            np.subtract(terms, self._last_terms, out=self._terms[self._count % DEGREE])
            self._last_terms[:] = terms
        self._count += 1

    def guess(
        self, times: np.ndarray, step: int, miss: float, *, predict: bool
    ) -> tuple[np.ndarray, np.ndarray | None]:
        """`miss` is the error of the last guess, in units of the solver's tolerance."""
        most = min(max(miss, MAGNIFICATIONS[0]), MAGNIFICATIONS[1])
        weights = np.zeros(DEGREE)
        highest = min(self._count, DEGREE, int(math.log2(most + 1)) - 1)  # as on equal steps
        for degree in range(highest, 0, -1):
            target, *places = (times[step - degree - 1 : step + 1][::-1] ** self._power).tolist()
            if len(set(places)) < len(places):
                continue
            lagrange = [
                math.prod((target - other) / (place - other) for other in places if other != place)
                for place in places
            ]
            if sum(map(abs, lagrange)) <= most:
                for age in range(1, degree + 1):
                    weights[(self._count - age) % DEGREE] = -sum(lagrange[age:])
                break
        if predict and self._terms is not None and self._count > DEGREE:
            return weights @ self._increments, self._last_terms + weights @ self._terms
        return weights @ self._increments, None
