"""docker/job.slurm on a real Slurm. `.ci/full slurm` starts one, and runs this with either MPI."""

import re
import time
from pathlib import Path

import pytest
from runs import ROD, assert_same_results, read_summary, write_case
from support import ROOT, run

from fracfem import run_case

# Long enough to be stopped on the way, as soon as it has begun.
LONG = ROD.replace("steps = 20", "steps = 8000") + "frames = 2\n[solver]\ntolerance = 1e-12"
ENDLESS = ("--set", "time.steps=10000000", "--set", "time.grading=1")
WAITING = {"PENDING", "RUNNING", "COMPLETING", "REQUEUED"}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_case(tmp_path, ROD, "rod.toml")
    write_case(tmp_path, LONG, "long.toml")
    yield
    slurm("scancel", "--name=fracfem")
    print(*(log.read_text() for log in tmp_path.glob("slurm-*.out")))


def slurm(*words, env=None):
    done = run(words, env=env)
    assert done.returncode == 0, done.stderr
    return done.stdout.strip()


def submit(options, *words, env=None):
    script = ROOT / "docker/job.slurm"
    return slurm("sbatch", "--parsable", *options.split(), script, *words, env=env)


def field(job, name):
    """Of the first record: for the number of an array, scontrol lists every task."""
    return re.search(rf"\b{name}=(\S+)", slurm("scontrol", "show", "job", job))[1]


def wait_until(condition):
    deadline = time.monotonic() + 600
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.1)


def outcome(job):
    """How the job ends, and how often it was queued again."""
    wait_until(lambda: field(job, "JobState") not in WAITING)
    return field(job, "JobState"), int(field(job, "Restarts"))


def wait_for_steps(job, output):
    wait_until(lambda: Path(output, "series.csv").exists() or field(job, "JobState") not in WAITING)


def assert_unbroken(output, case, *overrides):
    run_case(case, overrides=overrides, output="unbroken")
    assert_same_results(output, "unbroken", tolerance=1e-7)


def test_one_run_of_three_ranks_is_queued_again_until_it_ends():
    job = submit("-n 3", "rod.toml", "--stop-after", "8", "--output", "my rod")
    assert outcome(job) == ("COMPLETED", 2)
    assert read_summary("my rod")["ranks"] == 3
    assert_unbroken("my rod", "rod.toml")


@pytest.mark.parametrize(
    ("launcher", "target"), [("srun", ["--batch"]), ("srun", []), ("mpiexec", ["--batch"])]
)
def test_the_early_signal_stops_the_job_and_it_goes_on(launcher, target):
    job = submit("-n 2", "long.toml", env={"FRACFEM_LAUNCHER": launcher})
    wait_for_steps(job, "results/long")
    slurm("scancel", "--signal=USR1", *target, job)
    assert outcome(job) == ("COMPLETED", 1)
    assert read_summary("results/long")["ranks"] == 2
    assert_unbroken("results/long", "long.toml")


def test_only_the_task_of_an_array_that_stopped_is_queued_again():
    options = ["--set", "time.steps=%a0", "--stop-after", "15"]
    job = submit("-n 2 --array=1-2", "rod.toml", *options)
    assert outcome(f"{job}_2") == ("COMPLETED", 1)
    assert outcome(f"{job}_1") == ("COMPLETED", 0)
    for task in (1, 2):
        assert_unbroken(f"results/rod_{task}", "rod.toml", f"time.steps={task}0")


def test_the_time_limit_queues_a_job_again_and_scancel_does_not():
    job = submit("-n 1 --time=6", "long.toml", *ENDLESS)
    wait_until(lambda: field(job, "Restarts") == "1" or field(job, "JobState") not in WAITING)
    first = read_summary("results/long")
    assert first["status"] == "stopped"
    log = Path(f"slurm-{job}.out")
    wait_until(lambda: f"from step {first['steps']:,}" in log.read_text())
    slurm("scancel", job)
    assert outcome(job) == ("CANCELLED", 1)
    assert read_summary("results/long")["status"] == "stopped"


def test_a_run_that_fails_is_not_queued_again():
    blow_up = ["--set", "equation.source=12*u^3", "--set", "equation.initial=3*sin(pi*x)"]
    job = submit("-n 2", "rod.toml", *blow_up, "--set", "time.steps=400")
    assert outcome(job) == ("FAILED", 0)
    assert read_summary("results/rod")["status"] == "failed"


def test_ranks_that_srun_did_not_join_say_so():
    done = run(["srun", "-n", "2", "--mpi=none", "fracfem", "run", "rod.toml"])
    assert len(re.findall("warning: srun started 2 tasks.*--mpi=", done.stderr)) == 2
