"""Measures, against closed forms and against the balance of mass."""

import math

from mpi4py import MPI

import numpy as np
import pytest
from scipy.special import erfcx
from support import python

from fracfem import InputError, run_case, study
from fracfem.cases.building.builder import build
from fracfem.cases.measures.instruments import Instruments
from fracfem.cases.measures.track import samples_of
from fracfem.cases.reading.reader import read_case

# A rod that is filled through a held end and an exchanging one, with a reaction.
FILLED = {
    "mesh": {"shape": "interval", "cells": 8},
    "equation": {"alpha": 0.6, "initial": "x^2", "source": "cos(3*t) - u"},
    "boundary": [
        {"on": "xmin", "type": "dirichlet", "value": "sin(2*t)"},
        {"on": "xmax", "type": "robin", "value": "1 + t", "coefficient": 2},
    ],
    "space": {"projection": "interpolate"},
    "time": {"end": 1, "steps": 40},
    "solver": {"tolerance": 1e-11},
    "measures": {
        "stored": "integral(u)",
        "fed": "cumulative(flux('xmin') + flux('xmax') + integral(cos(3*t) - u), alpha)",
        "left": "flux('xmin')",
        "summed": "cumulative(left) + cumulative(left, 0.3)",
    },
    "output": {"plots": False, "frames": 4, "samples": [0.01, 0.03, 0.51, 0.56, 0.99]},
}
# u = t (1 + x + 2y + 3z), which L1 with linear elements holds exactly.
PLANE = "(1 + x + 2*y + 3*z)"


@pytest.fixture(autouse=True)
def _in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(MPI.COMM_WORLD.bcast(tmp_path))


def table(path):
    MPI.COMM_WORLD.barrier()
    return np.genfromtxt(path, delimiter=",", names=True, ndmin=1)


def measured(case, times, *overrides):
    posed = read_case(case, overrides)
    setup = build(posed)
    rows = samples_of(setup, Instruments(posed.measures, setup), times)
    return dict(zip(posed.measures.named, rows.T, strict=True))


@pytest.mark.parametrize(
    "settings",
    [
        "time.scheme=l1",
        "time.scheme=l2 time.history=direct",
        "time.scheme=alikhanov",
        "time.scheme=bdf4",
        "time.scheme=crank-nicolson",
        "time.scheme=crank-nicolson time.corrections=none",
        "time.scheme=bdf2 time.corrections=[0.6,1.2]",
        "time.steps= time.tolerance=1e-2",
        "equation.alpha=1",
        "solver.plain=true time.scheme=alikhanov",
        "space.method=lumped time.scheme=bdf3 equation.capacity=1+u/4"
        " measures.stored=integral(u+u^2/4)",
        "equation.capacity=1+u/4 measures.stored=integral(u+u^2/4) time.scheme=alikhanov",
        "equation.kind=fokker-planck equation.source=cos(3*t)"
        " measures.fed=cumulative(flux('all')+cos(3*t))",
    ],
)
def test_the_balance_closes_at_every_step(settings):
    run_case(FILLED, overrides=settings.split(), output="out")
    series = table("out/series.csv")
    np.testing.assert_allclose(series["stored"] - series["stored"][0], series["fed"], atol=2e-9)
    assert np.isnan(series["left"][0])
    assert np.isfinite(series["summed"]).all()


@pytest.mark.parametrize(("shape", "slope"), [("rectangle", 0), ("box", 3)])
def test_integrals_and_fluxes_of_a_plane(shape, slope):
    exact = f"t * {PLANE}".replace("3*z", f"{slope}*z" if slope else "0")
    source = exact.replace("t *", "t^0.5 / gamma(1.5) *")
    case = {
        "mesh": {"shape": shape, "cells": 3},
        "equation": {"alpha": 0.5, "source": source},
        "boundary": {"on": "all", "type": "dirichlet", "value": exact},
        "time": {"end": 2, "steps": 8, "grading": 1},
        "solver": {"tolerance": 1e-12},
        "measures": {
            "centre": "integral(x*u) / mass",
            "mass": "integral(u)",
            "spread": "integral((x - centre)^2 * u) / mass",
            "square": "integral(u^2)",
            "growth": "mean(exp(u/t/10), 'xmax')",
            "point": "at(u^2 + x, 0.3, 0.4" + (", 0)" if slope else ")"),
            "west": "flux('xmin')",
            "north": 'flux("ymax")',
            "rest": "flux('all') - west - north - flux('xmax', 'ymin'"
            + (", 'zmin', 'zmax')" if slope else ")"),
            "ramp": "cumulative(t)",
        },
    }
    t = np.array([0.1, 1.3, 2.0])
    found, mean = measured(case, t), 2.5 + slope / 2
    offset = 1 / 12 / mean
    factors = [math.expm1(k) / k for k in (0.2, slope / 10) if k]
    wanted = {
        "mass": t * mean,
        "centre": 0.5 + offset,
        "spread": 1 / 12 - offset**2,
        "square": t**2 * (mean**2 + (5 + slope**2) / 12),
        "growth": math.exp(0.2) * math.prod(factors),
        "point": (2.1 * t) ** 2 + 0.3,
        "west": -t,
        "north": 2 * t,
        "rest": 0.0,
        "ramp": t**2 / 2,
    }
    for name, values in wanted.items():
        np.testing.assert_allclose(found[name], values, rtol=1e-8, atol=1e-9, err_msg=name)


