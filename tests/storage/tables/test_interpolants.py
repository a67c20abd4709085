"""The rows of a table as a function."""

from itertools import product

import numpy as np
import pytest

from fracfem.storage.tables.interpolants import interpolant


def through(rows, steps=False):
    rows = np.array(rows, float)
    return interpolant(rows[:, :-1], rows[:, -1], steps=steps)


def test_one_argument_in_any_order_with_repeats():
    rows, at = [[3, 0], [1, 1], [1, 3], [4, 0], [5, 0]], np.array([0, 1, 2, 3, 9, np.nan])
    line, stairs = through(rows), through(rows, steps=True)
    np.testing.assert_array_equal(line(at), [2, 2, 1, 0, 0, np.nan])
    np.testing.assert_array_equal(stairs(at), [2, 2, 2, 0, 0, np.nan])
    assert line.slope(0, at[:-1]).tolist() == [0, -1, -1, 0, 0]
    assert (line.changes(0).tolist(), stairs.changes(0).tolist()) == ([1, 3], [3])
    assert through([[1, 7]])(0) == through([[1, 7]], steps=True)(2) == 7


def test_a_grid_holds_a_product_of_lines():
    function = through([[x, y, z, x * y + z] for x, y, z in product([0, 1, 3], [2, 1], [5])])
    assert function([0.5, 2, 9], [1.5, 0, 1.25], 0) == pytest.approx([5.75, 7, 8.75])
    assert function.slope(1, 2, 1.5, 5) == pytest.approx(2)
    stairs = through([[x, y, x + 10 * y] for x, y in product([0, 1], [0, 1])], steps=True)
    assert stairs([0.4, 0.6, 5], [0.6, 0.4, 5]).tolist() == [10, 1, 11]


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("unit", [1, 1e-9])
def test_scattered_rows_hold_a_plane_and_keep_the_nearest_value_outside(dim, unit):
    random, sides, slopes = np.random.default_rng(1), np.arange(1, dim + 1), [2, -3, 5][:dim]
    points = np.vstack([list(product([0, 1], repeat=dim)), random.random((30, dim))]) * sides
    function = through(np.column_stack([points * unit, points @ slopes]))
    at = random.uniform(-1, 4, (300, dim))
    assert function(*at.T * unit) == pytest.approx(np.clip(at, 0, sides) @ slopes, abs=1e-9)
    assert function.slope(1, *[0.5 * unit] * dim) == pytest.approx(-3 / unit, rel=1e-6)


def test_scattered_rows_on_a_line_or_in_steps():
    rows = [[0, 0, 0], [1, 2, 5], [2, 4, 10]]
    assert through(rows)([1, 9, 2], [0, 9, 1]) == pytest.approx([1, 10, 4])
    assert through(rows, steps=True)([0, 2], [0.9, 1]).tolist() == [0, 5]


@pytest.mark.parametrize("steps", [False, True])
@pytest.mark.parametrize("dim", [1, 2])
def test_bounds_over_boxes_hold(dim, steps):
    random = np.random.default_rng(2)
    points = np.array(list(product(*random.random((dim, 13)))))
    function = through(np.column_stack([points, random.normal(size=len(points))]), steps)
    lows = random.uniform(-0.2, 1, (dim, 200))
    widths = random.random((dim, 200)) ** 4
    low, high, _ = function.spread(lows, lows + widths)
    values = function(*(lows[:, None] + widths[:, None] * random.random((dim, 50, 200))))
    assert (low - 1e-12 <= values).all() and (values <= high + 1e-12).all()


def test_the_outline_of_a_long_table_keeps_a_lone_spike():
    t = np.linspace(0, 1, 20001)
    values = np.sin(3 * t) + (np.arange(len(t)) == 777)
    outline = through(np.column_stack([t, values])).outline(0, 1e-3)
    assert set(t[776:779]) <= set(outline) and len(outline) < 100
