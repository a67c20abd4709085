"""[data.NAME]: tables as functions of t, of place and of u."""

import datetime
import math
import tomllib
from itertools import product

from mpi4py import MPI

import numpy as np
import pytest
from runs import ROD, assert_same_results
from scipy.optimize import brentq

import fracfem
from fracfem.cases.reading.reader import read_case

COMM = MPI.COMM_WORLD


@pytest.fixture
def run(tmp_path, monkeypatch):
    """Runs a closed rod with the table f, and returns the summary. Only rank 0 has the file."""
    monkeypatch.chdir(tmp_path)
    output = COMM.bcast(tmp_path / "out")

    def run(rows, equation, time, between="linear", **tables):
        if COMM.rank == 0:
            np.savetxt("f.txt", rows)
        columns = list(range(1, len(rows[0]) + 1))
        case = {
            "mesh": {"shape": "interval", "cells": 4},
            "equation": {"alpha": 1} | equation,
            "data": {"f": {"file": "f.txt", "between": between, "columns": columns}},
            "time": {"end": 1} | time,
            "output": {
                "plots": False,
                "probes": [[0.5] * len(tables.get("mesh", {}).get("upper", [1]))],
            },
        }
        return fracfem.run_case(case | tables, output=output)

    return run


def middle(summary):
    return summary["final"]["probes"][0]


@pytest.mark.parametrize("plain", [False, True])
@pytest.mark.parametrize("unit", [1, 0.7])
def test_a_value_holds_from_its_row_whatever_the_rounding(run, unit, plain):
    rows, time = [[0, 1], [0.3 * unit, 5], [0.7 * unit, 0]], {"steps": 10, "end": unit}
    found = run(rows, {"source": "f(t)"}, time, "steps", solver={"plain": plain})
    assert middle(found) == pytest.approx((2 * 1 + 4 * 5) * unit / 10, rel=1e-9)


def integral(alpha, time):
    """Of the unit step at this time, up to t = 1."""
    return (1 - time) ** alpha / math.gamma(1 + alpha)


@pytest.mark.parametrize(
    ("source", "between", "stops"),
    [
        ("f(t)", "steps", [0.40002, 0.40003]),
        ("f(t)", "linear", [0.40001, 0.40002, 0.40003]),
        ("f(2*t) > 0.5", "linear", [0.2000075, 0.2000125]),
        ("ceil(3*t) + (mod(t, 0.5) < 1e-5)", "steps", [1e-5, 1 / 3, 0.5, 0.50001, 2 / 3]),
    ],
)
def test_adaptive_steps_pass_over_no_pulse(run, tmp_path, source, between, stops):
    rows = [[0.40001, 0], [0.40002, 1], [0.40003, 0]]
    run(rows, {"alpha": 0.7, "source": source}, {"tolerance": 0.1}, between)
    times = np.loadtxt(COMM.bcast(tmp_path) / "out" / "series.csv", delimiter=",", skiprows=1)[:, 0]
    assert all(np.abs(times - stop).min() < 1e-12 for stop in stops)


@pytest.mark.parametrize("alpha", [0.6, 1])
def test_adaptive_steps_keep_their_tolerance_across_jumps(run, alpha):
    equation = {"alpha": alpha, "source": "f(t) + floor(2*t)"}
    found = run([[0, 0], [0.3, 2], [0.6, -1], [1, 99]], equation, {"tolerance": 1e-2}, "steps")
    wanted = 2 * integral(alpha, 0.3) - 3 * integral(alpha, 0.6) + integral(alpha, 0.5)
    assert middle(found) == pytest.approx(wanted, abs=1e-2)


@pytest.mark.parametrize("method", ["galerkin", "lumped"])
@pytest.mark.parametrize("count", [2, 40])
def test_layers_in_steps_resist_in_series(run, method, count):
    rows = [[i / count, 1 if i < count / 2 else 4] for i in range(count)]
    ends = [
        {"on": f"x{end}", "type": "dirichlet", "value": v} for v, end in enumerate(["min", "max"])
    ]
    equation, time = {"diffusion": "f(x)"}, {"end": 1e12, "steps": 1}
    found = run(rows, equation, time, "steps", boundary=ends, space={"method": method})
    assert middle(found) == pytest.approx(0.8, rel=1e-9)


@pytest.mark.parametrize("method", ["galerkin", "lumped"])
def test_a_source_narrower_than_a_cell_puts_in_its_total(run, method):
    rows = [[0.31, 0], [0.311, 1000], [0.312, 0]]
    found = run(rows, {"source": "f(x)"}, {"steps": 1}, space={"method": method})
    assert found["final"]["integral"] == pytest.approx(1, rel=5e-3)