def test_the_balance_closes_in_samples_after_a_jump():
    found = measured(
        FILLED,
        [0.0, 0.49, 0.51, 0.52, 0.56],
        "boundary.1.value=where(t < 0.5, 1, 0)",
        "time.grading=1",
    )
    assert np.ptp(found["stored"] - found["fed"]) < 2e-9


def test_a_flux_from_inside_the_step_has_second_order_at_its_end():
    """u = t³ x, so the flux at x = 1 is t³."""
    case = {
        "mesh": {"shape": "interval", "cells": 8},
        "equation": {"alpha": 0.6, "source": "6 * x * t^2.4 / gamma(3.4)"},
        "boundary": {"on": "all", "type": "dirichlet", "value": "t^3 * x"},
        "time": {"end": 1, "scheme": "alikhanov", "grading": 1},
        "measures": {"q": "flux('xmax')"},
    }
    coarse, fine = (measured(case, [1], f"time.steps={n}")["q"][0] - 1 for n in (40, 80))
    assert 1.85 < math.log2(coarse / fine) < 2.15


@pytest.mark.parametrize("order", [0.3, 1])
@pytest.mark.parametrize("scheme", ["bdf2", "crank-nicolson"])
def test_a_sum_of_another_order_has_second_order_after_a_rough_start(scheme, order):
    """A deep body that starts at 1 gives off t^(-α/2) / Γ(1 − α/2) through a face held at 0."""
    case = {
        "mesh": {"shape": "interval", "cells": 3200},
        "equation": {"alpha": 0.5, "initial": 1},
        "boundary": {"on": "xmin", "type": "dirichlet"},
        "time": {"end": 1e-4, "scheme": scheme},
        "measures": {"gone": f"-cumulative(flux('xmin'), {order})"},
    }
    a, b, c = (measured(case, [1e-4], f"time.steps={n}")["gone"][0] for n in (16, 32, 64))
    assert 1.85 < math.log2((a - b) / (b - c)) < 2.15
    # The projection cuts off a part of the first cell, which is 1/320 of the depth that empties.
    assert c == pytest.approx(1e-4 ** (order - 0.25) / math.gamma(order + 0.75), rel=2e-3)


def relaxing(rate, source="0", **time):
    """D^(1/2) u = source − rate·u from u = 1, the same everywhere."""
    return {
        "mesh": {"shape": "interval", "cells": 2},
        "equation": {"alpha": 0.5, "initial": 1, "source": f"{source} - {rate}*u"},
        "time": {"end": 1, **time},
        "measures": {"value": "mean(u)", "half": "cumulative(1, 0.25)"},
    }


@pytest.mark.parametrize("rate", [1, 100])
@pytest.mark.parametrize(("scheme", "grading"), [("l1", 1), ("l2", 5), ("bdf4", 1)])
def test_samples_are_as_accurate_as_the_steps_around_them(rate, scheme, grading):
    case = relaxing(rate, steps=32, scheme=scheme, grading=grading)
    ends = (np.arange(33) / 32) ** grading
    inside = ends[:-1] + 0.3 * np.diff(ends)
    at_ends, between = (
        np.abs(measured(case, t)["value"] - erfcx(rate * np.sqrt(t))) for t in (ends, inside)
    )
    # An error that changes its sign is small by chance, so a few steps around count.
    around = np.array([at_ends[max(k - 2, 0) : k + 3].max() for k in range(32)])
    assert (between <= 2 * around).all()


