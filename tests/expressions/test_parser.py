import math
import re

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fracfem.cases.reading.scope import VARIABLES, Scope
from fracfem.errors import InputError
from fracfem.expressions.parser import MAX_DEPTH, MAX_LENGTH
from fracfem.expressions.structure import polynomial_degree, separate
from fracfem.expressions.tree import SPACE

SEEDED = settings(derandomize=True, database=None, deadline=None, max_examples=200)
POINT = {"x": 3.0, "y": -2.0, "z": 0.5, "t": 0.25, "u": 1.5}


def tree(text):
    return Scope({"k": 4, "κ": "k / 8"}, 0.5).expression(text, "equation.source", VARIABLES).tree


def value(text):
    return float(tree(text).evaluate(**POINT))


@pytest.mark.parametrize(
    ("text", "wanted"),
    [
        ("-x^2", -9),
        ("-x**2", -9),
        ("2*x^2", 18),
        ("2^3^2", 512),
        ("2^-1", 0.5),
        ("2^-x^2", 2**-9),
        ("y^2", 4),
        ("y^3", -8),
        ("1/2*x", 1.5),
        ("12/x/2", 2),
        ("1 - x - y", 0),
        ("x * -y", 6),
        ("--x", 3),
        ("1e-3 + .5 + 5. + 1E+1", 15.501),
        ("2*e", 2 * math.e),
        ("k * κ * alpha", 1),
        ("x < 4", 1),
        ("1 + x <= 4 - 1", 0),
        ("(x > 1) + (y >= 1) + (z == 0.5) + (t != 1)", 3),
        ("0 < x < 2", 0),
        ("0 < z < 2", 1),
        ("where(y > 0, sqrt(y), 7)", 7),
        ("min(x, y, z) + max(x, 10)", 8),
        ("SIN(PI / 2) + Exp(0)", 2),
        ("2 × π − x·y", 2 * math.pi + 6),
        ("x\n\t+ 1", 4),
    ],
)
def test_operators_bind_as_in_mathematics(text, wanted):
    assert value(text) == pytest.approx(wanted, rel=1e-15)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "found the end"),
        ("x +", "found the end"),
        ("(x + 1", "bracket is still open"),
        ("x + 1)", "closes no bracket"),
        ("2x", "Write * to multiply"),
        ("x(1 - x)", "Write * to multiply"),
        ("0,5", "decimal comma"),
        ("sin(0,5 * x)", "decimal comma"),
        ("max(x, 0,5)", "decimal comma"),
        ("mittag_leffler(0,5, -x)", "decimal comma"),
        ("sinn(x)", "Did you mean 'sin'"),
        ("ln(x)", "Did you mean 'log'"),
        ("alfa", "Did you mean 'alpha'"),
        ("sin", "is a function"),
        ("where(x, 1)", "takes 3 arguments"),
        ("min(x)", "takes 2 arguments"),
        ("x = 1", "Write =="),
        ("x < 1 and y < 1", "multiply the comparisons"),
        ("1 if x else 0", "where(test, a, b)"),
        ("x[0]", "round brackets"),
        ("x²", "Write a power with ^"),
        ("x.real", "Unexpected '.'"),
        ("open('file')", "Unknown function 'open'"),
    ],
)
def test_a_mistake_is_named_with_its_key_and_its_cure(text, message):
    with pytest.raises(InputError, match=re.escape(message)) as refusal:
        tree(text)
    assert "equation.source" in str(refusal.value)


@pytest.mark.parametrize(
    ("text", "wanted"),
    [("max(0,1)", 1), ("where(x<4,1,0)", 1), ("max(x, 0, 5)", 5), ("mittag_leffler(1,1,0)", 1)],
)
def test_commas_that_can_only_part_arguments_need_no_space(text, wanted):
    assert value(text) == wanted


def test_the_message_points_at_the_mistake():
    with pytest.raises(InputError) as refusal:
        tree("x + " * 30 + "y $ 2")
    *_, line, pointer = str(refusal.value).split("\n")
    assert line[pointer.index("^")] == "$"


