"""The scripts for Docker and Slurm, outside both."""

import os
import subprocess
import sys
from pathlib import Path

from runs import ROD, assert_same_results, read_series, read_summary, write_case
from support import ROOT


def shell(folder, *words):
    path = os.pathsep.join([str(folder), str(Path(sys.executable).parent), os.environ["PATH"]])
    environment = os.environ | {"PATH": path, "SLURM_JOB_ID": "17"}
    quiet = {"stdin": subprocess.DEVNULL, "capture_output": True}
    return subprocess.run(words, cwd=folder, env=environment, timeout=300, **quiet).returncode


def test_the_images_script_runs_a_case_in_serial_and_under_mpi(tmp_path):
    write_case(tmp_path, ROD, "my rod.toml")
    assert shell(tmp_path, "sh", ROOT / "docker/demos.sh", "my rod.toml") == 0
    assert read_summary(tmp_path / "mpi/my rod")["ranks"] == 2
    assert_same_results(tmp_path / "mpi/my rod", tmp_path / "serial/my rod", tolerance=1e-6)


def test_the_slurm_job_is_queued_again_only_while_the_run_is_stopped(tmp_path):
    for name, body in [("srun", 'exec "$@"'), ("scontrol", 'echo "$@" >>queue')]:
        (tmp_path / name).write_text(f"#!/bin/sh\n{body}\n")
        (tmp_path / name).chmod(0o755)
    write_case(tmp_path, ROD)
    job = ["bash", ROOT / "docker/job.slurm", "case.toml", "--stop-after", "12"]
    for options, status, rows in [([], 0, 13), (["--set", "time.end=2"], 2, 13), ([], 0, 21)]:
        assert shell(tmp_path, *job, *options) == status
        assert len(read_series(tmp_path / "results/case")) == rows
        assert (tmp_path / "queue").read_text() == "requeue 17\n"


def test_the_set_up_names_an_interpreter_that_does_not_run():
    words, environment = ["sh", ROOT / "docker/setup.sh"], os.environ | {"PYTHON": "false"}
    done = subprocess.run(words, env=environment, capture_output=True, text=True, timeout=60)
    assert (done.returncode, done.stdout) == (1, "")
    assert "PYTHON=false does not run" in done.stderr
