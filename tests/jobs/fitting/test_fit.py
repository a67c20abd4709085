"""Whole fits of tiny cases, whose data come from exact solutions."""

import gc
import json
import math
import os
import signal
import weakref
from pathlib import Path

import dolfinx
import numpy as np
import psutil
import pytest
from scipy import optimize, stats
from support import launcher, python, started
from synthetic import example_table, fed, noise, relaxed

import fracfem
from fracfem.cases.building import builder
from fracfem.cli.main import main
from fracfem.jobs.fitting.runs import trials
from fracfem.jobs.fitting.runs.trials import quick_collections

pytestmark = pytest.mark.filterwarnings("ignore::fracfem.FracfemWarning")
OTHER_STEPS = ({"scheme": "l2", "steps": 200}, {"tolerance": 1e-3})
TIMES = np.linspace(0.25, 4, 16)


@pytest.fixture(autouse=True)
def in_scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def table(name, *columns):
    np.savetxt(f"{name}.csv", np.column_stack(columns), delimiter=",")
    return {name: {"file": f"{name}.csv", "columns": list(range(1, len(columns) + 1))}}


def decay(values, vary, parameters, times=TIMES, equation=(), curve=(), **tables):
    """A closed rod, in which u solves Dᵅu = −k u from u = 1."""
    return {
        "parameters": parameters,
        "mesh": {"shape": "interval", "cells": 2},
        "equation": {"alpha": 0.6, "source": "-k*u", "initial": 1, **dict(equation)},
        "time": {"scheme": "l2", "steps": 64},
        "data": table("d", times, values),
        "fit": {"vary": vary, "curve": [{"data": "d", "model": "at(u, 0.5)", **dict(curve)}]},
        "output": {"plots": False},
    } | tables


def reference(residuals, start):
    """The values, the covariance and ssr of SciPy's fit of an exact solution."""
    best = optimize.least_squares(lambda z: residuals(z * start), np.ones(len(start)), "3-point")
    ssr, inverse = best.fun @ best.fun, np.linalg.inv(best.jac.T @ best.jac)
    covariance = ssr / (len(best.fun) - len(start)) * inverse * np.outer(start, start)
    return best.x * start, covariance, ssr


def assert_agrees(result, residuals, start):
    values, covariance, ssr = reference(residuals, start)
    errors, entries = np.sqrt(np.diag(covariance)), result["parameters"].values()
    assert [entry["stderr"] for entry in entries] == pytest.approx(errors, rel=0.03)
    assert ([entry["value"] for entry in entries] - values) / errors == pytest.approx(0, abs=0.15)
    assert result["ssr"] == pytest.approx(ssr, rel=0.02)
    return covariance / np.outer(errors, errors)


def warned(result, *words):
    return any(all(word in text for word in words) for text in result["warnings"])


def test_a_fit_from_ten_times_off_has_the_statistics_of_the_exact_solution(capsys):
    data = relaxed(TIMES, 0.7, 0.8) + noise(16, 0.01)
    case = decay(data, ["alpha", "k"], {"k": 8, "rate": "2*k"}, output={})
    case["equation"]["source"] = "-rate/2*u"
    case["time"] = {"accuracy": 5e-4}
    result, folder = fracfem.fit(case, quiet=False), Path("results/case")
    assert result == json.loads((folder / "fit.json").read_text())
    assert (result["status"], result["points"], result["warnings"]) == ("converged", 16, [])
    wanted = assert_agrees(result, lambda p: relaxed(TIMES, *p) - data, [0.7, 0.8])
    assert result["correlation"]["k"] == pytest.approx({"alpha": wanted[0, 1], "k": 1}, abs=0.02)
    assert_agrees(result["classical"], lambda p: np.exp(-p[0] * TIMES) - data, [0.8])
    for fit, count in ((result, 2), (result["classical"], 1)):
        k = fit["parameters"]["k"]
        assert k["interval"] == pytest.approx(
            stats.t.interval(0.95, 16 - count, k["value"], k["stderr"])
        )
        assert fit["aic"] == pytest.approx(16 * math.log(fit["ssr"] / 16) + 2 * count)
    said = " ".join(capsys.readouterr().out.split())
    assert "data favour a fractional order" in said and "no proof of a memory" in said
    assert (folder / "fit.png").read_bytes().startswith(b"\x89PNG")

    rows = np.genfromtxt(folder / "fit.csv", delimiter=",", names=True)
    assert rows.dtype.names == ("curve", "t", "datum", "model", "residual")
    assert rows["residual"] == pytest.approx(rows["model"] - data)
    assert 'rate = "2*k"' in (folder / "fitted.toml").read_text()
    os.chdir(folder)
    settings = ["measures.m=mean(u)", "output.plots=false", "output.frames=0"]
    again = fracfem.run_case("fitted.toml", overrides=settings)
    assert again["time"] == 4
    assert again["final"]["measures"]["m"] == pytest.approx(rows["model"][-1], rel=1e-7)


