"""The times on which steps end, and those from which they start afresh."""

import math
from bisect import bisect_left, bisect_right
from typing import NamedTuple

import numpy as np

from fracfem.assembly.clock import Clock
from fracfem.schemes.grids import SAME_TIME, Automatic
from fracfem.stepping.control.automatic.survey import Survey

# A row of a table is stepped over if it moves the data by less than this share of the accuracy.
SLIGHT = 1 / 30


class Break(NamedTuple):
    """A jump in the data, as a share of their scale, or a bend, whose `jump` is 0.

    A step ends at `time`. The data have their new values from `clear` on.
    """

    time: float
    jump: float
    clear: float


class Stops:
    """Knows the times that are asked for, and the breaks in the data that matter."""

    def __init__(self, grid: Automatic, survey: Survey, clock: Clock) -> None:
        self._survey, self._clock, self._slight = survey, clock, SLIGHT * grid.accuracy
        self.end = float(grid.end)
        self.asked = sorted({*grid.times, self.end} - {0.0})
        self._landings = sorted({*grid.landings, self.end} - {0.0})
        self._jumps, self._bends = survey.sizes_of_jumps(survey.jumps), survey.sizes_of_bends()
        self.breaks: list[Break] = []
        self._times: list[float] = []
        self.contrast = math.nan

    def weigh(self, contrast: float) -> None:
        """Choose the breaks that matter, where the spread of u is this share of its size."""
        if contrast == self.contrast:
            return
        self.contrast, survey = contrast, self._survey
        scales = np.array([signal.scale(contrast) for signal in survey.signals])[:, None]
        jumps, bends = (
            (sizes / scales).max(axis=0, initial=survey.is_blind)
            for sizes in (self._jumps, self._bends)
        )
        found = dict.fromkeys(survey.bends[bends > self._slight].tolist(), 0.0)
        felt = jumps > self._slight
        found |= zip(survey.jumps[felt].tolist(), jumps[felt].tolist(), strict=True)
        found |= dict.fromkeys(survey.switches.tolist(), 1.0)
        self.breaks = merged_breaks(found, self._landings, self._clock)
        self._times = [each.time for each in self.breaks]

    def break_at(self, time: float) -> Break | None:
        """Return the break on which a step has just ended, if it has."""
        place = bisect_left(self._times, time)
        return self.breaks[place] if self._times[place : place + 1] == [time] else None

    def next_stop(self, time: float) -> float:
        """Return the next time after this one on which a step must end."""
        return min(self._landings[bisect_right(self._landings, time)], self._next_break(time))

    def next_aim(self, time: float) -> float:
        """Return the next time at which u must be accurate: one asked for, or a break."""
        return min(self.asked[bisect_right(self.asked, time)], self._next_break(time))

    def asks_within(self, start: float, end: float) -> bool:
        """Tell whether a step holds a time that is asked for."""
        return bisect_right(self.asked, start) < bisect_right(self.asked, end * (1 + SAME_TIME))

    def _next_break(self, time: float) -> float:
        place = bisect_right(self._times, time)
        return self._times[place] if place < len(self._times) else self.end


def merged_breaks(jumps: dict[float, float], landings: list[float], clock: Clock) -> list[Break]:
    """Join the breaks that differ by rounding, with each other and with the nearest landings.

    At such a landing, the clock is told to show the last time before the break.
    """
    breaks: list[Break] = []
    clock.stand_ins.clear()
    for time, jump in sorted(jumps.items()):
        clear = math.nextafter(time, math.inf)
        if breaks and time <= breaks[-1].clear * (1 + SAME_TIME):
            breaks[-1] = Break(breaks[-1].time, max(jump, breaks[-1].jump), clear)
            continue
        first = bisect_left(landings, time * (1 - SAME_TIME))
        near = landings[first : bisect_right(landings, time * (1 + SAME_TIME))]
        clock.stand_ins |= {landing: time for landing in near if landing > time}
        breaks.append(Break(near[-1] if near else time, jump, clear))
    return breaks
