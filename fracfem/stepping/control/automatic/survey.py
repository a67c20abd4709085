"""A look at the data over the whole run, so that no step can pass over a pulse."""

from bisect import bisect_right
from functools import cached_property

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from ufl import classes as kinds
from ufl.core.expr import Expr

from fracfem.forms.coefficients import TimedFunction
from fracfem.forms.traversal import nodes
from fracfem.schemes.checks import TINY
from fracfem.schemes.grids import SAME_TIME
from fracfem.stepping.control.foresight import corner_times, switch_times, tabled_breaks
from fracfem.stepping.control.sampling import (
    Sampler,
    given_in_time,
    is_timed,
    outlines,
    varies_in_space,
)
from fracfem.stepping.posing.equation import Equation

# The data are sampled so often, so that a pulse a thousandth of the run long is seen twice.
SAMPLES = 2048
# What varies in space is sampled at the corners of the mesh's box, and at so many points in it.
POINTS = 56
# The plastic numbers of three dimensions, whose multiples fill a box evenly.
STRIDES = 1.2207440846057596 ** -np.arange(1.0, 4.0)
# Data count as steady while they change by less than this share.
STEADY = 0.1
# A slope is taken over this share of the time to the next break.
NUDGE = 1e-3
# A slow u feels a tall, brief spike only by its amount, so the spike must not hide lower details.
# The amount of the data that a step misses therefore counts too, and so many times.
BY_AMOUNT = 4.0


class Signal:
    """One part of the data, with its `values` by sampled time and point."""

    def __init__(self, sampler: Sampler, times: np.ndarray, t: Expr | None) -> None:
        self._sampler = sampler
        self.values = self.at(times)
        # Its greatest change at any one point, and its greatest size.
        self.range = float(np.ptp(self.values, axis=0).max())
        self.size = float(np.abs(self.values).max())
        # The integrals over the run of its departure from its usual value, and of its size.
        self._amounts = [
            float((np.diff(times, prepend=0.0) @ np.abs(part)).max())
            for part in (self.values - np.median(self.values, axis=0), self.values)
        ]
        # Whether its jumps or corners may move through space, so that no polynomial follows it.
        self.ragged = any(_is_moving_break(node, t) for node in nodes(sampler.expression))
        # How many of the samples up to each one differ from the one before.
        self.changes = np.cumsum(np.r_[0, np.diff(self.values, axis=0).any(axis=1)])

    def at(self, times: np.ndarray) -> np.ndarray:
        """Return the values at these times, with 0 where they are not finite."""
        values = self._sampler(times)
        return np.where(np.isfinite(values), values, 0.0)

    @property
    def is_singular(self) -> bool:
        """Whether it is not finite at t = 0."""
        return not np.isfinite(self._sampler(np.zeros(1))).all()

    def scale(self, contrast: float) -> float:
        """Return the change that would move u by its spread, which is this share of its size."""
        return max(self.range, contrast * self.size)

    def amount(self, contrast: float) -> float:
        """Return the integral in time that would do the same."""
        return max(self._amounts[0], contrast * self._amounts[1], TINY)


