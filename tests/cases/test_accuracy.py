"""Cases that name an accuracy, and the warning of those that name their steps."""

import copy
import math
import re
import warnings

import numpy as np
import pytest
from runs import decay, read_summary
from stepping.automatic.rods import inverted

import fracfem
from fracfem import InputError

# Without diffusion, every node solves Dᵅu + u = f.
TANK = {
    "mesh": {"shape": "interval", "cells": 2},
    "equation": {"alpha": 0.5, "initial": 1, "source": "-u"},
    "time": {"end": 1},
    "output": {"plots": False, "frames": 0},
}
SLAB = TANK | {
    "mesh": {"shape": "interval", "cells": 16},
    "equation": {"alpha": 0.9, "initial": 1, "bounds": [0, 1]},
    "boundary": [{"on": "xmin", "type": "dirichlet"}],
}


def run(case, folder, *overrides):
    return fracfem.run_case(copy.deepcopy(case), overrides=overrides, output=folder)


def samples(folder):
    return np.genfromtxt(folder / "samples.csv", delimiter=",", names=True)


def test_a_case_with_no_steps_gets_the_default_and_tells_its_error(tmp_path, capsys):
    summary = fracfem.run_case(TANK, output=tmp_path, quiet=False)
    error = abs(summary["final"]["max"] - decay(1)) / (1 - decay(1))
    assert error < 1e-4
    assert 1 / 3 < summary["estimated_error"] / error < 3
    assert re.search(r"(?s)in time alone.*fracfem.study", capsys.readouterr().out)
    again = fracfem.run_case(tmp_path / "as_run.toml", output=tmp_path / "again")
    assert again["final"] == summary["final"]


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ("time.steps=10", "does not go with `time.accuracy`"),
        ("time.tolerance=1e-3", "does not go with `time.accuracy`"),
        ("time.scheme=l1", "does not go with `time.accuracy`"),
        ("time.grading=2", "does not go with `time.accuracy`"),
        ("time.corrections=none", "automatic steps"),
        ("time.nonlinearity=lagged", "'lagged' with an `accuracy`"),
        ("time.accuracy=0.5", "between 1e-09 and 0.1"),
    ],
)
def test_what_does_not_go_with_an_accuracy_is_named(tmp_path, setting, message):
    with pytest.raises(InputError, match=re.escape(message)):
        run(TANK, tmp_path, "time.accuracy=1e-3", setting)


@pytest.mark.parametrize("count", [20, 1000])
def test_samples_and_their_sums_have_the_accuracy(tmp_path, count):
    sums = ["measures.whole=cumulative(mean(u))", "measures.half=cumulative(mean(u), 0.5)"]
    summary = run(TANK, tmp_path, "time.accuracy=1e-6", f"output.samples={count}", *sums)
    rows = samples(tmp_path)
    exact = np.array([decay(1, t) for t in rows["t"]])
    assert np.abs(rows["max"] - exact).max() < 1e-6 * (1 - decay(1))
    assert np.abs(rows["half"] - (1 - exact)).max() < 1e-6
    assert np.abs(rows["whole"] - (exact - 1 + 2 * np.sqrt(rows["t"] / math.pi))).max() < 1e-6
    assert summary["steps"] < 400


def test_the_sums_of_a_singular_flux_have_the_accuracy(tmp_path):
    """One linear cell, whose left end rises to 1 at t = 0.2. The amount is (1 + u(1))/2."""
    orders = {"whole": 1, "own": 0.9, "half": 0.5}
    case = TANK | {
        "mesh": {"shape": "interval", "cells": 1},
        "equation": {"alpha": 0.9},
        "boundary": [{"on": "xmin", "type": "dirichlet", "value": "where(t < 0.2, 0, 1)"}],
        "measures": {name: f"cumulative(flux('all'), {order})" for name, order in orders.items()},
    }
    run(case, tmp_path, "output.samples=[0.3, 1]")
    rows = samples(tmp_path)

    def flux(s):
        return s**0.9 * (1 + (1 - s**0.9 / 6) / (1 + s**0.9 / 3)) / (2 * s)

    for name, order in orders.items():
        exact = [inverted(lambda s, order=order: flux(s) / s**order, t - 0.2) for t in rows["t"]]
        np.testing.assert_allclose(rows[name], exact, rtol=0, atol=1e-4)


@pytest.mark.parametrize("accuracy", [1e-2, 1e-4])
@pytest.mark.parametrize("alpha", [0.2, 1])
def test_lumped_mass_keeps_its_bounds_at_every_step(tmp_path, alpha, accuracy):
    case = SLAB | {
        "boundary": [{"on": "xmin", "type": "dirichlet", "value": "where(t < 0.1, 0, 1)"}]
    }
    settings = ["space.method=lumped", f"equation.alpha={alpha}", f"time.accuracy={accuracy}"]
    low, high = run(case, tmp_path, *settings, "equation.bounds=", "time.end=50")["range"]
    assert low >= -accuracy
    assert high <= 1 + accuracy


def tabled(folder, times, values, between):
    np.savetxt(folder / "feed.csv", np.column_stack([times, values]), delimiter=",")
    data = {"feed": {"file": str(folder / "feed.csv"), "between": between}}
    return TANK | {"equation": {"alpha": 1, "source": "feed(t)"}, "data": data}