@pytest.mark.parametrize("unit", [1, pytest.param(1e-6, marks=pytest.mark.slow)])
def test_a_clock_offset_from_zero_with_weights_and_logarithms(unit):
    clock = np.append(-0.5, TIMES + 0.3)
    data = relaxed(clock - 0.3, 0.6, 2) * np.exp(noise(17, 0.01))
    curve = {"shift": "t0", "residual": "log", "sigma": f"1 + t/{unit}"}
    start = {"k": unit**-0.6, "t0": 0}
    result = fracfem.fit(decay(data, ["k", "t0"], start, clock * unit, curve=curve))

    def residuals(p):
        return np.log(relaxed(clock * unit - p[1], 0.6, p[0]) / data) / (1 + clock)

    assert_agrees(result, residuals, [2 * unit**-0.6, 0.3 * unit])
    rows = np.loadtxt("results/case/fit.csv", delimiter=",", skiprows=1)
    assert rows[0, 1:4] == pytest.approx([-0.5 * unit, data[0], 1])


def test_two_experiments_and_a_profile_on_a_mesh_whose_length_varies():
    x = np.linspace(0, 1.2, 9)

    def exact(length, size):
        rate = (math.pi / length) ** 2
        curves = [size * relaxed(TIMES, 0.6, speed * rate) for speed in (0.2, 0.6)]
        return np.concatenate(
            [*curves, 2 * size * np.cos(math.pi * x / length) * relaxed([1], 0.6, 0.2 * rate)]
        )

    data = exact(1.5, 2) + noise(41, 0.02)
    tables = table("a", TIMES, data[:16]) | table("b", TIMES, data[16:32])
    curves = [
        {"data": "a", "model": "at(u, 0)"},
        {"data": "b", "model": "-at(u, L)", "parameters": {"D": "3*D"}},
        {"data": "c", "model": "2*u", "time": 1.5, "shift": 0.5},
    ]
    case = {
        "parameters": {"L": 2, "A": 1, "D": 0.2},
        "mesh": {"shape": "interval", "upper": "L", "cells": 10},
        "space": {"degree": 2},
        "equation": {"alpha": 0.6, "diffusion": "D", "initial": "A*cos(pi*x/L)"},
        "time": {"scheme": "l2", "steps": 80},
        "data": tables | table("c", x, data[32:]),
        "fit": {"vary": {"L": [1.2, 5], "A": []}, "curve": curves},
    }
    result = fracfem.fit(case)
    assert_agrees(result, lambda p: exact(*p) - data, [1.5, 2])
    assert "classical" not in result
    rows = np.genfromtxt("results/case/fit.csv", delimiter=",", names=True)
    assert rows["curve"].tolist() == [1] * 16 + [2] * 16 + [3] * 9
    assert rows["x"][32:] == pytest.approx(x) and set(rows["t"][32:]) == {1.5}


