"""A first guess at a step's increment, extrapolated in tᵅ, in which solutions are smoothest."""

import math

import numpy as np

DEGREE = 3
# Extrapolation magnifies the errors of earlier solves. Its degree falls to keep that below this.
MOST_MAGNIFICATION = 30


class Extrapolation:
    def __init__(self, length: int, power: float) -> None:
        self._increments, self._power = np.zeros((DEGREE, length)), power
        self._count = 0

    def clear(self) -> None:
        self._count = 0

    def push(self, increment: np.ndarray) -> None:
        self._increments[self._count % DEGREE] = increment
        self._count += 1

    def guess(self, times: np.ndarray, step: int, out: np.ndarray) -> None:
        weights = np.zeros(DEGREE)
        for degree in range(min(self._count, DEGREE), 0, -1):
            target, *places = (times[step - degree - 1 : step + 1][::-1] ** self._power).tolist()
            if len(set(places)) < len(places):
                continue
            lagrange = [
                math.prod((target - other) / (place - other) for other in places if other != place)
                for place in places
            ]
            if sum(map(abs, lagrange)) <= MOST_MAGNIFICATION:
                for age in range(1, degree + 1):
                    weights[(self._count - age) % DEGREE] = -sum(lagrange[age:])
                break
        np.dot(weights, self._increments, out=out)
