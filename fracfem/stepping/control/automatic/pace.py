"""All that automatic steps carry from one step to the next, but for vectors."""

import math
from dataclasses import dataclass, fields
from typing import Self

import numpy as np

from fracfem.schemes.polynomial.pieces import WIDTH
from fracfem.stepping.control.fixed import Saved


@dataclass(kw_only=True)
class Pace:
    """The state of the control. Its arrays go by subfield, and are replaced but never changed."""

    # The size and the degree for the next step.
    size: float = 0.0
    degree: int = 1
    # The time of the start or of the last break, and the number of the first step after it.
    origin: float = 0.0
    first_step: int = 0
    # Errors can be trusted to fade only until this time, when the data will have moved on.
    steady_until: float = 0.0
    # The factor by which the error so far has tightened the tolerance, and the least weight of the
    # last step's errors.
    tightening: float = 1.0
    weight: float = 0.0
    # The factor by which errors may yet be magnified.
    growth: float = 1.0
    # The longest step for the degrees that are not always stable, the steps in a row in which the
    # error has swung, and the least of those swings.
    limit: float = math.inf
    swings: int = 0
    least_swing: float = 0.0
    # Whether a time that is asked for has been reached.
    asked: bool = False
    # The extremes over the run, and those that no step's error can have caused.
    extremes: np.ndarray
    trusted: np.ndarray
    # The rounding that has been seen in the steps, and the largest error at the times asked for.
    noise: np.ndarray
    worst: np.ndarray
    estimate: float = 0.0
    # The spreads that the data to come are sure to bring about.
    promised: np.ndarray | float = 0.0
    # The steps in a row before which the user has changed the problem.
    changes: int = 0

    @classmethod
    def starting(cls, extremes: np.ndarray) -> Self:
        nothing = np.zeros(extremes.shape[1])
        return cls(extremes=extremes, trusted=extremes, noise=nothing, worst=nothing)

    @classmethod
    def restored(cls, saved: Saved) -> Self:
        arrays = {key: np.array(value) for key, value in saved.items() if isinstance(value, list)}
        values: Saved = saved | arrays
        return cls(**values)

    def copy(self) -> Self:
        # Each step makes two, and this takes a tenth of the time of `dataclasses.replace`.
        twin = object.__new__(type(self))
        twin.__dict__.update(self.__dict__)
        return twin

    def saved(self) -> Saved:
        return {
            field.name: np.asarray(getattr(self, field.name)).tolist() for field in fields(self)
        }

    @property
    def margin(self) -> float:
        """The factor by which the tolerance of a step is tightened."""
        return max(self.tightening, self.growth)

    def restart(self, step: int, time: float, size: float, steady_until: float) -> None:
        """Begin afresh from this time, with a step of this number and size."""
        self.first_step, self.origin, self.size, self.degree = step, time, size, 1
        self.weight, self.steady_until = 0.0, steady_until

    def depth(self, step: int) -> int:
        """Return over how many steps u is smooth. The first after a break may hold a jump in u."""
        return min(max(step - self.first_step, 1), WIDTH)
