"""An expression at fixed points, time after time."""

import numpy as np
import pytest

from fracfem.expressions import functions
from fracfem.expressions.following import Following
from fracfem.expressions.tree import apply, number, variable

x, y, t = map(variable, "xyt")
WAVE = apply("sin", x)
CASES = [
    (number(2), lambda p, time: 2 + 0 * p[0]),
    (apply("exp", t), lambda p, time: np.exp(time) + 0 * p[0]),
    (apply("*", WAVE, y), lambda p, time: np.sin(p[0]) * p[1]),
    (apply("*", apply("exp", t), WAVE), lambda p, time: np.exp(time) * np.sin(p[0])),
    (
        apply("+", apply("cos", apply("*", t, WAVE)), apply("*", WAVE, y)),
        lambda p, time: np.cos(time * np.sin(p[0])) + np.sin(p[0]) * p[1],
    ),
]


def points(seed, *, writeable):
    made = np.random.default_rng(seed).random((3, 5))
    made.flags.writeable = writeable
    return made


@pytest.mark.parametrize(("tree", "expected"), CASES)
def test_the_values_follow_the_time_and_the_points(tree, expected):
    following, moving = Following(tree), points(0, writeable=True)
    first, second = points(1, writeable=False), points(2, writeable=False)
    for time, where in enumerate([first, first, moving, moving, first, second, first]):
        moving += 1
        np.testing.assert_allclose(following(where, time), expected(where, time), strict=True)


def test_a_part_free_of_time_is_evaluated_once(monkeypatch):
    calls = []
    monkeypatch.setitem(functions.OPERATIONS, "sin", lambda a: calls.append(a) or np.sin(a))
    following, where = Following(CASES[-1][0]), points(0, writeable=False)
    following(where, 0.0)
    before = len(calls)
    following(where, 1.0)
    assert len(calls) == before > 0