def test_a_tail_below_the_accuracy_is_warned_of():
    data = np.exp(-3 * TIMES + noise(16, 0.05))
    case = decay(data, ["k"], {"k": 0.3}, equation={"alpha": 1}, curve={"residual": "log"})
    result = fracfem.fit(case | {"time": {"accuracy": 1e-2}})
    assert warned(result, "too coarse for the tail", "time.accuracy")
    assert result["parameters"]["k"]["value"] == pytest.approx(3, rel=0.1)


def test_trials_leave_nothing_behind_and_share_their_mesh_and_forms(monkeypatch):
    setups, meshes, alive, modules = weakref.WeakSet(), set(), [], []

    def build(*arguments):
        alive.append(len(setups))
        modules.append(
            len({line for line in Path("/proc/self/maps").read_text().split() if "libffcx" in line})
        )
        setups.add(setup := builder.build(*arguments))
        meshes.add(setup.domain)
        return setup

    monkeypatch.setattr(trials, "build", build)
    case = decay(relaxed(TIMES, 0.7, 0.8), ["alpha", "k"], {"k": 1}, time={"steps": 4})
    assert fracfem.fit(case)["runs"] == len(alive) > 10
    assert (max(alive), len(meshes), len(set(modules[1:]))) == (0, 2, 1)  # one mesh is the finer


def test_what_the_data_cannot_determine_has_no_error_bar():
    data = 2 * relaxed(TIMES, 0.6, 0.8) + noise(16, 0.01)
    parameters = {"a": 1, "b": 2, "k": "a/b", "idle": 3, "A": 1.5}
    case = decay(data, ["a", "b", "idle", "A"], parameters, equation={"initial": "A"})
    result = fracfem.fit(case)
    found = result["parameters"]
    assert result["status"] == "converged"
    assert [found[name]["stderr"] for name in ("a", "b", "idle")] == [None] * 3
    assert warned(result, "a and b apart") and warned(result, "cannot determine idle")
    (k, _), covariance, _ = reference(lambda p: p[1] * relaxed(TIMES, 0.6, p[0]) - data, [0.8, 2])
    assert found["a"]["value"] / found["b"]["value"] == pytest.approx(k, rel=0.005)
    assert found["A"]["stderr"] == pytest.approx(math.sqrt(covariance[1, 1] * 14 / 12), rel=0.03)


def test_an_order_stays_in_its_range_and_a_rate_keeps_its_sign():
    data = np.cos(TIMES / 3)
    equation = {"alpha": "a", "source": "-k*u + gain"}
    case = decay(data, ["a", "gain"], {"a": 0.9, "k": 0.1, "gain": 0.01}, equation=equation)
    result = fracfem.fit(case)
    a, gain = result["parameters"].values()
    assert (a["value"], a["at_bound"], gain["at_bound"]) == (1, True, True)
    assert 0 < gain["value"] < 1e-4
    assert warned(result, "a sits on its bound, 1") and warned(result, "streaks")
    assert result["ssr"] == pytest.approx(np.sum((np.exp(-0.1 * TIMES) - data) ** 2), rel=1e-3)
    assert result["classical"]["aic"] == pytest.approx(result["aic"] - 2, abs=0.01)


def test_runs_that_fail_at_the_start_and_on_the_way_are_survived():
    """u' = k u² blows up at t = 1/k, which for the best k is just after the last datum."""
    data = 1 / (1 - 0.2 * TIMES) + noise(16, 0.2)
    case = decay(data, ["k"], {"k": 1}, equation={"alpha": 1, "source": "k*u^2"})
    case["time"] = {"scheme": "bdf3", "steps": 64}
    assert_agrees(fracfem.fit(case), lambda p: 1 / (1 - p[0] * TIMES) - data, [0.2])


def test_parameters_inside_the_order_get_past_orders_above_1():
    """With α(t) = a + b t, the source of u = t is t^(1 − α)/Γ(2 − α), which L1 holds exactly."""
    order = "(0.6 + 0.09*t)"
    equation = {"alpha": "a + b*t", "initial": 0, "source": f"t^(1 - {order})/gamma(2 - {order})"}
    case = decay(TIMES, ["a", "b"], {"a": 0.3, "b": 0.15}, equation=equation, time={"steps": 16})
    values = [entry["value"] for entry in fracfem.fit(case)["parameters"].values()]
    assert values == pytest.approx([0.6, 0.09], rel=1e-4)


