"""Stopping, failing and going on."""

import sys

import numpy as np
import pytest
from runs import (
    ROD,
    ROD_EXACT,
    assert_same_results,
    contents,
    read_fields,
    read_series,
    read_summary,
    write_case,
)
from support import files_of_at_most

from fracfem.errors import FracfemWarning, InputError, RunError
from fracfem.jobs.results.folder import Folder
from fracfem.jobs.run import run_case
from fracfem.storage.checkpoints import checkpoint_format


@pytest.fixture
def case(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return write_case(tmp_path, ROD)


@pytest.mark.parametrize(
    "overrides",
    [
        [ROD_EXACT],
        ["time.history=direct"],
        ["time.scheme=bdf3"],
        ["time.scheme=bdf2", "time.corrections=[0.5, 1, 1.5]"],
        ["time.scheme=gngf2", "time.corrections=[0.5, 1]", "time.start_substeps=4"],
        ["time.scheme=crank-nicolson"],
        ["equation.tempering=2"],
        ["equation.weights=[1, 2]", "equation.alpha=[1, 0.3]"],
        ["time.scheme=alikhanov"],
        ["time.scheme=l2"],
        ["equation.source=u - u^3", "time.nonlinearity=extrapolated"],
        ["equation.kind=fokker-planck", "equation.alpha=0.6 + 0.3*x"],
        ["equation.kind=space-fractional", "equation.beta=1.5"],
        ["equation.alpha=1.5", "equation.initial_rate=x * (1 - x)"],
    ],
    ids=lambda overrides: overrides[-1][:28],
)
def test_a_run_in_pieces_matches_an_unbroken_one(case, overrides):
    overrides = [*overrides, "time.steps=40", "solver.tolerance=1e-11", "output.frames=7"]
    run_case(case, output="whole", overrides=overrides)
    for more, reached in [(0, 0), (1, 1), (1, 2), (25, 27), (13, 40)]:
        summary = run_case(case, output="out", overrides=overrides, resume=True, stop_after=more)
        assert summary["steps"] == reached == len(read_series("out")) - 1
        assert summary["status"] == ("finished" if reached == 40 else "stopped")
    assert_same_results("out", "whole")


def test_an_adaptive_run_resumes_with_the_same_steps(case):
    case.write_text(ROD.replace("steps = 20", "tolerance = 1e-2"))
    run_case(case, output="whole")
    run_case(case, output="out", stop_after=7)
    run_case(case, output="out", resume=True)
    assert_same_results("out", "whole")


def test_a_run_killed_between_any_two_writes_resumes(case, tmp_path):
    overrides = ["time.steps=3", "output.frames=3", "output.checkpoint_seconds=1e-9"]
    run_case(case, output="whole", overrides=overrides)
    states = [{}]

    def note_what_a_kill_would_leave(frame, event, function):
        changes = ("open", "write", "pwrite", "ftruncate", "replace", "rename", "unlink", "close")
        if event == "c_return" and function.__name__ in changes:
            state = contents(tmp_path / "out")
            if state != states[-1]:
                states.append(state)

    sys.setprofile(note_what_a_kill_would_leave)
    try:
        for _ in range(2):  # the second has an earlier run to clear away
            run_case(case, output="out", overrides=overrides)
    finally:
        sys.setprofile(None)
    assert sum("checkpoint.bin" in state for state in states) > 10
    for number, state in enumerate(states):
        folder = tmp_path / f"killed{number}"
        for name, data in state.items():
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            (folder / name).write_bytes(data)
        run_case(case, output=folder, overrides=overrides, resume=True)
        assert_same_results(folder, "whole")


def test_a_finished_run_is_left_as_it_is(case, tmp_path):
    summary = run_case(case, output="out")
    before = contents(tmp_path / "out")
    assert run_case(case, output="out", resume=True) == summary
    with pytest.raises(InputError, match=r"time\.steps was 20 and is now 30"):
        run_case(case, output="out", resume=True, overrides=["time.steps=30"])
    assert contents(tmp_path / "out") == before
    assert "checkpoint.bin" not in before


def test_an_unfinished_run_is_replaced_only_on_request(case, tmp_path):
    run_case(case, output="out", stop_after=5)
    before = contents(tmp_path / "out")
    with pytest.raises(InputError, match=r"unfinished run.*`resume=True`.*`overwrite=True`"):
        run_case(case, output="out")
    with pytest.raises(InputError, match="only one"):
        run_case(case, output="out", resume=True, overwrite=True)
    assert contents(tmp_path / "out") == before
    assert run_case(case, output="out", overwrite=True, stop_after=2)["steps"] == 2
    assert len(read_series("out")) == 3


@pytest.mark.parametrize(
    "change",
    ["equation.alpha=0.6", "equation.initial=x", "mesh.cells=8", "time.end=2", "output.probes=[]"],
)
def test_a_checkpoint_of_another_problem_is_refused_by_the_key(case, tmp_path, change):
    run_case(case, output="out", stop_after=5)
    before = contents(tmp_path / "out")
    with pytest.raises(InputError, match=f"another problem: .*{change.split('=')[0]} was"):
        run_case(case, output="out", resume=True, overrides=[change])
    assert contents(tmp_path / "out") == before


@pytest.mark.parametrize("name", ["checkpoint.bin", "series.csv"])
@pytest.mark.parametrize(
    "damage",
    [
        lambda data: b"",
        lambda data: data[: len(data) // 2],
        lambda data: data[:-60] + bytes([data[-60] ^ 1]) + data[-59:],
    ],
    ids=["empty", "cut", "one bit"],
)
def test_a_damaged_file_is_refused_and_left_alone(case, tmp_path, name, damage):
    run_case(case, output="out", stop_after=5)
    path = tmp_path / "out" / name
    path.write_bytes(damage(path.read_bytes()))
    before = contents(tmp_path / "out")
    with pytest.raises(InputError, match=name):
        run_case(case, output="out", resume=True)
    assert contents(tmp_path / "out") == before


def test_fields_asked_for_too_late_get_a_warning(case):
    run_case(case, output="out", stop_after=10, overrides=["output.times=[0]"])
    with pytest.warns(FracfemWarning, match="will not be saved"):
        run_case(case, output="out", resume=True, overrides=["output.times=[0, 0.01, 0.9]"])
    assert [t for t, _ in read_fields("out")] == [0, 0.9]


def test_two_runs_cannot_share_a_folder(case, tmp_path):
    other = Folder(tmp_path)
    other.lock()
    with pytest.raises(InputError, match="Another run"):
        run_case(case, output=tmp_path)
    other.unlock()
    assert run_case(case, output=tmp_path)["status"] == "finished"


@pytest.mark.filterwarnings("ignore")
def test_a_blow_up_keeps_what_was_computed(case):
    overrides = ["equation.source=12 * u^3", "equation.initial=3 * sin(pi*x)", "time.steps=400"]
    with pytest.raises(RunError, match="t = ") as caught:
        run_case(case, output="out", overrides=[*overrides, "output.plots=true"])
    summary, series = read_summary("out"), read_series("out")
    assert (summary["status"], summary["failure"]) == ("failed", str(caught.value))
    assert 0 < summary["steps"] == len(series) - 1 < 400
    assert (summary["time"], summary["final"]["max"]) == (series[-1, 0], series[-1, 3])
    assert np.isfinite(series).all()


def test_a_diverged_solve_is_resumed_with_other_options(case):
    case.write_text(ROD.replace("sin(pi*x)", "x") + "[solver]\ntolerance = 1e-11")
    run_case(case, output="whole")
    run_case(case, output="out", stop_after=5)
    hopeless = 'solver.petsc={ksp_type="cg", pc_type="none", ksp_max_it=1}'
    with pytest.raises(RunError, match=r"t = .*DIVERGED.*PETSc options"):
        run_case(case, output="out", resume=True, overrides=[hopeless])
    assert read_summary("out")["status"] == "failed"
    run_case(case, output="out", resume=True)
    assert_same_results("out", "whole")


@pytest.mark.parametrize(
    "overrides", [["time.steps=1500"], ["mesh.cells=1000"]], ids=["series", "checkpoint"]
)
def test_a_full_disk_fails_with_the_cure_and_the_run_resumes(case, overrides):
    overrides = [*overrides, "output.frames=0", "solver.tolerance=1e-11"]
    run_case(case, output="whole", overrides=overrides)
    run_case(case, output="out", overrides=overrides, stop_after=2)
    with files_of_at_most(50_000), pytest.raises(RunError, match=r"(?i)t = .*(disk|space)"):
        more = 1400 if "time.steps=1500" in overrides else 15
        run_case(case, output="out", overrides=overrides, resume=True, stop_after=more)
    assert read_summary("out")["status"] == "failed"
    kept = read_series("out")
    assert len(kept) > 10
    np.testing.assert_allclose(kept, read_series("whole")[: len(kept)], atol=1e-8)
    run_case(case, output="out", overrides=overrides, resume=True)
    assert_same_results("out", "whole")


def test_a_resume_hashes_the_checkpoint_once(case, monkeypatch):
    run_case(case, output="out", stop_after=3)
    hashed, verified = [], checkpoint_format._verified
    monkeypatch.setattr(checkpoint_format, "_verified", lambda p: hashed.append(p) or verified(p))
    assert run_case(case, output="out", resume=True)["status"] == "finished"
    assert len(hashed) == 1
