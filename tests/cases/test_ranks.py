"""Tests of whole cases, and of their building, hold on several ranks too."""

import pytest
from support import ROOT, python


@pytest.mark.parametrize(
    ("ranks", "chosen"),
    [
        (2, "koptevas or a_jump or porous or with_a_drift or (particles_gather and lumped)"),
        (2, "mixed_conditions or rough_data or bad_data or peclet or m_matrix or by_region"),
        (3, "ends_of_an_interval or ring_keeps or ritz_projection_weighs"),
        (3, "for_a_moment or narrow_exchange or node_on_a_jump"),
    ],
    ids=["known values", "building", "few cells", "narrow data"],
)
def test_on_several_ranks(ranks, chosen):
    paths = [
        ROOT / "tests" / "cases" / name for name in ("test_known_values.py", "building", "narrow")
    ]
    done = python("-m", "pytest", "-q", "-p", "no:cacheprovider", *paths, "-k", chosen, ranks=ranks)
    assert done.returncode == 0, done.stdout + done.stderr


def test_experiments_on_three_ranks():
    path, chosen = ROOT / "tests" / "cases" / "test_experiments.py", "algebraic or whole_body"
    done = python("-m", "pytest", "-q", "-p", "no:cacheprovider", path, "-k", chosen, ranks=3)
    assert done.returncode == 0, done.stdout + done.stderr


def test_tables_that_only_rank_0_can_read():
    chosen = "two_arguments or bad_cell or across_jumps or (stiff_table and lumped) or in_series"
    path = ROOT / "tests" / "cases" / "test_data.py"
    done = python("-m", "pytest", "-q", "-p", "no:cacheprovider", path, "-k", chosen, ranks=3)
    assert done.returncode == 0, done.stdout + done.stderr