class Survey:
    """Finds the jumps and the bends of the data, and samples them. Making it is collective.

    `switches`, `jumps` and `bends` have the last time before each break: of comparisons, of tables
    and stepwise functions, and of slopes. Tables count as straight to the share `straight`.
    What the data cause may grow by `foldings` powers of e over the run.
    """

    def __init__(
        self, equation: Equation, end: float, straight: float, foldings: float = 0.0
    ) -> None:
        self._equation, self.end, t = equation, end, equation.clock.t
        expressions = [*equation.expressions, *equation.constraints.expressions]
        with np.errstate(all="ignore"):
            self.switches = switch_times(expressions, t, end)
            self.jumps, bends = tabled_breaks(expressions, end, straight)
            self.bends = np.union1d(bends, corner_times(expressions, t, end))
            jumps = np.union1d(self.switches, self.jumps)
            even = end * np.arange(1, SAMPLES + 1) / SAMPLES
            self.times = np.unique(np.r_[even, jumps, np.nextafter(jumps, np.inf), self.bends])
            zero = fem.Constant(equation.space.mesh, 0.0)
            parts = given_in_time([*expressions, *outlines(expressions, t, zero)], t)
            samplers = [
                Sampler(part, t, self._points) if varies_in_space(part) else Sampler(part, t)
                for part in parts
            ]
            signals = [Signal(sampler, self.times, t) for sampler in samplers]
        self._listed = self.times.tolist()
        self.signals = [signal for signal in signals if signal.range]
        # By signal and sampled time, the share of its scale against which a detail counts there.
        self._shares = [_felt_shares(s, foldings * self.times / end) for s in self.signals]
        # Whether the points may have missed the place where some data change.
        self.is_blind = any(not s.range and s.values.shape[1] > 1 for s in signals)

    def sizes_of_jumps(self, times: np.ndarray) -> np.ndarray:
        """Return by how much each signal changes just after each of these times."""
        first = self.times.searchsorted(times)
        after = np.minimum(first + 1, len(self.times) - 1)
        changes = [
            np.abs(signal.values[after] - signal.values[first]).max(axis=1) / shares[first]
            for signal, shares in zip(self.signals, self._shares, strict=True)
        ]
        return np.reshape(changes, (len(self.signals), len(times)))

    def sizes_of_bends(self) -> np.ndarray:
        """Return how far each bend takes each signal from a smooth curve."""
        gaps = np.diff(np.r_[0.0, self.bends, self.end])
        room = np.minimum(gaps[:-1], gaps[1:])
        sizes = []
        for signal, shares in zip(self.signals, self._shares, strict=True):
            before, on, after = (signal.at(self.bends + k * NUDGE * room) for k in (-1, 0, 1))
            felt = shares[self.times.searchsorted(self.bends)]
            sizes.append(np.abs(before - 2 * on + after).max(axis=1) / (8 * NUDGE * felt))
        return np.reshape(sizes, (len(self.signals), len(self.bends)))

    def is_still(self, start: float, end: float) -> bool:
        """Tell whether no sample of the data changes between these times, or just beside them."""
        first = max(bisect_right(self._listed, start) - 1, 0)
        last = min(bisect_right(self._listed, end), len(self._listed) - 1)
        return all(signal.changes[first] == signal.changes[last] for signal in self.signals)

    def unseen(self, times: np.ndarray, contrast: float) -> tuple[float, float]:
        """Return how much of the data in a step its polynomial misses, as a share of their scale.

        `times` are the polynomial's, the step's end last. The first result is for smooth signals,
        and the second for ragged ones, which are held only to lie between their ends.
        """
        first, last = self.times.searchsorted(times[-2:], "right")
        inside, missed = self.times[first:last], [0.0, 0.0]
        for signal, felt in zip(self.signals, self._shares, strict=True) if len(inside) else ():
            if signal.changes[min(last, len(self.times) - 1)] == signal.changes[max(first - 1, 0)]:
                continue
            known, values = signal.at(times), signal.values[first:last]
            scale, amount = (
                felt[first] * signal.scale(contrast),
                felt[first] * signal.amount(contrast),
            )
            if signal.ragged:
                gap = np.abs(values - values.clip(known[-2:].min(axis=0), known[-2:].max(axis=0)))
                missed[1] = max(missed[1], gap.max() / scale)
                continue
            lengths = np.diff(inside, prepend=times[-2])
            fits = (lagrange(times[k:], inside) @ (known[k:] - known[-1]) for k in (0, -2))
            shares = [
                max(gaps.max() / scale, BY_AMOUNT * (lengths @ gaps).max() / amount)
                for gaps in (np.abs(values - known[-1] - fit) for fit in fits)
            ]
            missed[0] = max(missed[0], min(shares))
        return missed[0], missed[1]

    def steady_until(self, time: float, contrast: float) -> float:
        """Return until when the data stay much as they are just after this time."""
        last = len(self.times) - 1
        first = min(int(self.times.searchsorted(time * (1 + SAME_TIME), "right")), last)
        for signal in self.signals:
            since = signal.at(np.array([time * (1 + 2 * SAME_TIME)])) if time else signal.values[0]
            later = signal.values[first : min(last, first + SAMPLES)]
            moved = np.abs(later - since).max(axis=1) > STEADY * signal.scale(contrast)
            last = first + (int(moved.argmax()) if moved.any() else len(later))
        return float(self.times[last])

    @cached_property
    def _points(self) -> np.ndarray:
        """Points that depend on the mesh's box alone, and so not on the number of ranks."""
        x = self._equation.space.mesh.geometry.x
        box = np.array([-x.min(axis=0, initial=np.inf), x.max(axis=0, initial=-np.inf)])
        self._equation.comm.Allreduce(MPI.IN_PLACE, box, MPI.MAX)
        inner = np.outer(np.arange(1, POINTS + 1), STRIDES) % 1
        shares = np.vstack([np.array(list(np.ndindex(2, 2, 2))), inner])
        return np.unique(shares * box[1] - (1 - shares) * box[0], axis=0)


def _felt_shares(signal: Signal, foldings: np.ndarray) -> np.ndarray:
    """Return at each sampled time by what share of its greatest change a signal counts.

    Earlier changes count in full, and later ones the less, the more `foldings` there are until
    then. So a slight bell is not hidden by a tall one that it will outgrow.
    """
    sizes = np.abs(signal.values - signal.values[0]).max(axis=1)
    sizes /= sizes.max()
    to_come = np.maximum.accumulate((sizes * np.exp(-foldings))[::-1])[::-1] * np.exp(foldings)
    return np.maximum(np.maximum.accumulate(sizes), to_come)


def lagrange(known: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """Return the weights, by wanted and known time, of the polynomial through the known ones."""
    own = np.eye(len(known), dtype=bool)
    factors = (wanted[:, None, None] - known) / (known[:, None] - known + own)
    return np.where(own, 1.0, factors).prod(axis=2)


def _is_moving_break(node: Expr, t: Expr | None) -> bool:
    if isinstance(node, TimedFunction):
        return node.breaks is not None
    breaking = kinds.Condition | kinds.MinValue | kinds.MaxValue | kinds.Abs
    if not isinstance(node, breaking) or isinstance(node, kinds.AndCondition | kinds.OrCondition):
        return False

    return varies_in_space(node) and any(is_timed(part, t) for part in nodes(node))
