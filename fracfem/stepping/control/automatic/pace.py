"""All that automatic steps carry from one step to the next, but for vectors."""

import math
from dataclasses import asdict, dataclass
from typing import Self

from fracfem.schemes.polynomial.pieces import WIDTH
from fracfem.stepping.control.automatic.spreads import Extent
from fracfem.stepping.control.fixed import Saved


@dataclass(kw_only=True)
class Pace:
    """The state of the control. Its lists go by subfield, and are replaced but never changed."""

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
    # The factor by which errors may yet be magnified, and the powers of e by which the first step
    # has found that they may grow over the run.
    growth: float = 1.0
    foldings: float = 0.0
    # Errors fade only for so long after a break, and then their growth takes over.
    fading_time: float = math.inf
    # The steps in a row that could have been longer.
    patience: int = 0
    # The longest step for the degrees that are not always stable, the steps in a row in which the
    # error has swung, and the least of those swings.
    limit: float = math.inf
    swings: int = 0
    least_swing: float = 0.0
    # Whether a time that is asked for has been reached.
    asked: bool = False
    # The extents over the run, and those that no step's error can have caused.
    extents: list[Extent]
    trusted: list[Extent]
    # The rounding that has been seen in the steps, and the largest error at the times asked for.
    noise: list[float]
    worst: list[float]
    estimate: float = 0.0
    # The spreads that the data to come are sure to bring about.
    promised: list[float]
    # The steps in a row before which the user has changed the problem.
    changes: int = 0

    @classmethod
    def starting(cls, extents: list[Extent]) -> Self:
        zeros = [0.0] * len(extents)
        return cls(extents=extents, trusted=extents, noise=zeros, worst=zeros, promised=zeros)

    @classmethod
    def restored(cls, saved: Saved) -> Self:
        extents = {key: [Extent(*ends) for ends in saved[key]] for key in ("extents", "trusted")}
        values: Saved = saved | extents
        return cls(**values)

    def copy(self) -> Self:
        # Each step makes two, and this takes a tenth of the time of `dataclasses.replace`.
        twin = object.__new__(type(self))
        twin.__dict__.update(self.__dict__)
        return twin

    def saved(self) -> Saved:
        return asdict(self)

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
