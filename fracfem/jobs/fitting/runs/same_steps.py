"""The steps of one run, to be taken again with slightly different parameters.

Steps that are chosen afresh, or that a jump in the data falls between, make a model jagged in its
parameters. On the same steps it is smooth, and can be differenced.
"""

from dataclasses import dataclass

import numpy as np

from fracfem.cases.building.builder import Setup
from fracfem.cases.measures.trail import jumps_of
from fracfem.errors import RunError
from fracfem.schemes.grids import Automatic, Graded, Grid, Uniform
from fracfem.stepping.control.automatic.course import MOST_SHIFT, Course, course_of
from fracfem.stepping.iterator import Run


@dataclass(frozen=True, eq=False)
class Steps:
    """The grid that a run took, and the last time before each jump in its data."""

    grid: Course | Uniform | Graded | np.ndarray
    jumps: np.ndarray

    @property
    def repeat_exactly(self) -> bool:
        """Whether the same parameters give the same measures on them as in the first run."""
        return not isinstance(self.grid, np.ndarray)

    def grid_for(self, setup: Setup) -> Grid:
        """Return the steps for another build of the case. They follow its end and its jumps."""
        grid, case = self.grid, setup.setting.case
        jumps, end = jumps_of(case), case.time.end
        if isinstance(grid, Course):
            pairs = zip([*jumps, end], [*self.jumps, grid.end], strict=False)
            if max(abs(new - old) for new, old in pairs) >= MOST_SHIFT * end:
                raise RunError("A jump in the data has moved too far to take the same steps.")
            return grid.ending_at(end)
        if isinstance(grid, np.ndarray):
            times = grid
        elif setup.scheme.uniform_only or len(jumps) == 1:
            return setup.grid
        elif np.array_equal(jumps, self.jumps) and end == grid.end:
            return grid
        else:
            times = grid.times
        before, after = (self.jumps[self.jumps < times[-1]], jumps[jumps < end])
        count = min(len(before), len(after))
        moved = np.interp(times, [*before[:count], times[-1]], [*after[:count], end])
        return np.unique(moved)


def steps_of(setup: Setup, run: Run, times: list[float]) -> Steps:
    """Return the steps of a finished run, which ended at these times."""
    grid, jumps = setup.grid, jumps_of(setup.setting.case)
    if isinstance(grid, Automatic):
        return Steps(course_of(run), jumps)
    return Steps(grid if isinstance(grid, Uniform | Graded) else np.array(times), jumps)
