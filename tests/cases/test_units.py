"""A change of units changes no answer, warning or refusal."""

import math
import re
from dataclasses import replace

import numpy as np
import pytest
from cases.scaled import CASES, HELD, REFUSED, ROD, SQUARE, case, in_units
from runs import read_series

import fracfem
from fracfem.cases.building.builder import build
from fracfem.cases.reading.reader import read_case
from fracfem.stepping.march import march

pytestmark = pytest.mark.filterwarnings("ignore::fracfem.FracfemWarning")

# Of length, time and u. Between them they round every tie in the cases both ways.
UNITS = [(1e-9, 1e9, 1e-9), (1e9, 1e-9, 1e9), (7e-5, 3e-7, 2e8), (0.3, 86400.0, 1.1e-6)]


def outcome(tables, folder, length=1.0, time=1.0, size=1.0):
    """The series and the norms without their units, and the warnings without their numbers."""
    summary = fracfem.run_case(in_units(tables, length, time, size), output=folder)
    volume = length ** (1 + (tables["mesh"]["shape"] == "rectangle"))
    series = read_series(folder) / [time, size * volume, size, size, size]
    norms = [summary["final"]["l2_norm"], summary.get("error", {}).get("l2", 0)]
    said = [re.sub(r"-?[\d.]+(e[-+]\d+)?", "#", text) for text in summary["warnings"]]
    return series, np.divide(norms, size * math.sqrt(volume)), said, summary.get("within_bounds")


@pytest.mark.parametrize("name", CASES)
def test_a_case_has_the_same_outcome_in_any_units(tmp_path, name):
    series, norms, *verdicts = outcome(CASES[name], tmp_path)
    for units in UNITS:
        other_series, other_norms, *other_verdicts = outcome(CASES[name], tmp_path, *units)
        np.testing.assert_allclose(other_series[:, 0], series[:, 0], rtol=1e-11)
        np.testing.assert_allclose(other_series, series, rtol=0, atol=2e-7)
        np.testing.assert_allclose(other_norms, norms, rtol=0, atol=2e-7)
        assert other_verdicts == verdicts


@pytest.mark.parametrize("reason", REFUSED)
def test_bad_data_are_refused_in_any_units(tmp_path, reason):
    for units in UNITS:
        with pytest.raises(fracfem.InputError, match=reason):
            outcome(REFUSED[reason], tmp_path, *units)


def test_a_study_in_space_has_the_same_errors_in_any_units(tmp_path):
    tables = case(SQUARE, {"initial": "U*sin(pi*X)*sin(pi*Y)"}, HELD, {"degree": 2}, steps=2)

    def errors(length, time, size):
        posed = in_units(tables, length, time, size)
        (row,) = fracfem.study(posed, refine="space", levels=1, output=tmp_path)
        return row["error_l2"] / (size * length), row["error_max"] / size

    for units in UNITS[:2]:
        assert errors(*units) == pytest.approx(errors(1, 1, 1), rel=1e-5)


@pytest.mark.parametrize("length", [1.0, 0.7, 3e-9, 1.1e9])
def test_a_node_on_a_switch_counts_as_equal_to_it(length):
    initial = "(x < 0.3*L) + 2*(0.7 <= X) + 4*(x == 0.6*L) + where(X <= 0.8, sqrt(0.8 - X), 0)"
    tables = case(
        ROD, {"initial": initial}, space={"method": "lumped", "projection": "interpolate"}
    )
    u = build(read_case(in_units(tables, length, 1, 1))).problem.u
    node = np.rint(10 * u.function_space.tabulate_dof_coordinates()[:, 0] / length)
    wanted = (node < 3) + 2 * (node >= 7) + 4 * (node == 6) + np.sqrt(np.fmax(8 - node, 0) / 10)
    np.testing.assert_allclose(u.x.array, wanted, atol=1e-7)


@pytest.mark.parametrize(
    ("source", "total"),
    [
        # Multiplied out, its terms would be 1e20.
        ("*".join(["(x + 1e4 - (t + 1e4))"] * 5), lambda t: ((1 - t) ** 6 - t**6) / 6),
        ("1 + where(x > 2, sqrt(t - 5), 0)", lambda t: 1),
        ("1 + where(t > 2, sqrt(x - 5), 0)", lambda t: 1),
    ],
)
def test_a_source_is_split_only_where_that_is_exact(tmp_path, source, total):
    """On a closed rod, each implicit Euler step adds its size times the source's integral."""
    tables = case(ROD, {"alpha": 1, "source": source}, steps=4)
    t, integral = outcome(tables, tmp_path)[0].T[:2]
    np.testing.assert_allclose(np.diff(integral) / np.diff(t), total(t[1:]), atol=1e-9)


@pytest.mark.parametrize("name", ["a tiny order", "switches on nodes and steps"])
def test_a_run_of_the_first_release_goes_on_as_it_began(tmp_path, monkeypatch, name):
    tables = in_units(CASES[name], *UNITS[2])
    setup = build(replace(read_case(tables), legacy=True))
    for _ in march(setup.problem, setup.grid, setup.scheme):
        pass

    with monkeypatch.context() as patch:
        patch.setattr("fracfem.jobs.run.is_legacy", lambda notes: True)
        fracfem.run_case(tables, output=tmp_path, stop_after=3)
    fracfem.run_case(tables, output=tmp_path, stop_after=3, resume=True)
    final = fracfem.run_case(tables, output=tmp_path, resume=True)["final"]
    assert final["max"] == pytest.approx(setup.problem.u.x.array.max(), rel=1e-7)
