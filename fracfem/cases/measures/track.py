"""The states and measures of a run at given times, which seldom are the times of its steps."""

import math
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from fracfem.cases.building.builder import Setup
from fracfem.cases.measures.instruments import Instruments
from fracfem.cases.measures.meter import Meter
from fracfem.cases.measures.trail import Trail
from fracfem.errors import RunError
from fracfem.schemes.grids import SAME_TIME
from fracfem.schemes.l2 import L2
from fracfem.stepping.iterator import Run

# So many first steps are too few to interpolate in. A short run of its own finds times in them.
EARLY_STEPS = 2
# Its steps double, from this share of its first time, but take at most so many doublings.
FIRST_SHARE, MOST_DOUBLINGS = 1 / 16, 40


class Sample(NamedTuple):
    """The state at one time, which lasts until the next step, and the named measures then."""

    time: float
    state: np.ndarray
    results: list[float]


def samples_of(setup: Setup, instruments: Instruments, times: Iterable[float]) -> np.ndarray:
    """March a case, and return its measures by time, in rising order, and by name. Collective."""
    with setup.march() as run:
        track = Track(setup, instruments, run, times)
        rows = [sample.results for sample in track.advance()]
        for _ in run:
            rows += [sample.results for sample in track.advance()]
    return np.array(rows)


class Track:
    """Follows a run. Call `advance` at t = 0, or `restore`, and `advance` after every step."""

    def __init__(
        self, setup: Setup, instruments: Instruments | None, run: Run, times: Iterable[float]
    ) -> None:
        self._setup, self._instruments, self._run = setup, instruments, run
        self._u, self._times = setup.problem.u.x.array, sorted(set(times))
        self._pending = self._times[::-1]
        self._timeline = run._histories.rule.timeline
        end = self._timeline.end
        power = min(1.0, *(f.reading.leading_power(end) for f in run._equation.derivatives))
        self._trail = Trail(setup, power, adaptive=not self._timeline.fixed)
        self._meter = instruments and Meter(instruments, run, self._trail.jumps_between)

    @property
    def results(self) -> list[float]:
        """The named measures at the last step."""
        return self._meter.results if self._meter else []

    def is_past(self, time: float) -> bool:
        """Tell whether the run has reached this time, but for rounding."""
        return time <= self._run.t * (1 + SAME_TIME)

    def advance(self) -> Iterator[Sample]:
        """Take in the state that the run has reached, and return the samples up to it."""
        run, meter, pending = self._run, self._meter, self._pending
        if meter:
            meter.advance() if run.index else meter.start()
        if pending:
            state = self._u if run.index else self._setup.initial
            self._trail.add(run.t, state, meter.remembered if meter else [])
        return self._due()

    def _due(self) -> Iterator[Sample]:
        run, pending = self._run, self._pending
        while pending and self.is_past(pending[-1]):
            time = pending.pop()
            if time >= run.t * (1 - SAME_TIME):
                yield Sample(time, self._u, self.results)
            elif run.index <= EARLY_STEPS and time in self._early:
                yield self._early.pop(time)
            else:
                yield self._inside(time)

    def state(self) -> dict[str, Any]:
        """Return what a checkpoint must keep as JSON, and have the run keep the earlier states."""
        trail = self._trail
        count = len(trail.times) if self._pending else 0
        self._run._checkpoints.carried = trail.states[:count][:-1]
        kept = {"times": trail.times[:count][:-1], "numbers": trail.numbers[:count][:-1]}
        return kept | {"meter": self._meter and self._meter.state()}

    def restore(self, state: dict[str, Any] | None) -> None:
        """Go on from the run's checkpoint. One of release 0.1.0 has no `state`."""
        self._pending = [time for time in self._pending if not self.is_past(time)]
        if state is not None:
            if self._meter:
                self._meter.restore(state["meter"])
            carried, self._run._checkpoints.carried = self._run._checkpoints.carried, []
            for point in zip(state["times"], carried, state["numbers"], strict=True):
                self._trail.add(*point)
        self._trail.add(self._run.t, self._u, self._meter.remembered if self._meter else [])

    def _inside(self, time: float) -> Sample:
        equation, meter = self._run._equation, self._meter
        state, weights = self._trail.state_at(time)
        with np.errstate(all="ignore"):
            held, fitted = equation.boundary_values(time), state[equation.fixed]
        state[equation.fixed] = held = np.where(np.isfinite(held), held, fitted)
        equation.clock.set(self._run.t)
        if not meter or not self._instruments:
            return Sample(time, state, [])
        alone = self._trail.numbers_at(time, leaping=len(self._instruments.faces))
        remembered = np.where(meter.balancing, weights @ np.array(self._trail.numbers), alone)
        return Sample(
            time, state, meter.results_of(state, time, remembered.tolist(), held - fitted)
        )

    @cached_property
    def _early(self) -> dict[float, Sample]:
        """The samples inside the first steps of a fixed grid. Adaptive steps resolve the start."""
        if not self._timeline.fixed:
            return {}
        ends = self._timeline.times[: EARLY_STEPS + 1]
        times = [t for t in self._times if t < ends[-1] and np.abs(ends - t).min() > SAME_TIME * t]
        times = [t for t in times if t > 0]
        doublings = min(math.log2(times[-1] / times[0] / FIRST_SHARE), MOST_DOUBLINGS)
        ladder = times[-1] / 2.0 ** np.arange(1, math.ceil(doublings) + 1)
        grid = sorted([*times, *(t for t in ladder if np.abs(np.array(times) - t).min() > t / 4)])
        setup, kept = self._setup, self._u.copy()
        samples: dict[float, Sample] = {}
        if setup.scheme.uniform_only:
            setup = replace(setup, scheme=L2())
        try:
            # If it fails where the run did not, interpolation is the best that is left.
            with suppress(RunError), setup.march(grid) as run:
                track = Track(setup, self._instruments, run, times)
                list(track.advance())
                for _ in run:
                    samples |= {s.time: s._replace(state=s.state.copy()) for s in track.advance()}
        finally:
            self._u[:] = kept
            self._run._equation.clock.forget()
            self._run._equation.show(self._run.t)
        return samples