def test_a_fit_whose_runs_all_fail_has_the_status_failed():
    case = decay(TIMES, ["k"], {"k": 1}, curve={"model": "sqrt(-mean(u))"})
    case["time"]["steps"] = 4
    with pytest.raises(fracfem.RunError, match=r"fit\.curve\.1\.model` is nan"):
        fracfem.fit(case)
    assert json.loads(Path("results/case/fit.json").read_text())["status"] == "failed"


def test_more_starts_find_the_deeper_minimum_and_say_that_they_disagree():
    data = np.sin(4 * TIMES) + noise(16, 0.05)
    case = decay(data, {"w": [0.5, 5]}, {"w": 1, "k": 0}, curve={"model": "sin(w*t)*mean(u)"})
    case["fit"]["starts"], case["time"]["steps"] = 4, 4
    result = fracfem.fit(case)
    assert_agrees(result, lambda p: np.sin(p[0] * TIMES) - data, [4])
    assert warned(result, "starts disagree")


def filling(values, times=TIMES, vary=("alpha", "k"), **options):
    """A closed rod that is fed at the rate k, for which a few steps are enough."""
    vary, equation = vary if isinstance(vary, dict) else list(vary), {"source": "k", "initial": 0}
    time = {"scheme": "bdf2", "steps": 16, "corrections": ["alpha"]}
    return decay(values, vary, {"k": 1}, times, equation, time=time, **options)


def spoken(capsys, case):
    return fracfem.fit(case, quiet=False), " ".join(capsys.readouterr().out.split())


def test_a_model_that_misses_the_data_gives_no_verdict(capsys):
    case = filling(50 + TIMES, vary=["alpha"])
    result, said = spoken(capsys, case)
    assert warned(result, "no better than a constant", "span 50.2 to 54")
    assert not warned(result, "streaks")
    assert "cannot say whether" in said


def test_a_gain_in_aic_that_few_points_give_by_chance_is_not_believed(capsys):
    times, data = np.array([1.0, 2, 4]), np.array([1, 1.7, 2.4])
    result, said = spoken(capsys, filling(data, times))
    ssr = reference(lambda p: p[1] * fed(times, p[0]) - data, [0.6, 1])[2]
    classical = data @ data - (data @ times) ** 2 / (times @ times)
    assert 3 * math.log(classical / ssr) - 2 > 2 and stats.f.sf(classical / ssr - 1, 1, 1) > 0.05
    assert result["ssr"] == pytest.approx(ssr, rel=0.02)
    assert "do not favour" in said and "only 3 points" in said


def test_a_classical_fit_that_a_bound_holds_back_is_warned_of():
    data = fed(TIMES, 0.6) + noise(16, 0.02)
    assert data @ TIMES / (TIMES @ TIMES) < 0.8  # the best classical rate
    result = fracfem.fit(filling(data, vary={"alpha": [], "k": [0.9, 2]}))
    assert len(result["warnings"]) == 1 and warned(result, "classical fit k is held at 0.9")


def test_a_curve_with_its_own_order_is_not_passed_off_as_classical(capsys):
    case = filling(fed(TIMES, 0.5) + noise(16, 0.02), curve={"parameters": {"alpha": 0.5}})
    result, said = spoken(capsys, case)
    assert warned(result, "only in part", "0.5") and "leave the order open" in said


def test_a_parameter_that_runs_off_is_called_back():
    """From w = 10, downhill is towards infinity, where w has no effect."""

    def model(w):
        return fed(TIMES, 0.6) + 8 * w * (1.5 - w) * TIMES / (1 + w**4)

    data = model(0.5) + noise(16, 0.02)
    case = filling(data, vary=["w"], curve={"model": "mean(u) + 8*w*(1.5 - w)*t/(1 + w^4)"})
    case["parameters"]["w"] = 10
    assert fracfem.fit(case)["ssr"] <= np.sum((model(0.5) - data) ** 2)


