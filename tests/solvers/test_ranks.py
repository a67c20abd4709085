"""The hard steps, the null spaces and the user's edits hold on several ranks too."""

import pytest
from support import ROOT, python

FILES = (
    "solvers/test_evidence.py",
    "solvers/test_saddle_points.py",
    "stepping/test_changes.py",
    "stepping/test_amounts.py",
    "stepping/test_point_sources.py",
)


@pytest.mark.parametrize("ranks", [2, 3])
def test_on_several_ranks(ranks):
    paths = [ROOT / "tests" / name for name in FILES]
    chosen = ["-k", "not plain and not True"] if ranks == 3 else []
    done = python("-m", "pytest", "-q", "-p", "no:cacheprovider", *paths, *chosen, ranks=ranks)
    assert done.returncode == 0, done.stdout + done.stderr