def test_a_sample_before_a_jump_does_not_feel_it():
    case = relaxing(1, "where(t > 0.515, 50, 0)", steps=50, scheme="l2", grading=1)
    found = measured(case, [0.51])
    assert found["value"] == pytest.approx(erfcx(math.sqrt(0.51)), abs=2e-3)
    assert found["half"] == pytest.approx(0.51**0.25 / math.gamma(1.25), abs=2e-3)


def test_lumped_samples_keep_the_bounds_and_the_mass():
    case = {
        "mesh": {"shape": "interval", "cells": 40},
        "equation": {"alpha": 0.9, "initial": "x < 0.3", "diffusion": 0.003},
        "space": {"method": "lumped"},
        "time": {"end": 1, "steps": 9},
        "output": {"samples": 50, "frames": 0, "plots": False},
    }
    run_case(case, output="out")
    samples = table("out/samples.csv")
    np.testing.assert_allclose(samples["t"], np.linspace(0, 1, 50))
    assert samples["min"].min() >= 0
    assert samples["max"].max() <= 1 + 1e-12
    assert np.ptp(samples["integral"]) < 1e-11


@pytest.mark.parametrize(
    "settings",
    [
        "time.scheme=alikhanov",
        "time.scheme=bdf4",
        "time.scheme=bdf2 time.corrections=[0.6,1.2]",
        "time.steps= time.tolerance=1e-2",
    ],
)
def test_a_resumed_run_writes_the_same_tables(settings):
    run_case(FILLED, overrides=settings.split(), output="whole")
    for steps in (0, 1, 1, 19, None):
        run_case(FILLED, overrides=settings.split(), output="parts", resume=True, stop_after=steps)
    for name in ("series.csv", "samples.csv"):
        whole, parts = (table(f"{folder}/{name}").tolist() for folder in ("whole", "parts"))
        np.testing.assert_allclose(parts, whole, rtol=1e-8, atol=1e-9)


def test_a_study_lists_the_measures_of_each_level():
    case = relaxing(1, steps=32) | {"output": {"plots": False}}
    study(case, refine="time", levels=2, output="out")
    levels = table("out/study_measures.csv")
    coarse, fine = levels["value"] - erfcx(1)
    assert levels["steps"].tolist() == [32, 64]
    assert 1.35 < math.log2(coarse / fine) < 1.65


def test_the_files_hold_the_measures(tmp_path):
    case = FILLED | {"measures": {"_größe": "2 * mean", "mean": "mean(u)"}}
    summary = run_case(case, overrides=["output.plots=true"], output="out")
    assert summary["final"]["measures"]["_größe"] == pytest.approx(2 * summary["final"]["integral"])
    for name in ("series.csv", "samples.csv"):
        assert (tmp_path / "out" / name).read_text().startswith("t,integral,min,max,_größe,mean\n")
    assert (tmp_path / "out/measures.png").stat().st_size
    assert read_case("out/as_run.toml").identity() == read_case(case).identity()


@pytest.mark.parametrize(
    ("measures", "message"),
    [
        ({"=1+1": "t"}, "needs a name"),
        ({"$x$": "t"}, "needs a name"),
        ({"probe_1": "t"}, "is a column"),
        ({"a": "b", "b": "cumulative(a)"}, "a → b → a"),
        ({"a": "u"}, "Put it inside"),
        ({"a": "integral(cumulative(u))"}, "Put it inside"),
        ({"a": "flux(xmax)"}, "in quotes"),
        ({"a": "flux('xmax)"}, "never closed"),
        ({"a": "flux('top')"}, "measures.a.*no boundary 'top'"),
        ({"a": "at(u, 2)"}, "measures.a.*outside the mesh"),
        ({"a": "at(u, t)"}, "one number for each axis"),
        ({"a": "cumulative(t, -1)"}, "order must be"),
    ],
)
def test_a_wrong_measure_is_refused_before_anything_is_written(tmp_path, measures, message):
    with pytest.raises(InputError, match=message):
        run_case(FILLED | {"measures": measures}, output="out")
    assert not (tmp_path / "out").exists()


def test_on_three_ranks():
    chosen = "plane or (resumed and bdf4) or (balance and (bdf4 or fokker or capacity))"
    done = python("-m", "pytest", "-q", "-p", "no:cacheprovider", __file__, "-k", chosen, ranks=3)
    assert done.returncode == 0, done.stdout + done.stderr
