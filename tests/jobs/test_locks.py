"""One run to a folder, on file systems where locks fail or hold on one node only."""

import errno
import fcntl
import sys
import time

import pytest
from runs import ROD, write_case
from support import started

from fracfem.errors import InputError, RunError
from fracfem.jobs.results import folder as folders
from fracfem.jobs.results.folder import LEASE, Folder
from fracfem.jobs.run import run_case
from fracfem.storage import leases

# Holds a folder, and then Python's own lock too, as a long factorisation does.
HOLDER = """
import ctypes, sys
from pathlib import Path
from fracfem.storage.leases import Lease
lease = Lease(Path(sys.argv[1]))
print(flush=True)
ctypes.PyDLL(None).sleep(300)
"""


def no_locks(*_):
    raise OSError(errno.ENOLCK, "No locks available")


@pytest.fixture(params=["locks fail", "locks hold on one node"])
def network(request, monkeypatch):
    if request.param == "locks fail":
        monkeypatch.setattr(fcntl, "flock", no_locks)
    else:
        monkeypatch.setattr(fcntl, "flock", lambda *_: None)
        monkeypatch.setattr(folders, "is_local", lambda _: False)


def test_a_busy_run_keeps_others_out_until_it_is_killed(network, tmp_path):
    case = write_case(tmp_path, ROD)
    with started([sys.executable, "-c", HOLDER, tmp_path / LEASE]) as holder:
        holder.stdout.readline()
        with pytest.raises(InputError, match="Another run is writing"):
            run_case(case, output=tmp_path)
        holder.kill()
        holder.wait()
        for _ in range(600):
            if (tmp_path / LEASE).exists():
                time.sleep(0.05)
        assert not (tmp_path / LEASE).exists()
    assert run_case(case, output=tmp_path)["status"] == "finished"
    assert not (tmp_path / LEASE).exists()


def test_two_holders_exclude_each_other(network, tmp_path):
    first, second = Folder(tmp_path), Folder(tmp_path)
    first.lock()
    with pytest.raises(InputError, match="Another run is writing"):
        second.lock()
    first.unlock()
    second.lock()
    second.unlock()


@pytest.mark.parametrize("left", ["", "0123 node7\n41\n"])
def test_the_folder_of_a_node_that_died_is_taken_over(tmp_path, monkeypatch, left):
    monkeypatch.setattr(leases, "SILENT_SECONDS", 0.2)
    (tmp_path / LEASE).write_text(left)
    assert run_case(write_case(tmp_path, ROD), output=tmp_path)["status"] == "finished"
    assert not (tmp_path / LEASE).exists()


def test_a_run_that_was_taken_for_dead_gives_way(network, tmp_path):
    folder = Folder(tmp_path)
    folder.lock()
    folder.confirm_lock()
    (tmp_path / "theirs").write_text("0123 node7\n")
    (tmp_path / "theirs").replace(tmp_path / LEASE)
    with pytest.raises(RunError, match="from node7, took over"):
        folder.confirm_lock()
    folder.unlock()
    assert (tmp_path / LEASE).read_text() == "0123 node7\n"


def test_the_deepest_mount_decides_whether_a_folder_is_local(tmp_path):
    root, mounts = tmp_path.resolve(), tmp_path / "mounts"
    point = str(root / "my home").replace(" ", r"\040")
    mounts.write_text(
        f"/dev/a / ext4 rw 0 0\nfiler:/ {point} nfs4 rw 0 0\n- {point}/b xfs rw 0 0\n"
    )
    found = [leases.is_local(root / name, mounts) for name in ("my", "my home/a", "my home/b/c")]
    assert found == [True, False, True]
    assert not leases.is_local(root, tmp_path / "absent")
