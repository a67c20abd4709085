"""The simplest way to choose steps, which is also what every other way must provide."""

from typing import Any

import numpy as np

from fracfem.schemes.grids import Grid
from fracfem.stepping.histories import Histories
from fracfem.stepping.posing.equation import Equation
from fracfem.stepping.settings import Settings
from fracfem.stepping.stepper import Stepper

# What a control keeps in a checkpoint's header, as JSON.
type Saved = dict[str, Any]


class Control:
    """Takes the times of a fixed grid as they come. A subclass proposes them to the timeline."""

    # The steps that were tried and not kept.
    rejected = 0
    # The solution-sized vectors that it holds for the sake of the past.
    count_of_vectors = 0
    # The error in time as a share of the spread of u, if the control estimates it.
    estimated_error: float | None = None

    def __init__(
        self, equation: Equation, histories: Histories, grid: Grid, settings: Settings
    ) -> None:
        self._timeline = histories.rule.timeline

    def prepare(self, stepper: Stepper, changed: bool) -> bool:
        """Close the last step. Return whether the user has altered the problem since."""
        return stepper.prepare(changed)

    def advance(self, stepper: Stepper, changed: bool) -> None:
        """Solve the next step. `changed` says that the user has altered the problem."""
        stepper.attempt()

    def finish(self) -> None:
        """Warn of what the whole run has shown, after its last step."""

    def recover(self) -> None:
        """Drop whatever an interrupted step may have left half made."""

    @property
    def identity(self) -> float:
        """A number by which a checkpoint tells these steps from others with the same end."""
        return self._timeline.times.mean()

    def state(self, index: int) -> Saved | None:
        """Return what a checkpoint must keep after this step, beside the `vectors`."""
        return None

    def vectors(self) -> list[np.ndarray]:
        """Return the arrays that a checkpoint must keep, and fills again on resuming."""
        return []

    def restore(self, state: Saved) -> None:
        """Take back a `state`, before the vectors are read."""

    def resume(self, state: Saved) -> None:
        """Make ready to go on, once the vectors have been read."""
