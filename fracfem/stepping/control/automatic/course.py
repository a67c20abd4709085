"""Taking the steps of an automatic run again, at the same degrees, for a problem much like it.

Differences between such runs are smooth in the problem's parameters.
"""

import math
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Self, cast

import numpy as np

from fracfem.schemes.grids import Automatic, Open
from fracfem.schemes.polynomial.rule import PolynomialRule
from fracfem.stepping.control.automatic.stops import SLIGHT, Stops
from fracfem.stepping.control.automatic.survey import Survey
from fracfem.stepping.control.fixed import Control
from fracfem.stepping.histories import Histories
from fracfem.stepping.posing.equation import Equation
from fracfem.stepping.settings import Settings
from fracfem.stepping.stepper import Stepper

if TYPE_CHECKING:
    from fracfem.stepping.control.automatic.choosing import AutomaticControl
    from fracfem.stepping.iterator import Run

# A break that has moved by more than this share of the run is another one.
MOST_SHIFT = 0.01


@dataclass(frozen=True, eq=False)
class Course(Open):
    """The steps that were chosen for the grid `chosen_for`, each with its solver's tolerance."""

    chosen_for: Automatic
    times: np.ndarray
    degrees: np.ndarray
    depths: np.ndarray
    tolerances: np.ndarray
    # The times at which the data broke, and the contrast at which they were found to.
    breaks: np.ndarray
    contrast: float

    def ending_at(self, end: float) -> Self:
        """Return the same steps, stretched from the last break on to another end."""
        return replace(self, end=end)


def course_of(run: "Run") -> Course:
    """Return the steps of a finished automatic run."""
    return cast("AutomaticControl", run._control).course(run.index)


class CourseControl(Control):
    """Follows a `Course`. The steps between two breaks stretch as those move."""

    def __init__(
        self, equation: Equation, histories: Histories, grid: Course, settings: Settings
    ) -> None:
        super().__init__(equation, histories, grid, settings)
        assert isinstance(histories.rule, PolynomialRule)
        self._pieces, self._course = histories.rule.pieces, grid
        accuracy = grid.chosen_for.accuracy
        survey = Survey(equation, grid.end, SLIGHT * accuracy)
        stops = Stops(Automatic(grid.end, accuracy), survey, equation.clock)
        stops.weigh(grid.contrast)
        self._times = _stretched(grid, np.array([each.time for each in stops.breaks]))

    def advance(self, stepper: Stepper, changed: bool) -> None:
        step, course = stepper.index + 1, self._course
        degree, depth = int(course.degrees[step]), int(course.depths[step])
        stencil = self._pieces.propose(step, float(self._times[step]), degree, depth)
        stepper.attempt(float(course.tolerances[step]), stencil.forecasts[: min(degree + 1, depth)])


def _stretched(course: Course, breaks: np.ndarray) -> np.ndarray:
    """Return the times of a course, moved so that it meets these breaks and its end."""
    old, new = [0.0], [0.0]
    for time in course.breaks.tolist() if len(breaks) else ():
        nearest = float(breaks[np.abs(breaks - time).argmin()])
        if abs(nearest - time) < MOST_SHIFT * course.end and new[-1] < nearest < course.end:
            old.append(time)
            new.append(nearest)
    times = np.interp(course.times, [*old, course.times[-1]], [*new, course.end])
    for step in range(1, len(times)):  # the shortest steps may have been rounded away
        times[step] = max(times[step], math.nextafter(times[step - 1], math.inf))
    return times
