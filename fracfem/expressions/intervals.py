"""Bounds on an expression over boxes, which see what lies between any points of a sample.

Beside the least and the greatest value, each part of an expression has a roughness: a bound on the
share of its variation that a few points in the box may miss. It is 0 where no comparison switches,
and every function's argument stays within the length on which that function changes.
"""

from functools import reduce
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from fracfem.expressions.functions import COMPARISONS, OPERATIONS
from fracfem.expressions.lookups import Lookup
from fracfem.expressions.tree import AXES, SPACE, Node

# The widest range that is resolved: of the argument of an exponential, of a wave (a little over a
# quarter of its period), and of the logarithm of a power. Each is off the round numbers of a grid.
GROWTH, WAVE, POWER = 1.03, 1.63, 1.13
WHOLLY_ROUGH = 4  # times such a range, all of a function's variation counts as rough
SMOOTH_POWERS = (0, 1, 2, 3, 4)
# A base whose size falls below this share of its greatest has a zero in the box.
VANISHING = 1e-14
# An argument whose roughness is below this share of its size is smooth but for rounding.
TRACE = 1e-12
INFINITE = np.array(np.inf)


class Bounds(NamedTuple):
    low: np.ndarray
    high: np.ndarray
    rough: np.ndarray

    @property
    def size(self) -> np.ndarray:
        return np.fmax(np.abs(self.low), np.abs(self.high))


def bounds(
    tree: Node, lower: np.ndarray, upper: np.ndarray, t: ArrayLike, cap: float = 0.0
) -> Bounds:
    """Bound an expression that is free of u, over boxes whose corners have the shape (3, box).

    A pole is infinite, or, given `cap`, cut off where its base has that share of its greatest size.
    """

    def visit(node: Node, operands: list[Bounds]) -> Bounds:
        if node.operation in AXES:
            axis = AXES.index(node.operation)
            return Bounds(lower[axis], upper[axis], np.zeros(()))
        if node.names & SPACE:
            low, high, rough = _apply(node, operands, cap)
            return Bounds(low, high, np.fmin(rough, high - low))
        value = np.asarray(t if node.names else node.value, float)
        if operands:
            value = OPERATIONS[node.operation](*(operand.low for operand in operands))
        return Bounds(value, value, np.zeros(()))

    with np.errstate(all="ignore"):
        low, high, rough = tree.fold(visit)
    shape = np.broadcast_shapes(lower.shape[1:], np.shape(t))
    return Bounds(*(np.broadcast_to(part, shape) for part in (low, high, np.fmax(rough, 0))))


def _apply(node: Node, operands: list[Bounds], cap: float) -> Bounds:
    a, b, operation = operands[0], operands[-1], node.operation
    match operation:
        case "+":
            return Bounds(a.low + b.low, a.high + b.high, a.rough + b.rough)
        case "negate":
            return Bounds(-a.high, -a.low, a.rough)
        case "*":
            return _power(a, 2.0, cap) if a is b else _product(a, b)
        case "/":
            return _product(a, _power(b, -1.0, cap))
        case "^" if node.operands[1].names & SPACE:
            return _rising("exp", _product(b, _logarithm(a, cap)))
        case "^" | "sqrt":
            return _power(a, b.low if operation == "^" else 0.5, cap)
        case "log":
            return _logarithm(a, cap)
        case "log10":
            return Bounds(*(part / np.log(10) for part in _logarithm(a, cap)))
        case "erfc":
            ends = OPERATIONS[operation](a.high), OPERATIONS[operation](a.low)
            return _through(a, *ends, (a.high - a.low) / GROWTH)
        case "floor" | "ceil":
            return Bounds(OPERATIONS[operation](a.low), OPERATIONS[operation](a.high), INFINITE)
        case "mod":
            return _remainder(a, b)
        case "atan2":
            return _angle(a, b)
        case Lookup():
            lows, highs, roughs = zip(*operands, strict=True)
            low, high, rough = operation.function.spread(lows, highs)
            return Bounds(
                low,
                high,
                np.where(sum(roughs) > TRACE * sum(o.size for o in operands), np.inf, rough),
            )
        case "abs":
            return _through(
                a, _least_size(a), a.size, np.where((a.low < 0) & (a.high > 0), np.inf, 0)
            )
        case "exp" | "sinh" | "tanh" | "erf":
            return _rising(operation, a)
        case "cosh":
            return _through(a, np.cosh(_least_size(a)), np.cosh(a.size), (a.high - a.low) / GROWTH)
        case "sin" | "cos":
            return _wave(a, operation)
        case "tan":
            return _product(_wave(a, "sin"), _power(_wave(a, "cos"), -1.0, cap))
        case "min" | "max":
            first, second = a.high <= b.low, b.high <= a.low
            low, high = (OPERATIONS[operation](*ends) for ends in zip(a[:2], b[:2], strict=True))
            sides = (a.rough, b.rough) if operation == "min" else (b.rough, a.rough)
            return Bounds(low, high, np.where(first, sides[0], np.where(second, sides[1], np.inf)))
        case "where":
            taken, passed = (a.low > 0) | (a.high < 0), a.size == 0
            either = np.fmin(operands[1].low, b.low), np.fmax(operands[1].high, b.high), np.inf
            choices = zip(operands[1], b, either, strict=True)
            return Bounds(*(np.where(taken, p, np.where(passed, q, r)) for p, q, r in choices))
    return _comparison(operation, a, b) if operation in COMPARISONS else _special(node, operands)


