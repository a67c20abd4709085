"""The scripts for the image and for Slurm, outside both. `.ci/full` runs them inside."""

import os
import signal
import sys
import time
from pathlib import Path

import pytest
from runs import ROD, assert_same_results, read_series, read_summary, write_case
from support import ROOT, is_open_mpi, run, started, write_script

JOB = ["bash", ROOT / "docker/job.slurm"]
ARRAY = {"SLURM_ARRAY_JOB_ID": "17", "SLURM_ARRAY_TASK_ID": "4", "SLURM_ARRAY_TASK_COUNT": "4"}


@pytest.fixture(autouse=True)
def stand_ins(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", f"{tmp_path}:{Path(sys.executable).parent}", prepend=os.pathsep)
    monkeypatch.setenv("SLURM_JOB_ID", "17")
    monkeypatch.delenv("SLURM_MPI_TYPE", raising=False)
    write_script(tmp_path / "srun", 'echo "$SLURM_MPI_TYPE" >plugin; exec "$@"')
    write_script(tmp_path / "scontrol", 'echo "$@" >>queue')
    write_case(tmp_path, ROD)


def test_the_images_script_runs_a_case_in_serial_and_under_mpi(tmp_path):
    write_case(tmp_path, ROD, "my rod.toml")
    assert run(["sh", ROOT / "docker/demos.sh", "my rod.toml"]).returncode == 0
    assert read_summary("mpi/my rod")["ranks"] == 2
    assert_same_results("mpi/my rod", "serial/my rod", tolerance=1e-6)


def test_the_slurm_job_is_queued_again_only_while_the_run_is_stopped():
    for options, status, rows in [([], 0, 13), (["--set", "time.end=2"], 2, 13), ([], 0, 21)]:
        assert run([*JOB, "case.toml", "--stop-after", "12", *options]).returncode == status
        assert len(read_series("results/case")) == rows
        assert Path("queue").read_text() == "requeue 17\n"
    assert Path("plugin").read_text() == ("pmix\n" if is_open_mpi() else "pmi2\n")


@pytest.mark.parametrize(
    ("options", "variables", "folder", "job"),
    [
        (["--output", "my rod"], {}, "my rod", "17"),
        (["--set", "output.directory=mine"], {}, "mine", "17"),
        ([], ARRAY, "results/case_4", "17_4"),
        (["--output=task%a"], ARRAY, "task4", "17_4"),
    ],
)
def test_the_slurm_job_finds_its_folder_and_its_own_number(options, variables, folder, job):
    done = run([*JOB, "case.toml", "--stop-after", "1", *options], env=variables)
    assert done.returncode == 0, done.stderr
    assert read_summary(folder)["status"] == "stopped"
    assert Path("queue").read_text() == f"requeue {job}\n"


@pytest.mark.parametrize(
    ("reaction", "status", "queued"), [("exit 138", 0, True), ("exit 1", 1, False)]
)
def test_the_slurm_job_passes_its_signal_on_and_tells_a_stop_from_a_failure(
    reaction, status, queued, tmp_path
):
    write_script(tmp_path / "srun", f"trap '{reaction}' USR1; : >up; while :; do sleep 0.05; done")
    with started([*JOB, "case.toml"]) as job:
        deadline = time.monotonic() + 120
        while not Path("up").exists():
            assert job.poll() is None and time.monotonic() < deadline
            time.sleep(0.01)
        job.send_signal(signal.SIGUSR1)
        assert job.wait(timeout=60) == status
    assert Path("queue").exists() == queued