@pytest.mark.parametrize("nest", ["({})", "-{}", "sin({})", "x^{}", "1 + x * ({})"])
def test_deep_nesting_is_refused_with_the_limit(nest):
    text = "x"
    for level in range(1, 1001):
        text = nest.format(text)
        if level == 25:
            assert "x" in tree(text).names
    with pytest.raises(InputError, match=f"limit of {MAX_DEPTH}"):
        tree(text)


def test_a_long_series_is_not_deep_but_has_a_limit():
    series = " + ".join(f"z^{k} / {k}" for k in range(1, 1200))
    assert value(series) == pytest.approx(math.log(2), rel=1e-14)
    with pytest.raises(InputError, match=f"limit is {MAX_LENGTH:,}"):
        tree(f"{series} + {series}")


def test_huge_powers_overflow_at_once():
    assert value("9^9^9^9") == math.inf


def _grow(parts):
    """Each formula comes with its value, and with how tightly its outermost operator binds."""

    def inside(part, binding):
        return part[0] if part[2] >= binding else f"({part[0]})"

    def binary(a, sign, b):
        binding = 1 if sign in "+-" else 2
        result = {"+": np.add, "-": np.subtract, "*": np.multiply}[sign](a[1], b[1])
        return f"{inside(a, binding)} {sign} {inside(b, binding + 1)}", result, binding

    return st.one_of(
        st.builds(binary, parts, st.sampled_from("+-*"), parts),
        st.builds(lambda a, b: (f"{inside(a, 2)}/{b[0]}", a[1] / b[1], 2), parts, ATOMS),
        parts.map(lambda a: (f"-{inside(a, 3)}", -a[1], 3)),
        parts.map(lambda a: (f"{inside(a, 5)}^2", a[1] ** 2, 4)),
        parts.map(lambda a: (f"tanh({a[0]})", math.tanh(a[1]), 5)),
        parts.map(lambda a: (f"where(t < 1, {a[0]}, x)", a[1], 5)),
        parts.map(lambda a: (f"where(x < 1, t, {a[0]})", a[1], 5)),
    )


ATOMS = st.sampled_from([(k, v, 5) for k, v in {**POINT, "2": 2.0, "0.75": 0.75}.items()])
FORMULAS = st.recursive(ATOMS, _grow, max_leaves=8)


@SEEDED
@given(FORMULAS)
def test_any_formula_with_the_fewest_brackets_has_its_value(formula):
    assert value(formula[0]) == pytest.approx(formula[1], rel=1e-10, abs=1e-10)


@SEEDED
@given(FORMULAS)
def test_separating_time_from_space_keeps_the_value(formula):
    products, rest = separate(tree(formula[0]))
    assert all(g.names <= {"t"} and h.names <= SPACE for g, h in products)
    total = sum(g.evaluate(**POINT) * h.evaluate(**POINT) for g, h in products)
    total += sum(term.evaluate(**POINT) for term in rest)
    assert total == pytest.approx(formula[1], rel=1e-10, abs=1e-10)


WORDS = [*"xtu()+-*/^,<=. 01e", "min(", "where(", "gamma(", "mittag_leffler(", "bessel_j(", "1e999"]


@SEEDED
@given(st.text(max_size=12) | st.lists(st.sampled_from(WORDS), max_size=12).map("".join))
def test_any_text_is_a_formula_or_is_refused_by_its_key(text):
    try:
        assert tree(text).at(np.ones((3, 2))).shape == (2,)
    except InputError as refusal:
        assert "equation.source" in str(refusal)


@pytest.mark.parametrize(
    ("text", "degree"),
    [("sin(t)", 0), ("x*y + 1", 2), ("u^3 / (1 + t)", 6), ("1/x", None), ("x^0.5", None)],
)
def test_a_polynomial_is_known_by_its_degree(text, degree):
    assert polynomial_degree(tree(text), {"x": 1, "y": 1, "u": 2}) == degree