def test_a_mistyped_datum_is_named():
    data = fed(TIMES, 0.6) + noise(16, 0.02)
    data[3] = 1.75
    assert warned(fracfem.fit(filling(data, vary=["k"])), "stands out", "1.75 at t = 1 ")


@pytest.mark.parametrize("sigma", [1, 1000])
def test_curves_in_different_units_need_their_sigma(sigma):
    case = filling(fed(TIMES, 0.6) + noise(16, 0.03), vary=["k"])
    case["data"] |= table("grams", TIMES, 1000 * (fed(TIMES, 0.6) + noise(16, 0.03, seed=2)))
    case["fit"]["curve"].append({"data": "grams", "model": "1000*mean(u)", "sigma": sigma})
    result = fracfem.fit(case)
    assert len(result["warnings"]) == warned(result, "scatter unequally") == (sigma == 1)


def test_data_may_be_scaled_by_a_parameter_where_only_their_ratios_count():
    data = 3 * fed(TIMES, 0.6) * np.exp(noise(16, 0.02))
    case = filling(data, vary=["M"], curve={"residual": "log"})
    case["parameters"]["M"], case["data"]["d"]["scale"] = 1, [1, "1/M"]
    assert_agrees(fracfem.fit(case), lambda p: np.log(p[0] * fed(TIMES, 0.6) / data), [3])


@pytest.mark.parametrize(("cells", "steps", "cause"), [(3, 48, "mesh is"), (16, 5, "steps are")])
def test_a_coarse_mesh_and_coarse_steps_are_told_apart(cells, steps, cause):
    data = relaxed(TIMES, 0.6, 0.1 * math.pi**2) + noise(16, 0.003)
    equation = {"source": 0, "diffusion": "k", "initial": "cos(pi*x)"}
    case = decay(data, ["k"], {"k": 0.1}, equation=equation, curve={"model": "at(u, 0)"})
    case["mesh"]["cells"], case["time"]["steps"], case["space"] = (
        cells,
        steps,
        {"degree": 1 + (cells > 3)},
    )
    coarse = [text for text in fracfem.fit(case)["warnings"] if "coarse" in text]
    assert len(coarse) == 1 and coarse[0].startswith(f"The {cause} coarse")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ('fit.vary=["K"]', "not in .parameters.. Did you mean 'k'"),
        ("fit.vary=[]", "is empty"),
        ("fit.vary={k = [2, 3]}", "outside its bounds"),
        ("fit.vary={k = [3]}", "takes .low, high."),
        ("equation.alpha=[0.5, 0.8]", "does not give the order as one number"),
        ("mesh.cells=2*k", "k cannot vary"),
        ("fit.curve.1.data=e", "must name a .data.NAME. table"),
        ("fit.curve.1.model=u", "has many values"),
        ("fit.curve.1.model=at(u, 7)", "outside the mesh"),
        ("fit.curve.1.residual=log", "positive data, and line 3 of 'd.csv' has 0"),
        ("fit.curve.1.sigma=value", "sigma` must be positive"),
        ("fit.curve.1.sigma=k", "depends on k, which varies"),
        ('data.d.scale=[1, "1/k"]', "scale` depends on k, which varies"),
        ("fit.curve.1.parameters={speed = 2}", "'speed', which is not in"),
        ("fit.curve.1.shift=9", "No datum of .fit. comes after t = 0"),
        ("fit.curve.1.weight=2", "Unknown key"),
        ("fit.curve=", "needs a ..fit.curve.."),
        ("data.d.file=few.csv", "too few points"),
        ("data.d.file=empty.csv", "empty.csv"),
        ("time.end=2", "after `time.end`"),
    ],
)
def test_bad_input_is_refused_and_writes_nothing(change, message):
    Path("few.csv").write_text("1,2\n2,3\n")
    Path("empty.csv").write_text("t,c\n")
    with pytest.raises(fracfem.InputError, match=message):
        fracfem.fit(decay([2, 1, 0], ["alpha", "k"], {"k": 1}, [1, 2, 3]), overrides=[change])
    assert not Path("results").exists()