@pytest.mark.parametrize("between", ["linear", "steps"])
def test_slight_rows_of_a_table_are_stepped_over_and_one_spike_is_not(tmp_path, between):
    times = np.linspace(0, 1, 30_001)
    values = 1 + 1e-8 * np.random.default_rng(0).standard_normal(len(times))
    values[17_777] += 300
    summary = run(tabled(tmp_path, times, values, between), tmp_path / "out")
    assert summary["final"]["max"] == pytest.approx(1.01, abs=1e-4)
    assert summary["steps"] < 300


@pytest.mark.parametrize("between", ["linear", "steps"])
def test_the_noise_before_a_pulse_is_stepped_over(tmp_path, between):
    times = np.linspace(0, 1, 2001)
    values = 1e-8 * np.random.default_rng(0).standard_normal(len(times))
    values[1200:1220] += 1
    summary = run(tabled(tmp_path, times, values, between), tmp_path / "out")
    assert summary["final"]["max"] == pytest.approx(0.01, rel=1e-4)
    assert summary["steps"] < 300


def test_a_coarse_table_is_followed_through_its_corners(tmp_path):
    times, values = np.linspace(0, 1, 12), np.random.default_rng(1).uniform(0, 1, 12)
    summary = run(tabled(tmp_path, times, values, "linear"), tmp_path / "out", "time.accuracy=1e-6")
    assert summary["final"]["max"] == pytest.approx(np.trapezoid(values, times), rel=1e-6)


@pytest.mark.parametrize(
    ("source", "total"),
    [
        ("where(mod(t, 0.25) < 0.001, 1, 0)", 0.004),
        ("max(0, 1 - abs(t - 0.6)/5e-4)", 5e-4),
        ("1 + exp(-((t - 0.6 - 0*x)/2e-4)^2) * 100", 1 + 0.02 * math.sqrt(math.pi)),
        ("exp(-((t - 0.6)/2e-4)^2 - 1e-12*x)", 2e-4 * math.sqrt(math.pi)),
    ],
)
def test_short_pulses_are_found(tmp_path, source, total):
    case = TANK | {"equation": {"alpha": 1, "source": source}}
    assert run(case, tmp_path)["final"]["max"] == pytest.approx(total, rel=1e-4)
    with pytest.warns(fracfem.FracfemWarning, match="inside a step.*accuracy"):
        run(case, tmp_path, "time.steps=37")


@pytest.mark.parametrize(
    ("source", "total"),
    [
        ("where(t < 1e-6, 1e6, 0) + 5*exp(-((t - 0.7313)/1e-3)^2)", 1 + 5e-3 * math.sqrt(math.pi)),
        ("t + 100*exp(-((t - 0.7313)/3e-4)^2)", 0.5 + 0.03 * math.sqrt(math.pi)),
        ("0.1 + 100*exp(-(1 + 1e-9*u)*((t - 0.7313)/3e-4)^2)", 0.1 + 0.03 * math.sqrt(math.pi)),
    ],
)
def test_a_bell_is_not_hidden_by_a_spike_a_trend_or_u(tmp_path, source, total):
    case = TANK | {"equation": {"alpha": 1, "source": source}}
    assert run(case, tmp_path)["final"]["max"] == pytest.approx(total, rel=1e-4)


def test_a_run_that_stops_before_any_time_asked_for_shows_no_estimate(tmp_path, capsys):
    fracfem.run_case(TANK, output=tmp_path, stop_after=5, quiet=False)
    printed = capsys.readouterr().out
    assert "Stopped" in printed
    assert "of the spread" not in printed


@pytest.mark.parametrize(
    ("source", "steps"),
    [
        ("where(t < 0.5, 1, 0)", 10),
        ("where(t < 0.5001, 1, 0)", 2000),
        ("1 + where(t < 0.51, 1e-6, 0)", 10),
        ("sin(6*t) + t^-0.3", 16),
    ],
)
def test_fixed_steps_that_see_their_data_do_not_warn(tmp_path, source, steps):
    case = TANK | {"equation": {"alpha": 1, "source": source}}
    with warnings.catch_warnings(action="error"):
        assert not run(case, tmp_path, f"time.steps={steps}")["warnings"]


def test_a_stopped_case_resumes_with_its_estimate(tmp_path):
    case = SLAB | {"measures": {"out": "cumulative(flux('all'))"}, "space": {"method": "lumped"}}
    whole = run(case, tmp_path / "whole", "output.samples=300")
    for options in ({"stop_after": 70}, {"resume": True}):
        fracfem.run_case(
            case, overrides=["output.samples=300"], output=tmp_path / "parts", **options
        )
    parts = read_summary(tmp_path / "parts")
    assert parts["estimated_error"] == pytest.approx(whole["estimated_error"], rel=0.05)
    wanted = samples(tmp_path / "whole")["out"]
    np.testing.assert_allclose(samples(tmp_path / "parts")["out"], wanted, atol=1e-6)


def test_studies(tmp_path):
    case = TANK | {"equation": {"alpha": 0.5, "initial": "cos(pi*x)"}}
    settings = ["mesh.cells=8", "time.accuracy=1e-2"]
    rows = fracfem.study(case, refine="space", levels=2, overrides=settings, output=tmp_path)
    assert rows[-1]["rate_l2"] == pytest.approx(2, abs=0.1)
    rows = fracfem.study(case, refine="time", levels=3, overrides=settings, output=tmp_path)
    assert all(0 < row["error_max"] < 2e-2 / 10**level for level, row in enumerate(rows))
    assert rows[2]["error_max"] < rows[0]["error_max"] / 10
    with pytest.raises(InputError, match="below 1e-09"):
        fracfem.study(case, refine="time", levels=8, overrides=settings, output=tmp_path)