@pytest.mark.parametrize("inner", [[], [[0.3, 0.6]]], ids=["grid", "scattered"])
def test_a_table_of_two_arguments(run, inner):
    rows = [[x, y, 1 + x + 2 * y] for x, y in [*product([0, 1], [0, 1]), *inner]]
    mesh = {"shape": "rectangle", "upper": [1, 1], "cells": 2}
    found = run(rows, {"initial": "f(x, y)", "source": "f(x, t)"}, {"steps": 2}, mesh=mesh)
    assert found["final"]["integral"] == pytest.approx(2.5 + (2.5 + 3.5) / 2, rel=1e-9)


@pytest.mark.parametrize("plain", [False, True])
@pytest.mark.parametrize("method", ["galerkin", "lumped"])
def test_a_stiff_table_of_u_has_its_slope_in_the_jacobian(run, method, plain):
    knots = np.linspace(0, 1, 9)
    options = {"space": {"method": method}, "solver": {"plain": plain}}
    rows = np.column_stack([knots, 50 * knots**2])
    found = run(rows, {"initial": 1, "source": "-f(u)"}, {"steps": 1}, **options)
    wanted = brentq(lambda u: u - 1 + np.interp(u, *rows.T), 0, 1, xtol=1e-14)
    assert middle(found) == pytest.approx(wanted, rel=1e-8)
    assert found["iterations"]["nonlinear"] < 20


def test_a_table_of_u_that_no_form_can_hold_is_refused(run):
    with pytest.raises(fracfem.InputError, match=r"`data\.f` takes u.*at most 1,000"):
        run([[u, u * u] for u in range(1001)], {"source": "f(u)"}, {"steps": 1})


def test_every_rank_learns_of_a_bad_cell(run):
    with pytest.raises(fracfem.InputError, match=r"`data\.f`.*f\.txt', line 2.*not finite"):
        run([[0, 1], [1, math.inf]], {}, {"steps": 1})


@pytest.fixture
def rod(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "rain.csv").write_text("day,mm\n2024-01-02,2\n2024-01-03,NA\n2024-01-04,6\n")
    rain = {"file": "rain.csv", "unit": "day", "origin": datetime.date(2024, 1, 2)}
    tables = tomllib.loads(ROD) | {"data": {"rain": rain | {"scale": ["half", 1]}}}
    tables["parameters"] = {"mod": "rain(0.25)", "half": 0.5}
    tables["equation"]["source"] = "rain(t) * mod(mod, 2)"
    return tables


@pytest.mark.filterwarnings("ignore:.*leaves out")
def test_a_case_resumes_only_with_the_same_numbers(rod, tmp_path):
    assert read_case(rod).parameters["mod"] == 3
    assert "leaves out 1 row" in fracfem.run_case(rod, output="whole")["warnings"][0]
    fracfem.run_case("whole/as_run.toml", output="parts", stop_after=9)
    (tmp_path / "rain.csv").write_text("2024-01-02;2\n2024-01-04;6,5\n")
    with pytest.raises(fracfem.InputError, match=r"data\.rain was 2 rows"):
        fracfem.run_case(rod, output="parts", resume=True)
    (tmp_path / "rain.csv").write_text("2024-01-04;6,0\n2024-01-02;2\n")
    fracfem.run_case(rod, output="parts", resume=True)
    assert_same_results(tmp_path / "parts", tmp_path / "whole", tolerance=1e-10)


@pytest.mark.filterwarnings("ignore:.*leaves out")
def test_a_study_takes_a_table_as_it_takes_its_formula(rod):
    errors = [
        [row["error_l2"] for row in fracfem.study(rod, refine="time", levels=2, overrides=source)]
        for source in ([], ["equation.source=2 + 4*t"])
    ]
    assert errors[0] == pytest.approx(errors[1], rel=1e-6)


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ("equation.source=rain", r"write rain\(...\)"),
        ("equation.source=rain(t, x)", "rain takes 1 argument, not 2"),
        ("equation.source=rian(t)", "Did you mean 'rain'"),
        ("data.rain.scale=[1]", "each of the 2 columns"),
        ("data.rain.scale=['mod', 1]", "its own table"),
        ("data.rain.columns=[0, 1]", "at least 1"),
        ("data.rain.between=cubic", "linear, steps"),
        ("data.rain.file=snow.csv", "no such file"),
        ("data.exp.file=rain.csv", "name of a function"),
        ("data.file=rain.csv", r"\[data.NAME\]"),
    ],
)
def test_mistakes_are_named(rod, setting, message):
    with pytest.raises(fracfem.InputError, match=message):
        read_case(rod, [setting])