def test_the_example_has_the_exact_solution_with_noise_and_keeps_a_users_file():
    assert main(["new", "fit", "here/bead.toml"]) == 0
    assert Path("here/bead.csv").read_text() == example_table()
    Path("here/bead.toml").unlink()
    assert main(["new", "fit", "here/bead.toml"]) == 2


@pytest.mark.parametrize("ranks", [1, pytest.param(2, marks=pytest.mark.slow)])
def test_ctrl_c_keeps_the_best_values_so_far(ranks):
    assert main(["new", "fit"]) == 0
    words = [
        "-m",
        "fracfem",
        "fit",
        "case.toml",
        "--set=fit.starts=500",
        "--set=output.plots=false",
    ]
    with started([*launcher(ranks), *words]) as job:
        lines = [job.stdout.readline() for _ in range(4)]
        last = psutil.Process(job.pid).children(recursive=True)[-1] if ranks > 1 else job
        last.send_signal(signal.SIGINT)
        output, errors = job.communicate(timeout=120)
    assert job.returncode == 0 and "Stopped" in output, errors
    result = json.loads(Path("results/case/fit.json").read_text())
    assert result["status"] == "stopped"
    assert result["ssr"] <= float(lines[3].split()[3]) * 1.001 < float(lines[1].split()[3])
    assert (
        f"D = {result['parameters']['D']['value']}" in Path("results/case/fitted.toml").read_text()
    )


LAYERS = """
Point(1) = {0, 0, 0}; Point(2) = {1, 0, 0}; Point(3) = {2, 0, 0};
Point(4) = {2, 1, 0}; Point(5) = {1, 1, 0}; Point(6) = {0, 1, 0};
Line(1) = {1, 2}; Line(2) = {2, 3}; Line(3) = {3, 4}; Line(4) = {4, 5};
Line(5) = {5, 6}; Line(6) = {6, 1}; Line(7) = {2, 5};
Curve Loop(1) = {1, 7, 5, 6}; Plane Surface(1) = {1}; Physical Surface("sand") = {1};
Curve Loop(2) = {2, 3, 4, -7}; Plane Surface(2) = {2}; Physical Surface("clay") = {2};
"""
FED_LAYERS = """
parameters = { sand = 1, clay = 1 }
mesh = { file = "layers.geo", size = 0.5 }
equation = { alpha = 0.6, diffusion = { sand = "sand", clay = "clay" }, initial = "0", source = 1 }
space = { degree = 2 }
boundary = [{ on = "xmax", type = "dirichlet" }]
time = { scheme = "l2", steps = 48 }
data.wall.file = "wall.csv"
data.map = { file = "map.csv", columns = [1, 2, 3] }
[fit]
vary = ["sand", "clay"]
curve = [{ data = "wall", model = "mean(u, 'xmin')" }, { data = "map", time = 2 }]
"""


def fed_layers(x, t, sand, clay, alpha=0.6):
    """Dᵅu − (D u')' = 1 in two layers, with u' = 0 at x = 0 and u = 0 at 2, by Talbot's rule."""
    angle = (np.arange(32) + 0.5) * 2 * np.pi / 32 - np.pi
    z = 32 * (0.5017 * angle / np.tan(0.6407 * angle) - 0.6122 + 0.2645j * angle)
    turn = 0.5017 * (1 / np.tan(0.6407 * angle) - 0.6407 * angle / np.sin(0.6407 * angle) ** 2)
    x, t = (np.reshape(part, (-1, 1)) for part in np.broadcast_arrays(x, t))
    s = z / t
    p, q = s ** (alpha / 2) / sand**0.5, s ** (alpha / 2) / clay**0.5

    def outer(y):
        return np.cosh(p) * np.cosh(q * y) + sand * p / (clay * q) * np.sinh(p) * np.sinh(q * y)

    shape = np.where(x < 1, np.cosh(p * x), outer(x - 1)) / outer(1)
    return np.imag(np.exp(z) * (1 - shape) * s ** (-1 - alpha) * (turn + 0.2645j) / t).sum(axis=1)


