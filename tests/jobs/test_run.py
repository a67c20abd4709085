"""What a run writes."""

import math

import numpy as np
import pytest
from runs import PLANE, ROD, ROD_EXACT, contents, read_fields, read_series, read_summary, write_case
from support import ROOT

from fracfem.errors import FracfemWarning, InputError
from fracfem.jobs.run import run_case


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_the_summary_and_the_series_hold_the_known_values(tmp_path):
    summary = run_case(write_case(tmp_path, PLANE, "plane.toml"))
    assert summary == read_summary("results/plane")
    wanted = {"status": "finished", "steps": 10, "time": 1, "dofs": 25, "ranks": 1, "warnings": []}
    assert {key: summary[key] for key in wanted} == wanted
    assert summary["final"].pop("probes") == pytest.approx([1, 2.5, 4])
    final = {"l2_norm": math.sqrt(20 / 3), "integral": 2.5, "min": 1, "max": 4}
    assert summary["final"] == pytest.approx(final)
    assert summary["range"] == pytest.approx([0, 4])
    assert summary["error"] == pytest.approx(
        {"l2": 0, "max": 0, "max_all_times": 0, "h1": 0}, abs=1e-8
    )
    assert set(summary["seconds"]) == {"assembly", "solves", "history", "output", "other"}
    assert sum(summary["seconds"].values()) == pytest.approx(summary["stepping_seconds"])
    header = (tmp_path / "results/plane/series.csv").read_text().splitlines()[0]
    assert header == "t,integral,min,max,probe_1,probe_2,probe_3"
    wanted_rows = np.outer(np.linspace(0, 1, 11) ** 3, [1, 2.5, 1, 4, 1, 2.5, 4])
    np.testing.assert_allclose(read_series("results/plane"), wanted_rows, atol=1e-8)


def test_errors_are_measured_against_the_exact_solution(tmp_path):
    # This differs from the solution by x²(2 - t), which is largest after the first step.
    wrong = "equation.exact=t * (1 + x + 2*y) + x^2 * (2 - t)"
    summary = run_case(write_case(tmp_path, PLANE), overrides=[wrong])
    assert summary["error"] == pytest.approx(
        {"l2": 5**-0.5, "max": 1, "max_all_times": 1.999, "h1": (4 / 3) ** 0.5}
    )


def test_an_exact_solution_that_is_not_finite_early_on_gets_a_warning(tmp_path):
    with pytest.warns(FracfemWarning, match="exact` is not finite"):
        run_case(write_case(tmp_path, ROD), output="out", overrides=["equation.exact=log(t - 0.5)"])
    assert read_summary("out")["error"]["max_all_times"] is None


@pytest.mark.parametrize(
    ("frames", "times"), [(0, []), (1, [1]), (5, [0, 0.25, 0.5, 0.75, 1])], ids=str
)
def test_frames_are_evenly_spaced_and_replace_earlier_ones(tmp_path, frames, times):
    case = write_case(tmp_path, PLANE)
    run_case(case, output="out")
    assert len(read_fields("out")) == 20
    run_case(case, output="out", overrides=[f"output.frames={frames}"])
    fields = read_fields("out")
    assert [t for t, _ in fields] == times
    assert len(list(tmp_path.rglob("*.vtu"))) == frames
    for t, rows in fields:
        np.testing.assert_allclose(rows[:, 3], t * (1 + rows[:, 0] + 2 * rows[:, 1]), atol=1e-8)


def test_a_long_series_has_every_row(tmp_path):
    run_case(write_case(tmp_path, ROD), output="out", overrides=["time.steps=2500"])
    np.testing.assert_allclose(read_series("out")[:, 0], np.linspace(0, 1, 2501) ** 3, rtol=1e-14)


def test_the_case_as_run_gives_the_same_results(tmp_path):
    run_case(write_case(tmp_path, ROD), output="a", overrides=["equation.alpha=0.7", ROD_EXACT])
    run_case("a/as_run.toml", output="b")
    np.testing.assert_array_equal(read_series("a"), read_series("b"))


def test_plots_follow_the_case_and_a_users_files_stay(tmp_path):
    case = write_case(tmp_path, ROD.replace("steps = 20", "tolerance = 1e-2"))
    summary = run_case(case, output=".", overrides=["output.plots=true"])
    plots = {"field.png", "probes.png", "snapshots.png", "steps.png"}
    assert {path.name for path in tmp_path.glob("*.png")} == plots
    assert len(read_series(".")) == summary["steps"] + 1
    (tmp_path / "mine.png").write_text("a figure of my own")
    run_case(case, output=".")
    assert [path.name for path in tmp_path.glob("*.png")] == ["mine.png"]
    assert case.exists()


@pytest.mark.parametrize("name", ["series.csv", "summary.json", "field.png"])
def test_a_file_that_fracfem_did_not_write_is_never_replaced(tmp_path, name):
    (tmp_path / "out").mkdir()
    (tmp_path / "out" / name).write_text("measurements")
    with pytest.raises(InputError, match=f"{name} is in the way"):
        run_case(write_case(tmp_path, ROD), output="out", overwrite=True)
    assert contents(tmp_path / "out") == {name: b"measurements"}


def test_bad_input_leaves_earlier_results_alone(tmp_path):
    case = write_case(tmp_path, ROD)
    run_case(case, output="out")
    before = contents(tmp_path / "out")
    with pytest.raises(InputError):
        run_case(case, output="out", overrides=["output.probes=[[2]]"])
    assert contents(tmp_path / "out") == before
    with pytest.raises(InputError, match="not a folder"):
        run_case(case, output="case.toml/out")


def test_the_run_says_whether_u_stayed_within_its_bounds(tmp_path):
    case = write_case(tmp_path, ROD)
    overrides = ["space.method=lumped", "equation.bounds=[0, 1]"]
    assert run_case(case, overrides=overrides)["within_bounds"] is True
    # The steady state of this source is 8x(1 - x), which reaches 2.
    with pytest.warns(FracfemWarning, match="left its bounds") as caught:
        summary = run_case(case, overrides=[*overrides, "equation.source=16"])
    assert summary["within_bounds"] is False
    assert summary["warnings"] == [str(warning.message) for warning in caught]


@pytest.mark.filterwarnings("ignore")
def test_a_warning_that_the_caller_ignores_is_still_in_the_summary(tmp_path):
    overrides = ["space.method=lumped", "equation.bounds=[0, 1]", "equation.source=16"]
    summary = run_case(write_case(tmp_path, ROD), overrides=overrides)
    assert any("left its bounds" in text for text in summary["warnings"])


def test_the_demos_tracer_runs_ahead_in_the_fractures_and_stays_in_range():
    overrides = ["time.accuracy=", "time.steps=20", "output.plots=false"]
    summary = run_case(ROOT / "demos/fractured_rock.toml", overrides=overrides)
    fracture, rock, downstream = summary["final"]["probes"]
    assert fracture > max(rock, downstream) > min(rock, downstream) > 0
    assert summary["range"] == pytest.approx([0, 1], abs=1e-8)
    assert summary["warnings"] == []


def test_the_demos_molecules_gather_in_the_traps_and_none_is_lost():
    overrides = ["mesh.size=0.08", "time.steps=60", "output.plots=false"]
    summary = run_case(ROOT / "demos/trap.toml", overrides=overrides, output="out")
    deep, shallow, far = summary["final"]["probes"]
    assert deep > shallow > 1 > far
    mass = read_series("out")[:, 1]
    np.testing.assert_allclose(mass, mass[0], rtol=1e-9)
    assert summary["warnings"] == []
