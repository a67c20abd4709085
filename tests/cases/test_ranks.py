"""The tests of building and of the models hold on any number of ranks."""

import pytest
from support import ROOT, python


@pytest.mark.parametrize(
    ("ranks", "files", "chosen"),
    [
        (2, ["cases/test_known_values.py"], "not space_fractional and not own_value"),
        (3, ["cases/building"], "not space_fractional"),
    ],
)
def test_on_several_ranks(ranks, files, chosen):
    paths = [ROOT / "tests" / file for file in files]
    done = python(
        "-m", "pytest", "-xq", "-p", "no:cacheprovider", *paths, "-k", chosen, ranks=ranks
    )
    assert done.returncode == 0, done.stdout + done.stderr
