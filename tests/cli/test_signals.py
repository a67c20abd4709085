"""Real signals to real processes."""

import os
import signal
import time

import psutil
import pytest
from runs import ROD, assert_same_results, read_summary, write_case
from support import is_open_mpi, launcher, python, started

from fracfem.jobs.progress import Progress
from fracfem.jobs.run import run_case

# Far too many steps to finish, with fields early on.
LONG = ROD.replace("steps = 20", "steps = 400000\ngrading = 1") + "times = [0, 1e-5, 1e-4, 1e-3]"


def interrupt(folder, number, *options, ranks, wait_for):
    words = [*launcher(ranks), "-m", "fracfem", "run", "case.toml", "--output", "out", *options]
    with started(words, cwd=folder) as job:
        deadline = time.monotonic() + 120
        while not (folder / "out" / wait_for).exists():
            assert job.poll() is None, job.stderr.read()
            assert time.monotonic() < deadline
            time.sleep(0.01)
        time.sleep(0.05)
        if ranks > 1 and number != signal.SIGUSR1 and is_open_mpi():
            # Its launcher follows these with SIGKILL, so signal the ranks, as a scheduler does.
            for rank in psutil.Process(job.pid).children():
                rank.send_signal(number)
        else:
            os.killpg(job.pid, number)  # to the whole group, as a terminal does
        _, errors = job.communicate(timeout=120)
    return job.returncode, errors


def assert_resumes(folder):
    case = folder / "case.toml"
    steps = run_case(case, output=folder / "out", resume=True, stop_after=600)["steps"]
    run_case(case, output=folder / "whole", stop_after=steps)
    assert_same_results(folder / "out", folder / "whole", tolerance=1e-6)
    return steps - 600


@pytest.mark.parametrize(
    ("number", "ranks"),
    [
        (signal.SIGTERM, 1),
        (signal.SIGINT, 1),
        (signal.SIGUSR1, 2),
        (signal.SIGTERM, 2),
        (signal.SIGINT, 2),
    ],
)
def test_a_signal_ends_a_run_with_a_checkpoint(tmp_path, number, ranks):
    write_case(tmp_path, LONG)
    assert interrupt(tmp_path, number, ranks=ranks, wait_for="series.csv") == (0, "")
    summary = read_summary(tmp_path / "out")
    assert (summary["status"], summary["ranks"]) == ("stopped", ranks)
    assert assert_resumes(tmp_path) == summary["steps"]


def test_a_signal_to_one_rank_during_the_set_up_stops_them_all_cleanly(tmp_path):
    script = """if True:
        import os, signal, sys
        from mpi4py import MPI
        from fracfem.cli.main import main

        def signal_as_the_case_is_read(event, arguments):
            if event == "open" and str(arguments[0]).endswith("case.toml") and MPI.COMM_WORLD.rank:
                os.kill(os.getpid(), signal.SIGTERM)

        sys.addaudithook(signal_as_the_case_is_read)
        sys.exit(main(["run", "case.toml", "--output", "out"]))
    """
    write_case(tmp_path, LONG)
    done = python("-c", script, ranks=2, cwd=tmp_path)
    assert (done.returncode, done.stderr) == (0, "")
    assert assert_resumes(tmp_path) == 0


def test_ctrl_c_reaches_a_python_caller_after_the_checkpoint(tmp_path, monkeypatch):
    monkeypatch.setattr(Progress, "update", lambda *_: signal.raise_signal(signal.SIGINT))
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            run_case(write_case(tmp_path, ROD), output=tmp_path / "out")
    finally:
        signal.signal(signal.SIGINT, before)
    summary = read_summary(tmp_path / "out")
    assert (summary["status"], summary["steps"]) == ("stopped", 2)


def test_a_killed_run_resumes_from_its_last_checkpoint(tmp_path):
    write_case(tmp_path, LONG)
    often = ("--set", "output.checkpoint_seconds=0.005")
    status, _ = interrupt(tmp_path, signal.SIGKILL, *often, ranks=1, wait_for="checkpoint.bin")
    assert status == -signal.SIGKILL
    assert assert_resumes(tmp_path) > 0
