"""Functions that are written out in UFL have the values and the slopes that they should."""

import math

import numpy as np
import pytest
import ufl
from basix.ufl import element
from ufl.algorithms import expand_derivatives

from fracfem.expressions import formulas
from fracfem.expressions.gradients import gradient
from fracfem.expressions.intervals import bounds
from fracfem.expressions.parser import parse
from fracfem.expressions.tree import variable
from fracfem.forms.pointwise import Pointwise
from fracfem.forms.traversal import without_labels
from fracfem.storage.tables.gridded import Gridded

X = ufl.Coefficient(
    ufl.FunctionSpace(
        ufl.Mesh(element("P", "interval", 1, shape=(1,))), element("P", "interval", 1)
    )
)


def value_and_slope(function, at):
    x = ufl.variable(X)
    both = function(x), expand_derivatives(ufl.diff(function(x), x))
    return [Pointwise(without_labels(e), reader=lambda _: lambda: np.array(at))() for e in both]


def test_floor_is_exact_and_flat():
    at = [-1e13 - 0.5, -2.5, -1.0, -1e-300, 0.0, 0.5, 1 - 2**-53, 1.0, 1.5, 123456789.0]
    value, slope = value_and_slope(formulas.floor, at)
    assert value.tolist() == np.floor(at).tolist()
    assert np.abs(slope[1:]).max() < 1e-12


def test_erfc_keeps_its_digits_in_the_tail():
    at = np.linspace(-3, 26, 233)
    value, slope = value_and_slope(formulas.erfc, at)
    assert value == pytest.approx([math.erfc(x) for x in at], rel=1e-12, abs=0)
    assert slope == pytest.approx(-2 / math.sqrt(math.pi) * np.exp(-(at**2)), rel=1e-10, abs=0)


def test_a_table_has_the_slope_of_its_piece():
    grid = Gridded([np.array([0.0, 1, 3])], np.array([2.0, 4, 3]), steps=False)
    value, slope = value_and_slope(lambda x: formulas.table(grid, [x]), [-1.0, 0, 0.5, 2, 3, 4])
    assert value.tolist() == [2, 2, 3, 3.5, 3, 3]
    assert slope.tolist() == [0, 2, 2, -0.5, -0.5, 0]


def test_a_table_may_take_two_arguments():
    grid = Gridded([np.array([0.0, 2])] * 2, np.array([[0.0, 0], [0, 4]]), steps=False)
    value, slope = value_and_slope(lambda x: formulas.table(grid, [x, 2 * x]), [0.5, 1.5])
    assert (value.tolist(), slope.tolist()) == ([0.5, 3], [2, 2])


@pytest.mark.parametrize(
    "text", ["floor(3*x)", "ceil(x*y)", "mod(x, y)", "erfc(x)", "log10(x + 3)", "atan2(y, x)"]
)
def test_bounds_and_gradients(text):
    tree = parse(text, {name: lambda name=name: variable(name) for name in "xy"}, "key")
    random = np.random.default_rng(3)
    lower, widths = random.uniform(-2, 2, (3, 300)), random.random((3, 300)) ** 3
    low, high, _ = bounds(tree, lower, lower + widths, 0.0)
    values = tree.at(lower[:, None] + widths[:, None] * random.random((3, 40, 300)))
    assert (low - 1e-12 <= values).all() and (values <= high + 1e-12).all()
    differences = [
        (tree.at(lower + h) - tree.at(lower - h)) / 2e-8 for h in np.eye(3)[..., None] * 1e-8
    ]
    assert gradient(tree, lower, 0.0) == pytest.approx(np.array(differences), rel=1e-5, abs=1e-6)
