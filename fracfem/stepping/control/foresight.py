"""The times at which the data jump or bend, found before the run."""

from itertools import pairwise

import numpy as np
from ufl import classes as kinds
from ufl.core.expr import Expr

from fracfem.assembly.clock import Clock, timed_among
from fracfem.forms.pointwise import Pointwise, is_uniform
from fracfem.forms.traversal import holds, inputs, nodes

# A bend this close to another stop, as a share of its time, needs no step of its own.
SAME_BEND = 1e-12
# A comparison is looked at closely in at most so many places where its sides nearly meet.
MOST_DIPS = 100


def foreseen_times(
    expressions: list[Expr], clock: Clock, end: float
) -> tuple[list[float], list[float]]:
    """Return the last time before each jump in the data, and all the times on which steps end.

    Those are the jumps and the bends of tables, between which a step could pass over a pulse.
    """
    found, bends = _switch_times(expressions, clock, end), set[float]()
    for coefficient in timed_among(inputs(*expressions)):
        if coefficient.breaks is not None:
            jumps, kinks = coefficient.breaks(end)
            found.update(jumps.tolist())
            bends.update(kinks.tolist())
    ordered = sorted(found)
    # Two spellings of one time, such as t < 1 and t > 1, differ in the last bit: keep the first.
    switches = [b for a, b in pairwise([0.0, *ordered]) if b - a > 1e-14 * b]
    marks, times = np.array([0.0, *switches, end]), np.array(sorted(bends))
    after = np.searchsorted(marks, times)
    gaps = [marks[after] - times, times - marks[after - 1], np.diff(times, prepend=0)]
    return switches, sorted([*switches, *times[np.min(gaps, axis=0) > SAME_BEND * times].tolist()])


def _switch_times(expressions: list[Expr], clock: Clock, end: float) -> set[float]:
    """Return the last time before each change in a comparison that depends on t alone."""
    found: set[float] = set()
    grid = np.union1d(np.linspace(0, end, 4097), end * np.geomspace(1e-12, 1, 500))
    for comparison in _comparisons(expressions, clock) if clock.t is not None else ():
        test, times = Pointwise(comparison), np.union1d(grid, _dips(comparison, clock, grid))

        def holds_at(time: float, test: Pointwise = test) -> bool:
            clock.set(time)
            return bool(test())

        values = np.array([holds_at(time) for time in times[1:]])
        for index in np.flatnonzero(values[1:] != values[:-1]):
            before, after = times[index + 1], times[index + 2]
            while before < (middle := (before + after) / 2) < after:
                if holds_at(middle) == values[index]:
                    before = middle
                else:
                    after = middle
            found.add(float(before))
    return found


def _dips(comparison: Expr, clock: Clock, times: np.ndarray) -> list[float]:
    """Return the times between these at which the two sides come nearest, or pass each other.

    A pulse such as |t − 3| < 0.001 may lie between two samples.
    """
    left, right = comparison.ufl_operands
    difference = Pointwise(left - right)

    def gap_at(time: float) -> float:
        clock.set(time)
        return float(difference())

    gaps = np.array([gap_at(time) for time in times])
    sizes, dips = np.abs(gaps), []
    places = 1 + np.flatnonzero((sizes[1:-1] < sizes[:-2]) & (sizes[1:-1] <= sizes[2:]))
    for place in places[np.argsort(sizes[places])][:MOST_DIPS]:
        low, high, sign = times[place - 1], times[place + 1], np.sign(gaps[place])
        while low < (first := (2 * low + high) / 3) < (second := (low + 2 * high) / 3) < high:
            nearer = sign * gap_at(first) < sign * gap_at(second)
            low, high = (low, second) if nearer else (first, high)
        dips.append(float(low))
    return dips


def _comparisons(expressions: list[Expr], clock: Clock) -> list[Expr]:
    """Return the comparisons in these expressions that hold t, and nothing that varies in space."""
    comparison = kinds.LT | kinds.LE | kinds.GT | kinds.GE
    found = [node for node in nodes(*expressions) if isinstance(node, comparison)]
    return [node for node in dict.fromkeys(found) if is_uniform(node) and holds(node, clock.t)]
