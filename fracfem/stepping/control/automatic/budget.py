"""What the error so far asks of the steps to come: a tighter tolerance, or a limited size."""

from fracfem.schemes.checks import TINY
from fracfem.schemes.grids import Automatic
from fracfem.stepping.control.automatic import stability, tolerances
from fracfem.stepping.control.automatic.fading import Fading, Moment
from fracfem.stepping.control.automatic.local_error import Verdict
from fracfem.stepping.control.automatic.pace import Pace
from fracfem.stepping.control.automatic.spreads import Spreads

# So many steps' lengths after a break, the error has stopped swinging of its own accord.
SETTLED_AGE = 20


class Budget:
    """Holds the error that has been carried along against the accuracy."""

    def __init__(self, grid: Automatic, spreads: Spreads, fading: Fading, tolerance: float) -> None:
        self._grid, self._spreads, self._fading, self._tolerance = grid, spreads, fading, tolerance
        self._safe = stability.safe_degree(fading.order)

    def scales(self, pace: Pace, time: float) -> list[float]:
        """Return what the error of each subfield is a share of. Collective."""
        spreads, floors = self._spreads.scales(pace.extents), self._spreads.floors(pace.extents)
        share = float(time < self._grid.end)  # the last estimate rests on no promise
        return [
            max(spread, floor / self._grid.accuracy, share * promised) + TINY
            for spread, floor, promised in zip(spreads, floors, pace.promised, strict=True)
        ]

    def steer(
        self,
        pace: Pace,
        moment: Moment,
        verdict: Verdict,
        carried: tuple[list[float], list[float]],
        scales: list[float],
    ) -> None:
        """Set the pace's tightening and limit. `carried` has the errors and their bends."""
        accuracy, end = self._grid.accuracy, self._grid.end
        share = most_left = swing = 0.0
        for finding, error, bend, scale in zip(verdict.findings, *carried, scales, strict=True):
            left = finding.weight if finding.waits else self._fading.left(moment, finding.moved)
            share, most_left = max(share, error * left / scale / accuracy), max(most_left, left)
            if bend > stability.SWING * error and error * left > finding.allowed:
                swing = max(swing, bend / scale)
        to_come = self._tolerance / accuracy * (1 + (end - moment.time) / moment.size)
        ageing = moment.size / moment.age if most_left > 0.5 else 0.0
        pace.tightening = tolerances.tightened(
            pace.tightening, share, to_come, moment.time / end, ageing
        )
        if pace.degree > self._safe:
            is_settled = moment.age > SETTLED_AGE * moment.size
            stability.watch_swings(pace, moment.size, swing if is_settled else 0.0)
            if self._fading.order <= 1:  # a wave's limit is known, and not guessed
                stability.lift_limit(pace, share)
