"""The key `solver.plain`, and the count of iterations in the summary."""

import tomllib

import pytest
from runs import ROD, assert_same_results, read_summary

import fracfem

PLAIN = ["solver.plain=true"]


@pytest.fixture
def tables():
    tables = tomllib.loads(ROD)
    tables["equation"]["source"] = "u - u^3"
    return tables


@pytest.mark.parametrize(("first", "then"), [(PLAIN, PLAIN), (PLAIN, []), ([], PLAIN)])
def test_a_run_may_change_its_path_as_it_resumes(tmp_path, tables, first, then):
    fracfem.run_case(tables, output=tmp_path / "fast")
    fracfem.run_case(tables, overrides=first, output=tmp_path / "mixed", stop_after=9)
    fracfem.run_case(tables, overrides=then, output=tmp_path / "mixed", resume=True)
    assert_same_results(tmp_path / "mixed", tmp_path / "fast", tolerance=1e-7)
    as_run = tomllib.loads((tmp_path / "mixed" / "as_run.toml").read_text())
    assert as_run["solver"]["plain"] is bool(then)


def test_snes_options_reach_the_plain_path(tmp_path, tables):
    tables["solver"] = {"plain": True, "petsc": {"snes_max_it": 0}}
    with pytest.raises(fracfem.RunError):
        fracfem.run_case(tables, output=tmp_path)


def test_plain_is_true_or_false(tmp_path, tables):
    with pytest.raises(fracfem.InputError, match=r"`solver\.plain` cannot be 'yes'"):
        fracfem.run_case(tables, overrides=["solver.plain=yes"], output=tmp_path)


def test_iterations_are_totals_across_restarts(tmp_path):
    """On equal steps, a linear problem needs one factorisation for each start."""
    tables, options = tomllib.loads(ROD), {"overrides": ["time.grading=1"], "output": tmp_path}
    for starts, steps in enumerate([7, 14, 20], 1):
        counts = fracfem.run_case(tables, stop_after=7, resume=True, **options)["iterations"]
        assert counts == read_summary(tmp_path)["iterations"]
        assert sorted(counts) == ["linear", "nonlinear", "setups"]
        assert counts["setups"] == starts
        assert steps <= counts["nonlinear"] <= steps + starts
        assert counts["linear"] >= steps
