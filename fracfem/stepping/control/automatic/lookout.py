"""What the data ahead ask of the steps: where to stop, how to start again, and how far to go."""

import math

import numpy as np

from fracfem.schemes.checks import TINY
from fracfem.schemes.grids import Automatic
from fracfem.stepping.control.automatic import promise, sizing, stability
from fracfem.stepping.control.automatic.fading import Fading, Moment
from fracfem.stepping.control.automatic.pace import Pace
from fracfem.stepping.control.automatic.stops import SLIGHT, Break, Stops
from fracfem.stepping.control.automatic.survey import SAMPLES, Survey
from fracfem.stepping.posing.equation import Equation

# A step may miss this share of the accuracy of smooth data, and never more than the second share.
UNSEEN, MOST_UNSEEN = 0.3, 0.05
# Data that only `update` knows cannot be surveyed, so then a run takes at least so many steps.
LEAST_UPDATES = 64
# The estimate cannot see the error of the first step after a jump. So that step is only this share
# of one whose error would do no harm.
FIRST_SHARE = 1 / 64


class Lookout:
    """Surveys the data as the constants in them stand when it is made. Collective."""

    def __init__(
        self, equation: Equation, grid: Automatic, fading: Fading, foldings: float
    ) -> None:
        self._equation, self._grid, self._fading = equation, grid, fading
        self._survey = Survey(equation, grid.end, SLIGHT * grid.accuracy, foldings)
        self.stops = Stops(grid, self._survey, equation.clock)
        self._longest = grid.end / (LEAST_UPDATES if equation.clock.has_update else 2)

    def restart(self, pace: Pace, step: int, found: Break, tolerance: float) -> None:
        """Start afresh from a break, with steps so short that their errors cannot matter."""
        time, end, until = found.time, self._grid.end, self.steady_until(found.time)
        until = min(until, time + pace.fading_time)
        span, tolerance = min(self.stops.next_aim(time), until) - time, tolerance / pace.margin
        # Euler's method, on what is smooth, has an error of the step's square.
        size = min(span, 4 * pace.size if step > 1 else span) * math.sqrt(tolerance) / 2
        if found.jump:
            size = min(size, FIRST_SHARE * self._fading.first_size(span, tolerance / found.jump))
        size = max(min(size, end / (2 * SAMPLES)), sizing.shortest(time, end))
        pace.limit = stability.first_limit(self._equation, self._fading.order, time + size)
        pace.restart(step, time, max(sizing.rounded(size, end), 2 * (found.clear - time)), until)

    def steady_until(self, time: float) -> float:
        """Return until when the data stay much as they are just after this time."""
        until = self._survey.steady_until(time, self.stops.contrast)
        if self._equation.clock.has_update:
            until = min(until, time + self._longest)
        return until if until > time else self._grid.end

    def clear_end(self, plan: Pace, step: int, times: np.ndarray) -> float:
        """Return the end of the next try, which is cut short of whatever it would not see."""
        start = float(times[step - 1])
        stop, shortest = self.stops.next_stop(start), sizing.shortest(start, self._grid.end)
        end = sizing.step_end(start, max(min(plan.size, self._longest), shortest), stop)
        if step == plan.first_step or self._survey.is_still(start, end):
            return end
        known = times[max(step - plan.degree, plan.first_step) : step]
        allowed = min(UNSEEN * self._grid.accuracy / max(plan.weight, TINY), MOST_UNSEEN)
        while end - start > 2 * shortest:
            seen = np.append(known, self._equation.clock.stand_ins.get(end, end))
            smooth, ragged = self._survey.unseen(seen, self.stops.contrast)
            if smooth <= allowed and ragged <= MOST_UNSEEN:
                break
            end = sizing.step_end(start, (end - start) / 2, stop)
        return end

    def peak_ahead(self, pace: Pace) -> promise.Peak | None:
        from_rest = not all(extent.spread for extent in pace.extents)
        return promise.peak_ahead(self._survey, from_rest=from_rest)

    def moment(self, pace: Pace, start: float, end: float) -> Moment:
        aim = min(self.stops.next_aim(start), pace.steady_until)
        return Moment(end, end - start, end - pace.origin, aim - pace.origin)