def _through(a: Bounds, low: np.ndarray, high: np.ndarray, stretch: np.ndarray) -> Bounds:
    """Bound a function of `a`, whose range is `stretch` times the widest that is resolved.

    Up to that range the function is as rough, in proportion, as `a` is.
    """
    inherited = np.where(a.rough > 0, a.rough / (a.high - a.low), 0)
    own = (np.maximum(stretch - 1, 0) / (WHOLLY_ROUGH - 1)) ** 2
    return Bounds(low, high, _times(np.fmin(inherited + own, 1), high - low))


def _times(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Multiply, with 0 times anything 0."""
    return np.where((a == 0) | (b == 0), 0.0, a * b)


def _product(a: Bounds, b: Bounds) -> Bounds:
    ends = [p * q for p in a[:2] for q in b[:2]]
    rough = _times(a.rough, b.size) + _times(b.rough, a.size)
    return Bounds(reduce(np.fmin, ends), reduce(np.fmax, ends), rough)


def _least_size(a: Bounds) -> np.ndarray:
    return np.maximum(np.maximum(a.low, -a.high), 0)


def _capped(a: Bounds, cap: float) -> np.ndarray:
    least = _least_size(a)
    return np.where(least <= VANISHING * a.size, cap * a.size, least)


def _power(a: Bounds, exponent: np.ndarray | float, cap: float) -> Bounds:
    odd, whole = exponent % 2 == 1, exponent % 1 == 0
    a = Bounds(np.where(whole, a.low, np.maximum(a.low, 0)), a.high, a.rough)
    least = np.where(exponent < 0, _capped(a, cap), _least_size(a))
    ends = least**exponent, a.size**exponent
    small, large = np.fmin(*ends), np.fmax(*ends)
    low = np.where(odd & (a.low < 0), -large, small)
    high = np.where(odd & (a.high <= 0) & (a.low < 0), -small, large)
    spread = np.maximum(np.abs(exponent), 1) * np.log(a.size / least)
    return _through(a, low, high, np.where(np.isin(exponent, SMOOTH_POWERS), 0, spread / POWER))


def _logarithm(a: Bounds, cap: float) -> Bounds:
    low, high = np.log(_capped(a, cap)), np.log(a.size)
    return _through(a, low, high, (high - low) / POWER)


def _rising(function: str, a: Bounds) -> Bounds:
    return _through(
        a, OPERATIONS[function](a.low), OPERATIONS[function](a.high), (a.high - a.low) / GROWTH
    )


def _wave(a: Bounds, function: str) -> Bounds:
    def passes(phase: float) -> np.ndarray:
        return np.floor((a.high - phase) / (2 * np.pi)) > np.floor((a.low - phase) / (2 * np.pi))

    crest = np.pi / 2 if function == "sin" else 0.0
    ends = OPERATIONS[function](a.low), OPERATIONS[function](a.high)
    low = np.where(passes(crest + np.pi), -1.0, np.fmin(*ends))
    return _through(a, low, np.where(passes(crest), 1.0, np.fmax(*ends)), (a.high - a.low) / WAVE)


def _remainder(a: Bounds, b: Bounds) -> Bounds:
    turns = [np.floor_divide(p, q) for p in a[:2] for q in b[:2]]
    unbroken = (reduce(np.minimum, turns) == reduce(np.maximum, turns)) & (_least_size(b) > 0)
    taken = _product(b, Bounds(turns[0], turns[0], np.zeros(())))
    within = a.low - taken.high, a.high - taken.low, a.rough + taken.rough
    anywhere = np.fmin(b.low, 0), np.fmax(b.high, 0), INFINITE
    return Bounds(*(np.where(unbroken, p, q) for p, q in zip(within, anywhere, strict=True)))


def _angle(y: Bounds, x: Bounds) -> Bounds:
    """Bound atan2, which takes its extremes at the corners of a box that is clear of its cut."""
    corners = [np.arctan2(p, q) for p in y[:2] for q in x[:2]]
    cut = (x.low <= 0) & (y.low < 0) & (y.high >= 0)
    low = np.where(cut, -np.pi, reduce(np.fmin, corners))
    high = np.where(cut, np.pi, reduce(np.fmax, corners))
    return Bounds(low, high, np.where((high - low > WAVE / 2) | (x.rough + y.rough > 0), np.inf, 0))


def _comparison(sign: str, a: Bounds, b: Bounds) -> Bounds:
    ends = COMPARISONS[sign](a.low, b.high), COMPARISONS[sign](a.high, b.low)
    undecided = ends[0] != ends[1]
    if sign in ("==", "!="):
        undecided |= (a.low < b.high) & (b.low < a.high)
    return Bounds(1.0 * (ends[0] & ~undecided), 1.0 * (ends[0] | undecided), 1.0 * undecided)


def _special(node: Node, operands: list[Bounds]) -> Bounds:
    """Take a special function at the ends and the middle of its arguments' ranges."""
    function, last = OPERATIONS[node.operation], operands[-1]
    values = [
        function(*(o.low + share * (o.high - o.low) for o in operands)) for share in (0, 0.5, 1)
    ]
    low, high = reduce(np.fmin, values), reduce(np.fmax, values)
    resolved = reduce(
        np.logical_and, [(o.high - o.low <= GROWTH) & (o.rough == 0) for o in operands]
    )
    if node.operation == "bessel_j":
        low, high = (
            np.where(resolved, low, np.fmin(low, -1)),
            np.where(resolved, high, np.fmax(high, 1)),
        )
    elif node.operation == "mittag_leffler" and not any(o.names & SPACE for o in node.operands[:2]):
        # Far along the negative axis it falls off as a power.
        resolved |= (np.log(last.low / last.high) <= POWER) & (last.high < 0) & (last.rough == 0)
    return Bounds(low, high, np.where(resolved, 0.0, np.inf))
