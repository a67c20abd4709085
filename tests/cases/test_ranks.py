"""The tests of building and of the models hold on any number of ranks."""

import pytest
from support import ROOT, python


@pytest.mark.parametrize(
    ("ranks", "files", "chosen"),
    [
        (
            2,
            ["cases/test_known_values.py"],
            "not (space_fractional or own_value or memory or wave)",
        ),
        (3, ["cases/building"], "plane or rough_data or ring or bad_data or peclet or mass"),
    ],
)
def test_on_several_ranks(ranks, files, chosen):
    paths = [ROOT / "tests" / file for file in files]
    done = python("-m", "pytest", "-q", "-p", "no:cacheprovider", *paths, "-k", chosen, ranks=ranks)
    assert done.returncode == 0, done.stdout + done.stderr