@pytest.mark.parametrize("ranks", [2, pytest.param(3, marks=pytest.mark.slow)])
def test_a_parameter_for_each_region_of_a_gmsh_mesh_on_any_number_of_ranks(ranks):
    x, y = np.tile([0.2, 0.6, 1.2, 1.6], 2), np.repeat([0.25, 0.75], 4)

    def exact(p):
        return np.concatenate([fed_layers(0.0, TIMES, *p), fed_layers(x, 2.0, *p)])

    data = exact([2, 0.5]) + noise(24, 0.02)
    table("wall", TIMES, data[:16]), table("map", x, y, data[16:])
    Path("layers.geo").write_text(LAYERS)
    Path("case.toml").write_text(FED_LAYERS)
    alone = fracfem.fit("case.toml", overrides=["output.plots=false"])
    assert_agrees(alone, lambda p: exact(p) - data, [2, 0.5])
    job = python("-m", "fracfem", "fit", "case.toml", "--quiet", ranks=ranks)
    assert (job.returncode, job.stdout, job.stderr) == (0, "", "")
    shared = json.loads(Path("results/case/fit.json").read_text())
    for name, entry in alone["parameters"].items():
        assert shared["parameters"][name]["value"] == pytest.approx(entry["value"], rel=1e-4)
        assert shared["parameters"][name]["stderr"] == pytest.approx(entry["stderr"], rel=1e-3)


@pytest.mark.parametrize(
    "time",
    [{}, *(pytest.param(time, marks=pytest.mark.slow) for time in OTHER_STEPS)],
    ids=["automatic", "fixed", "tolerance"],
)
def test_the_time_of_a_jump_can_be_fitted(time):
    data = fed(TIMES, 0.6) - fed(TIMES - 1.6, 0.6) + noise(16, 0.1)
    equation = {"source": "t < T", "initial": 0}
    result = fracfem.fit(decay(data, ["T"], {"T": 1.1}, equation=equation, time=time))
    values, covariance, _ = reference(lambda p: fed(TIMES, 0.6) - fed(TIMES - p, 0.6) - data, [1.6])
    found, error = result["parameters"]["T"], covariance.item() ** 0.5
    assert found["value"] == pytest.approx(values.item(), abs=error / 2)
    assert found["stderr"] == pytest.approx(error, rel=0.2)


def test_collections_between_runs_pass_over_what_was_there_before():
    older = [[]]
    with quick_collections():
        assert not any(part is older for part in gc.get_objects())
    assert any(part is older for part in gc.get_objects())


def test_fits_in_a_loop_do_not_pile_up_their_meshes():
    """Each holds ten MPI communicators, of which MPICH has 2,048."""
    case = decay(relaxed(TIMES, 0.7, 0.8), ["k"], {"k": 1}, time={"steps": 8})
    counts = []
    for _ in range(3):
        fracfem.fit(case)
        counts.append(sum(type(part) is dolfinx.mesh.Mesh for part in gc.get_objects()))
    assert counts[2] <= counts[0]


@pytest.mark.slow
def test_the_intervals_cover_the_truth_95_times_in_100():
    """200 fits, to noise that is drawn afresh. A share outside the range has a chance below 1%."""
    times, truth, covered = TIMES[1::2], {"alpha": 0.7, "k": 0.8}, []
    alarms = 0
    for seed in range(200):
        data = relaxed(times, 0.7, 0.8) + noise(8, 0.01, seed)
        case = decay(data, list(truth), {"k": 1}, times, time={"scheme": "l2", "steps": 48})
        result = fracfem.fit(case)
        ends = {name: entry["interval"] for name, entry in result["parameters"].items()}
        alarms += bool(result["warnings"])
        covered.append([ends[name][0] < truth[name] < ends[name][1] for name in truth])
    print("shares covered:", shares := np.mean(covered, axis=0), "fits with a warning:", alarms)
    assert (shares > 0.9).all() and (shares < 0.99).all()
    assert alarms < 20
