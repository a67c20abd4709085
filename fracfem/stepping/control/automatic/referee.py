"""The verdict on a solved step: by its own error, by the bounds of u, and at which degrees."""

import numpy as np

from fracfem.schemes.checks import TINY
from fracfem.schemes.grids import Automatic
from fracfem.schemes.polynomial.pieces import Pieces, Stencil
from fracfem.stepping.control.automatic import bounds, stability
from fracfem.stepping.control.automatic.fading import Fading, Moment
from fracfem.stepping.control.automatic.local_error import LocalError, Verdict
from fracfem.stepping.control.automatic.pace import Pace
from fracfem.stepping.control.automatic.spreads import FINEST, Extent, Spreads
from fracfem.stepping.posing.equation import Equation

# A higher degree's error is underrated if it rests on steps so many times longer than the last.
FAR = 2.5


class Referee:
    """Judges each step that is tried, from the third after a break. Collective."""

    def __init__(
        self, equation: Equation, pieces: Pieces, grid: Automatic, spreads: Spreads, fading: Fading
    ) -> None:
        self._pieces, self._grid, self._spreads = pieces, grid, spreads
        self._local = LocalError(equation, spreads, fading, grid.end)
        self._is_wave, self._safe = fading.order > 1, stability.safe_degree(fading.order)
        # The solution-sized vectors that it holds.
        self.count = len(self.vectors())

    def vectors(self) -> list[np.ndarray]:
        """Return the arrays that a checkpoint must keep."""
        return self._local.vectors()

    def put(self, step: int, increment: np.ndarray) -> None:
        """Take in the increment of a step that has just been solved."""
        self._local.put(step, increment, self._pieces)

    def verdict(
        self,
        step: int,
        stencil: Stencil,
        moment: Moment,
        pace: Pace,
        before: list[Extent],
        tolerance: float,
    ) -> Verdict:
        """Judge the step that was `put` last, which began with the extents `before`."""
        degree, depth = pace.degree, pace.depth(step)
        degrees = [d for d in (degree - 1, degree, degree + 1) if 1 <= d <= depth - 1]
        scales = self._spreads.scales(pace.extents)
        to_come = [
            max(promised / (scale + FINEST * promised + TINY), 1.0)
            for promised, scale in zip(pace.promised, scales, strict=True)
        ]
        aims = [tolerance * gain * scale for gain, scale in zip(to_come, scales, strict=True)]
        verdict = self._local.verdict(step, stencil, degrees, moment, pace, scales, aims)
        excesses = verdict.excesses
        if len(scales) == 1:
            beyond = bounds.overshoot(pace, before[0], verdict.findings[0], self._grid.limits)
            for trial in range(max(degree, 2), degrees[-1] + 1):
                excesses[trial] = max(excesses[trial], beyond / self._grid.accuracy / to_come[0])
        self._strike_out_degrees(excesses, step, moment, pace)
        return verdict

    def _strike_out_degrees(
        self, excesses: dict[int, float], step: int, moment: Moment, pace: Pace
    ) -> None:
        """Remove the degrees whose error would mislead the choice of the next one."""
        degree, times = pace.degree, self._pieces.timeline.times
        reach = moment.time - times[step - min(degree + 2, pace.depth(step))]
        if reach > FAR * (degree + 2) * moment.size:
            excesses.pop(degree + 1, None)
        # A change of degree kinks a wave's rate. All degrees then err alike, and a lower one would
        # only make the next kink worse. So it must be far better, once the kink has passed.
        if self._is_wave and (degree <= self._safe or moment.size < pace.limit / 2):
            is_kinked = self._pieces.degrees[max(step - degree - 2, 0) : step].min() < degree
            if is_kinked or excesses.get(degree - 1, 0.0) > excesses[degree] / 2:
                excesses.pop(degree - 1, None)
