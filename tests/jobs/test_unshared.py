"""Ranks that each have a working folder of their own, as scratch space on each node gives them."""

import pytest
from runs import PLANE, read_fields, read_summary, write_case
from support import python

# Rank r works in the folder that the r-th letter of the first argument names.
IN_OWN_FOLDER = """
import os, sys
from mpi4py import MPI
from fracfem.cli.main import main
os.chdir(sys.argv.pop(1)[MPI.COMM_WORLD.rank])
sys.exit(main())
"""


@pytest.fixture
def nodes(tmp_path):
    for name in "ab":
        (tmp_path / name).mkdir()
        write_case(tmp_path / name, PLANE + "frames = 3\n")
    return tmp_path


def run(nodes, places, *options):
    arguments = ["run", "case.toml", "--output", "out", *options]
    return python("-c", IN_OWN_FOLDER, places, *arguments, ranks=len(places), cwd=nodes)


def test_rank_0_gets_whole_fields_and_nothing_is_restarted_in_silence(nodes):
    stopped = run(nodes, "aba", "--stop-after", 5)
    assert stopped.returncode == 0 and "do not share the folder" in stopped.stderr
    swapped = run(nodes, "ba", "--resume")
    assert swapped.returncode != 0 and "rank 1, on" in swapped.stderr
    assert run(nodes, "ab", "--resume").returncode == 0
    assert read_summary(nodes / "a" / "out")["status"] == "finished"
    fields = read_fields(nodes / "a" / "out")
    assert [t for t, _ in fields] == [0, 0.5, 1]
    for t, rows in fields:
        x, y, _, u = rows.T
        assert len(u) == 25 and u == pytest.approx(t * (1 + x + 2 * y), abs=1e-9)
    assert not (nodes / "b" / "out").exists()


def test_copies_of_the_case_must_agree(nodes):
    write_case(nodes / "b", PLANE.replace("alpha = 0.5", "alpha = 0.6") + "frames = 3\n")
    done = run(nodes, "ab")
    assert done.returncode != 0 and "Rank 1 read another case" in done.stderr
