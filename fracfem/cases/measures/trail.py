"""The last few steps of a run, between which its states and its measures are interpolated."""

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import fields, is_dataclass
from functools import cached_property, partial

from mpi4py import MPI

import numpy as np

from fracfem.cases.building.builder import Setup
from fracfem.cases.case import Case
from fracfem.errors import InputError
from fracfem.expressions.breaks import breaks
from fracfem.expressions.tree import Expression, Node
from fracfem.stepping.inspection.interpolation import weights_at

# The points that are kept, beyond the scheme's order.
SPARE_POINTS = 3
# An excess over a bound below this share of u is rounding.
ROUNDING = 1e-13


class Trail:
    """Keeps the times, the states and some numbers of the last steps, the newest last."""

    def __init__(self, setup: Setup, power: float, *, adaptive: bool) -> None:
        """`power` is that of t with which a solution begins."""
        self._case, self._comm = setup.setting.case, setup.domain.mesh.comm
        self._length = math.ceil(setup.expected_orders["time"]) + SPARE_POINTS
        self._adaptive, self._power = adaptive, power
        monotone = setup.setting.method.nodal and setup.scheme.name == "l1"
        self._bounds = self._case.equation.bounds or ((math.inf, -math.inf) if monotone else None)
        self.times: list[float] = []
        self.states: list[np.ndarray] = []
        self.numbers: list[list[float]] = []

    def add(self, time: float, state: np.ndarray, numbers: list[float]) -> None:
        """Keep a copy of a step, in place of the oldest."""
        if len(self.times) < self._length:
            self.states.append(state.copy())
        else:
            del self.times[0], self.numbers[0]
            self.states.append(self.states.pop(0))
            self.states[-1][:] = state
        self.times.append(time)
        self.numbers.append(numbers)

    def state_at(self, time: float) -> tuple[np.ndarray, np.ndarray]:
        """Return u at a time in the last step, and the weights of the steps in it. Collective."""
        states = np.array(self.states)
        changes = states - states[-1]  # so that what is constant stays so to the last bit

        def sizes(rows: np.ndarray) -> np.ndarray:
            return self._largest([np.abs(row @ changes).max(initial=0.0) for row in rows])

        # Adaptive steps have made sure of the straight line, where there is nothing better.
        power = 1.0 if self._adaptive and len(self.times) < 3 else self._power
        weights = weights_at(time, np.array(self.times), self._jumps, power, sizes, leaps=False)
        state = states[-1] + weights.best @ changes
        if self._bounds is None:
            return state, weights.best
        depth, high, new_depth, new_high = self._largest(
            [(sign * part).max(initial=-np.inf) for part in (states, state) for sign in (-1, 1)]
        )
        low, high = min(-depth, self._bounds[0]), max(high, self._bounds[1])
        if max(low + new_depth, new_high - high) > ROUNDING * max(abs(new_depth), abs(new_high)):
            # Cutting it off would change the mass.
            return (states[-1] + weights.convex @ changes).clip(low, high), weights.convex
        return state.clip(low, high), weights.best

    def numbers_at(self, time: float, leaping: int) -> list[float]:
        """Return the numbers at a time in the last step. So many first ones jump with the data."""
        found, times = [], np.array(self.times)
        for k, column in enumerate(np.array(self.numbers).T):
            changes = np.nan_to_num(column - column[-1])
            leaps = k < leaping
            sizes = partial(_sizes, changes)
            weights = weights_at(time, times, self._jumps, self._power, sizes, leaps=leaps)
            found.append(float(column[-1] + weights.best @ changes))
        return found

    def jumps_between(self, start: float, end: float) -> bool:
        """Tell whether the data jump from one time until just before another."""
        jumps = self._jumps[1:]
        return bool(len(jumps) and jumps.searchsorted(start) < jumps.searchsorted(end))

    @cached_property
    def _jumps(self) -> np.ndarray:
        return jumps_of(self._case)

    def _largest(self, values: list[float]) -> np.ndarray:
        largest = np.array(values, float)
        self._comm.Allreduce(MPI.IN_PLACE, largest, MPI.MAX)
        return largest


def jumps_of(case: Case) -> np.ndarray:
    """Return the start, and the last time before each jump in the data of a case."""
    jumps = np.zeros(1)
    for tree in set(_trees((case.equation, case.boundaries, case.point_sources))):
        if tree.jumps and "t" in tree.names:
            with suppress(InputError):  # so many that no step tells them apart
                jumps = np.union1d(jumps, breaks(tree, case.time.end)[0])
    return jumps


def _sizes(changes: np.ndarray, rows: np.ndarray) -> np.ndarray:
    return np.abs(rows @ changes)


def _trees(value: object) -> Iterator[Node]:
    """Yield all the expressions in some tables of a case."""
    if isinstance(value, Expression):
        yield value.tree
    elif is_dataclass(value):
        yield from _trees(tuple(getattr(value, field.name) for field in fields(value)))
    elif isinstance(value, tuple | dict):
        for item in value.values() if isinstance(value, dict) else value:
            yield from _trees(item)
