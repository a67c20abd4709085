"""The helpers' own promise: no process outlives its test."""

import subprocess
import time
from contextlib import suppress

import psutil
import pytest
from support import launcher, started

HANG = """if True:
    import os, signal, time
    from mpi4py import MPI
    signal.signal(signal.SIGTERM, signal.SIG_IGN)
    pids = MPI.COMM_WORLD.gather(os.getpid())
    if pids:
        print(*pids, flush=True)
    time.sleep(600)
"""


def is_running(process):
    with suppress(psutil.NoSuchProcess):
        return process.status() != psutil.STATUS_ZOMBIE
    return False


def test_a_job_that_times_out_leaves_no_rank_running():
    with pytest.raises(subprocess.TimeoutExpired), started([*launcher(2), "-c", HANG]) as job:
        ranks = [psutil.Process(int(pid)) for pid in job.stdout.readline().split()]
        assert [is_running(rank) for rank in ranks] == [True, True]
        job.communicate(timeout=0.1)
    deadline = time.monotonic() + 30
    while any(map(is_running, ranks)):
        assert time.monotonic() < deadline
        time.sleep(0.01)
