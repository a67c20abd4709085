"""Time grids."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fracfem.errors import InputError
from fracfem.schemes.checks import require_count, require_positive

# Weights grow like 1/step, and must leave room below the largest float.
SHORTEST_STEP = 1e-290
# A bound that a grid may meet exactly is raised by this factor, lest the rounding of the times,
# and so their unit, decide on which side it falls.
TIE_MARGIN = 1 + 1e-9
# What is assumed of steps that are not yet known: see `Timeline.span`.
OPEN_SPAN = 1e8


@dataclass(frozen=True)
class Uniform:
    """Equal steps from 0 to `end`."""

    end: float
    steps: int

    def __post_init__(self) -> None:
        require_positive("end", self.end)
        require_count("steps", self.steps)

    @property
    def times(self) -> np.ndarray:
        return self.end * (np.arange(self.steps + 1) / self.steps)


@dataclass(frozen=True)
class Graded:
    """The times t_j = end·(j/steps)^exponent, which crowd at the singular start."""

    end: float
    steps: int
    exponent: float

    def __post_init__(self) -> None:
        require_positive("end", self.end)
        require_count("steps", self.steps)
        require_positive("exponent", self.exponent)
        room = math.log(self.end) - math.log(SHORTEST_STEP)
        if self.steps > 1 and self.exponent * math.log(self.steps) > room:
            raise InputError(
                f"A grading of {self.exponent:g} over {self.steps} steps makes the first step "
                f"underflow. Use a grading of at most {math.floor(room / math.log(self.steps))}."
            )

    @property
    def times(self) -> np.ndarray:
        return self.end * (np.arange(self.steps + 1) / self.steps) ** self.exponent


@dataclass(frozen=True)
class Open:
    """A grid from 0 to `end` whose times are chosen during the run, by a control of its own."""

    end: float


@dataclass(frozen=True)
class Adaptive(Open):
    """Steps chosen to keep the root-mean-square time error below `tolerance` at all times."""

    tolerance: float

    def __post_init__(self) -> None:
        require_positive("end", self.end)
        require_positive("tolerance", self.tolerance)


type Grid = Uniform | Graded | Open | Sequence[float] | np.ndarray


class Timeline:
    """The times of a run: all of them for a fixed grid, those tried so far for an adaptive one."""

    def __init__(self, grid: Grid) -> None:
        self.fixed = not isinstance(grid, Open)
        self.times = np.zeros(256) if isinstance(grid, Open) else _times_of(grid)
        self.end = float(grid.end if isinstance(grid, Open) else self.times[-1])
        self.steps = len(self.times) - 1 if self.fixed else 0
        even = np.linspace(0, self.end, len(self.times))
        self.uniform = self.fixed and bool(np.abs(self.times - even).max() < 1e-9 * even[1])

    @property
    def span(self) -> float:
        """The largest ratio of a time to the step that ends there."""
        return float((self.times[1:] / np.diff(self.times)).max()) if self.fixed else OPEN_SPAN

    def propose(self, index: int, t: float) -> None:
        if index == len(self.times):
            self.times = np.concatenate([self.times, np.zeros_like(self.times)])
        self.times[index] = t

    def size(self, index: int) -> float:
        """Equal steps get one size to the last bit, so that their matrices are equal too."""
        if self.uniform:
            return self.end / self.steps
        return float(self.times[index] - self.times[index - 1])

    def sizes(self, indices: np.ndarray) -> np.ndarray:
        if self.uniform:
            return np.full(indices.shape, self.end / self.steps)
        return self.times[indices] - self.times[indices - 1]


def _times_of(grid: Grid) -> np.ndarray:
    try:
        times = np.array(grid.times if isinstance(grid, Uniform | Graded) else grid, dtype=float)
    except (TypeError, ValueError):
        times = np.zeros(0)
    if times.ndim != 1 or not times.any():
        raise InputError(
            "The time grid must be Uniform, Graded, Adaptive or a list of increasing times, "
            f"but is {grid!r}."
        )
    if times[0] != 0:
        times = np.concatenate([[0.0], times])
    wrong = ~(np.isfinite(times[1:]) & (np.diff(times) >= SHORTEST_STEP))
    if wrong.any():
        before, after = times[wrong.argmax() :][:2]
        raise InputError(
            f"The times must be finite and increase from 0 by at least {SHORTEST_STEP:g} a step, "
            f"but {before:g} is followed by {after:g}."
        )
    return times
