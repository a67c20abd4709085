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
# Runs of very many solves, which crawl where ranks have to share a core.
LONG = "keeps_its_order or adaptive_steps"
LEFT_OUT = {2: LONG, 3: f"{LONG} or plain or True or bold_guess or dead_core or hide_another"}
# Together these would come near the time limit of one job.
JOBS = {
    "steps": FILES,
    "methods": ("solvers/test_methods.py",),
    "recycling": pytest.param(("solvers/test_recycling.py",), marks=pytest.mark.slow),
}


@pytest.mark.parametrize("files", JOBS.values(), ids=JOBS)
@pytest.mark.parametrize("ranks", [2, pytest.param(3, marks=pytest.mark.slow)])
def test_on_several_ranks(ranks, files):
    paths = [ROOT / "tests" / name for name in files]
    chosen = ["-k", f"not ({LEFT_OUT[ranks]})"]
    done = python(
        "-m", "pytest", "-q", "-p", "no:cacheprovider", *paths, *chosen, ranks=ranks, timeout=900
    )
    assert done.returncode == 0, done.stdout + done.stderr
