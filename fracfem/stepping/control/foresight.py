"""The times at which the data jump or bend, found before the run."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
from ufl import classes as kinds
from ufl.core.expr import Expr

from fracfem.assembly.clock import Clock, timed_among
from fracfem.forms.pointwise import is_uniform
from fracfem.forms.traversal import inputs, nodes
from fracfem.stepping.control.sampling import Sampler, is_timed

# A bend this close to another stop, as a share of its time, needs no step of its own.
SAME_BEND = 1e-12
# A comparison is looked at closely in at most so many places where its sides nearly meet.
MOST_DIPS = 100

COMPARISONS = kinds.LT | kinds.LE | kinds.GT | kinds.GE


def foreseen_times(
    expressions: list[Expr], clock: Clock, end: float
) -> tuple[list[float], list[float]]:
    """Return the last time before each jump in the data, and all the times on which steps end.

    Those are the jumps and the bends of tables, between which a step could pass over a pulse.
    """
    jumps, times = tabled_breaks(expressions, end, None)
    ordered = np.union1d(jumps, switch_times(expressions, clock.t, end)).tolist()
    # Two spellings of one time, such as t < 1 and t > 1, differ in the last bit: keep the first.
    switches = [b for a, b in pairwise([0.0, *ordered]) if b - a > 1e-14 * b]
    marks = np.array([0.0, *switches, end])
    after = np.searchsorted(marks, times)
    gaps = [marks[after] - times, times - marks[after - 1], np.diff(times, prepend=0)]
    return switches, sorted([*switches, *times[np.min(gaps, axis=0) > SAME_BEND * times].tolist()])


def tabled_breaks(
    expressions: Sequence[Expr], end: float, straight: float | None
) -> tuple[np.ndarray, np.ndarray]:
    """Return the last time before each jump, and each bend, of what Python evaluates."""
    jumps = bends = np.zeros(0)
    for coefficient in timed_among(inputs(*expressions)):
        if coefficient.breaks is not None:
            its_jumps, its_bends = coefficient.breaks(end, straight)
            jumps, bends = np.union1d(jumps, its_jumps), np.union1d(bends, its_bends)
    return jumps, bends


def switch_times(expressions: Sequence[Expr], t: Expr | None, end: float) -> np.ndarray:
    """Return the last time before each change in a comparison that depends on t alone."""
    tests = [node for node in nodes(*expressions) if isinstance(node, COMPARISONS)]
    return _changes(tests, t, end)


def corner_times(expressions: Sequence[Expr], t: Expr | None, end: float) -> np.ndarray:
    """Return the last time before each corner of a min, max or abs that depends on t alone."""
    corners = kinds.MinValue | kinds.MaxValue | kinds.Abs
    sides = [(*node.ufl_operands, 0.0) for node in nodes(*expressions) if isinstance(node, corners)]
    return _changes([kinds.LT(*pair[:2]) for pair in sides if _is_of_time(pair[:-1], t)], t, end)


def _is_of_time(parts: Sequence[Expr], t: Expr | None) -> bool:
    return all(map(is_uniform, parts)) and any(is_timed(part, t) for part in inputs(*parts))


def _changes(tests: list[Expr], t: Expr | None, end: float) -> np.ndarray:
    """Return the last time before each change in those of the tests that depend on t alone."""
    found = np.zeros(0)
    grid = np.union1d(np.linspace(0, end, 4097), end * np.geomspace(1e-12, 1, 500))
    for comparison in dict.fromkeys(test for test in tests if _is_of_time([test], t)):
        left, right = comparison.ufl_operands
        test, times = (
            Sampler(comparison, t),
            np.union1d(grid, _dips(Sampler(left - right, t), grid)),
        )
        # One test may lie inside another, which is then tried in each of its pieces.
        times = np.union1d(times, np.append(found, np.nextafter(found, np.inf)))[1:]
        values = test(times)[:, 0]
        changes = np.flatnonzero(values[1:] != values[:-1])
        before, after = times[changes], times[changes + 1]
        while ((before < (middle := (before + after) / 2)) & (middle < after)).any():
            same = test(middle)[:, 0] == values[changes]
            before, after = np.where(same, middle, before), np.where(same, after, middle)
        found = np.union1d(found, before)
    return found


def _dips(difference: Sampler, times: np.ndarray) -> np.ndarray:
    """Return the times between these at which two sides come nearest, or pass each other.

    A pulse such as |t − 3| < 0.001 may lie between two samples.
    """
    gaps = difference(times)[:, 0]
    sizes = np.abs(gaps)
    places = 1 + np.flatnonzero((sizes[1:-1] < sizes[:-2]) & (sizes[1:-1] <= sizes[2:]))
    places = places[np.argsort(sizes[places])][:MOST_DIPS]
    low, high, sign = times[places - 1], times[places + 1], np.sign(gaps[places])
    while True:
        first, second = (2 * low + high) / 3, (low + 2 * high) / 3
        wide = (low < first) & (first < second) & (second < high)
        if not wide.any():
            return low
        nearer = sign * difference(first)[:, 0] < sign * difference(second)[:, 0]
        low, high = np.where(wide & ~nearer, first, low), np.where(wide & nearer, second, high)
