"""Lists of forms give the same answers on several ranks, of which some hold none of a submesh."""

from pathlib import Path

import pytest
from support import python

# Runs of very many solves crawl where ranks have to share a core.
LEFT_OUT = "ranks or every_scheme or automatic or even_steps or orders_that_vary or energy or tank"


@pytest.mark.parametrize(
    ("ranks", "chosen"),
    [
        (3, "inner_fracture or refused or multiplier_holds and not 100"),
        pytest.param(2, f"not ({LEFT_OUT})", marks=pytest.mark.slow),
        pytest.param(3, f"not ({LEFT_OUT})", marks=pytest.mark.slow),
    ],
    ids=["some on 3", "on 2", "on 3"],
)
def test_on_several_ranks(ranks, chosen):
    marks = ["-m", ""] if chosen.startswith("not") else []
    options = ["-q", "-p", "no:cacheprovider", "-k", chosen, *marks]
    done = python("-m", "pytest", *options, Path(__file__).parent, ranks=ranks, timeout=900)
    assert done.returncode == 0, done.stdout + done.stderr
