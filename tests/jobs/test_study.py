"""Convergence studies."""

import csv
import math

import numpy as np
import pytest
from runs import ROD, ROD_EXACT, decay, write_case
from support import ROOT, python

from fracfem.errors import InputError
from fracfem.jobs.study import study

# The problem of section 9 in Kopteva, "Error analysis for time-fractional semilinear parabolic
# equations using upper and lower solutions".
KOPTEVA = """
mesh = { shape = "rectangle", upper = "pi", cells = 8 }
boundary = [{ on = "all", type = "dirichlet" }]
space = { method = "finite-difference" }
time = { end = 1, steps = 64 }
output = { plots = false }
[equation]
alpha = 0.5
source = "u * (1 - u^2) / alpha"
initial = "2/5 * (2*y - x^2) * sin(x) * sin(y)"
"""
# Four lumped cells leave one mode, which decays at this rate.
ONE_MODE = ["mesh.cells=4", "space.method=lumped"]
RATE = 64 * math.sin(math.pi / 8) ** 2


@pytest.fixture
def case(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return write_case(tmp_path, ROD)


def l1_decay(times):
    """The textbook L1 scheme for D^(1/2) u = -RATE u."""
    u = [1.0]
    for n in range(1, len(times)):
        roots = np.sqrt(times[n] - times[: n + 1])
        weights = 1 / (roots[:-1] + roots[1:]) / math.gamma(1.5)
        u.append((weights[-1] * u[-1] - weights[:-1] @ np.diff(u)) / (weights[-1] + RATE))
    return np.array(u)


def test_the_table_and_the_plot_are_written(case, tmp_path, capsys):
    overrides = [ROD_EXACT, "space.degree=3", "time.steps=256", "output.plots=true"]
    rows = study(case, refine="time", levels=2, overrides=overrides, quiet=False)
    assert [(row["steps"], row["dofs"]) for row in rows] == [(256, 49), (512, 49)]
    assert rows[0]["rate_l2"] is None
    for norm in ("l2", "max", "max_all_times"):
        assert rows[1][f"rate_{norm}"] == pytest.approx(1.5, abs=0.1)
    with open("results/case/study.csv") as file:
        written = list(csv.DictReader(file))
    assert ",".join(written[0]) == (
        "steps,dofs,error_l2,error_max,error_max_all_times,rate_l2,rate_max,rate_max_all_times"
        ",error_h1,rate_h1"
    )
    assert [{k: float(v) if v else None for k, v in row.items()} for row in written] == rows
    assert (tmp_path / "results/case/study.png").exists()
    assert f"{rows[1]['error_l2']:.3e}" in capsys.readouterr().out


def test_a_rate_that_stalls_gets_a_hint(case, capsys):
    study(case, refine="time", levels=2, overrides=[ROD_EXACT, "mesh.cells=2"], quiet=False)
    assert "error in space has taken over" in capsys.readouterr().out


def test_without_an_exact_solution_each_step_is_bisected(case):
    rows = study(case, refine="time", levels=2, overrides=ONE_MODE)
    for row in rows:
        times = np.linspace(0, 1, row["steps"] + 1) ** 3
        halved = np.sort(np.r_[times, (times[1:] + times[:-1]) / 2])
        gap = np.abs(l1_decay(times) - l1_decay(halved)[::2])
        norm = math.sqrt((2 + math.cos(math.pi / 4)) / 6)  # of sin πx, interpolated on four cells
        errors = [row[f"error_{name}"] for name in ("l2", "max", "max_all_times")]
        assert errors == pytest.approx([norm * gap[-1], gap[-1], gap.max()], rel=1e-3)


def test_a_reference_run_is_accurate_whatever_the_cases_scheme(case):
    overrides = [*ONE_MODE, "time.grading=1"]
    rows = study(case, refine="time", levels=2, reference_steps=160, overrides=overrides)
    for row in rows:
        error = abs(l1_decay(np.linspace(0, 1, row["steps"] + 1))[-1] - decay(RATE))
        assert row["error_max"] == pytest.approx(error, rel=0.01)
        assert row["error_max_all_times"] is row["rate_max_all_times"] is None


@pytest.mark.parametrize(
    ("overrides", "order"),
    [
        (["time.scheme=bdf2"], 2),
        (["time.scheme=bdf4"], 4),
        (["equation.kind=fokker-planck", "equation.alpha=0.6 + 0.3*x"], 2),
    ],
)
@pytest.mark.parametrize("reference_steps", [None, 1200])
def test_other_schemes_show_their_order(case, overrides, order, reference_steps):
    precise = ["time.steps=64", "solver.tolerance=1e-13", "time.history_tolerance=1e-12"]
    options = {"reference_steps": reference_steps, "overrides": precise + overrides}
    rows = study(case, refine="time", levels=2, **options)
    assert rows[1]["rate_l2"] == pytest.approx(order, abs=0.15)


@pytest.mark.parametrize(
    ("alpha", "printed"),
    [(0.3, [1.96e-2, 4.82e-3]), (0.5, [1.24e-2, 3.18e-3]), (0.7, [1.43e-2, 3.63e-3])],
)
@pytest.mark.filterwarnings("ignore::fracfem.errors.FracfemWarning")
def test_koptevas_table_9_2(case, alpha, printed):
    case.write_text(KOPTEVA)
    for cells, error in zip((8, 16), printed, strict=True):
        overrides = [f"equation.alpha={alpha}", f"mesh.cells={cells}", f"time.steps={cells**2}"]
        (row,) = study(case, refine="both", levels=1, overrides=overrides)
        assert row["error_max_all_times"] == pytest.approx(error, rel=0.01)


def test_adaptive_steps_can_be_studied_only_in_space(case):
    case.write_text(ROD.replace("steps = 20", "tolerance = 1e-2"))
    rows = study(case, refine="space", levels=2, overrides=["space.method=lumped"])
    assert rows[1]["rate_max_all_times"] == pytest.approx(2, abs=0.15)
    with pytest.raises(InputError, match=r"time\.tolerance"):
        study(case, refine="time", levels=2)


def test_the_l_shape_loses_order_at_its_corner_on_any_number_of_ranks(case):
    demo, settings = ROOT / "demos/study_l_shape.toml", ["time.steps=8", "output.plots=false"]
    rows = study(demo, refine="space", levels=4, overrides=settings)
    assert rows[-1]["rate_l2"] == pytest.approx(4 / 3, abs=0.1)
    assert rows[-1]["rate_max"] == pytest.approx(2 / 3, abs=0.05)
    words = [word for setting in settings for word in ("--set", setting)]
    words += ["--refine", "space", "--levels", 2, "--output", "out"]
    done = python("-m", "fracfem", "study", demo, *words, ranks=3)
    assert (done.returncode, done.stderr) == (0, "")
    table = np.genfromtxt("out/study.csv", delimiter=",", names=True)
    for column in ("dofs", "error_l2", "error_max", "error_max_all_times"):
        assert table[column] == pytest.approx([row[column] for row in rows[:2]], rel=1e-4)


def test_the_cube_has_order_two_under_mpi(case):
    words = [ROOT / "demos/study_cube.toml", "--refine", "both", "--levels", 3, "--output", "out"]
    done = python("-m", "fracfem", "study", *words, "--set", "output.plots=false", ranks=2)
    assert (done.returncode, done.stderr) == (0, "")
    table = np.genfromtxt("out/study.csv", delimiter=",", names=True)
    assert list(table["dofs"]) == [5**3, 9**3, 17**3]
    assert table["rate_l2"][-1] == pytest.approx(2, abs=0.15)
