"""Starting processes and MPI jobs from tests, on this machine alone and with none left behind."""

import os
import re
import resource
import shutil
import socket
import subprocess
import sys
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil

ROOT = Path(__file__).parent.parent
LOOPBACK = next((name for _, name in socket.if_nameindex() if name.startswith("lo")), "lo")

# conftest.py sets these for the tests. They would harm a real job, so fracfem never does.
MPI_SETTINGS = {
    # MPICH: a waiting rank gives up its core, since the tests have more ranks than cores.
    "MPIR_CVAR_ENABLE_HEAVY_YIELD": "1",
    # Open MPI: the same, since other tests share the cores. Without it a message may take 8 ms.
    "OMPI_MCA_mpi_yield_when_idle": "1",
    # Open MPI: more ranks than cores, each free to move, and as root in a container.
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
    "PRTE_MCA_hwloc_default_binding_policy": "none",
    "OMPI_ALLOW_RUN_AS_ROOT": "1",
    "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
    # Either MPI: shared memory or loopback, and never the network.
    "OMPI_MCA_pml": "ob1",
    "OMPI_MCA_btl": "self,sm",
    "HYDRA_IFACE": LOOPBACK,
    "UCX_NET_DEVICES": LOOPBACK,
    "FI_TCP_IFACE": LOOPBACK,
    "FI_SOCKETS_IFACE": LOOPBACK,
}
# Open MPI adds these boxes and lines to what the ranks of a failed job have said.
OBITUARY = re.compile(
    r"-{70,}\n(prterun (detected|has exited)|MPI_ABORT was)(?s:.*?)-{70,}\n\0?"
    r"|\[[\w.-]+:\d+\] PMIX ERROR: .*\n"
)


def is_open_mpi():
    from mpi4py import MPI

    return MPI.get_vendor()[0] == "Open MPI"


def launcher(ranks):
    """The words that start Python on so many ranks."""
    if ranks == 1:
        return [sys.executable]
    mpiexec = shutil.which("mpiexec", path=Path(sys.executable).parent) or "mpiexec"
    return [mpiexec, "-n", str(ranks), sys.executable]


@contextmanager
def started(words, *, env=None, **options):
    """Start a command, with its output in pipes, and kill what is left of it after the block."""
    pipes = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen(
        list(map(str, words)),
        env=os.environ | (env or {}),
        text=True,
        start_new_session=True,
        **pipes | options,
    ) as job:
        try:
            yield job
        finally:
            _kill_session(job.pid)


def _kill_session(leader):
    # Open MPI's ranks stay in the session but outlive their launcher. MPICH's start their own.
    doomed = []
    for pid in psutil.pids():
        with suppress(OSError, psutil.Error):
            if os.getsid(pid) == leader:
                member = psutil.Process(pid)
                doomed += [member, *member.children(recursive=True)]
    for process in doomed:
        with suppress(psutil.Error):
            process.kill()


def run(words, *, timeout=300, **options):
    """Run a command to its end. A hang fails the test when the time is up."""
    with started(words, **options) as job:
        output, errors = job.communicate(timeout=timeout)
    return subprocess.CompletedProcess(job.args, job.returncode, output, OBITUARY.sub("", errors))


def python(*arguments, ranks=1, **options):
    """Run Python in a new process, or in an MPI job."""
    return run([*launcher(ranks), *arguments], **options)


def write_script(path, body):
    """Write a shell script that stands in for a command."""
    path.write_text(f"#!/bin/sh\n{body}\n")
    path.chmod(0o755)


@contextmanager
def files_of_at_most(size):
    """Stand in for a disk that fills."""
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)
