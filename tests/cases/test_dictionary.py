"""Cases that are given as dictionaries."""

import copy
import tomllib
from pathlib import Path

import numpy as np
import pytest
from geometry.samples import SLAB
from runs import ROD, assert_same_results, decay, read_summary, write_case

import fracfem
from fracfem.cases.reading.reader import read_case


@pytest.fixture
def tables(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return tomllib.loads(ROD)


def test_it_runs_as_its_file_does_and_is_left_as_it_was(tmp_path, tables):
    before, settings = copy.deepcopy(tables), ["time.steps=40", "boundary.1.value=0"]
    assert fracfem.run_case(tables, overrides=settings, stop_after=7)["steps"] == 7
    summary = fracfem.run_case(tables, overrides=settings, resume=True)
    assert tables == before
    assert summary["final"]["probes"][0] == pytest.approx(decay(np.pi**2), rel=0.01)
    fracfem.run_case(write_case(tmp_path, ROD), overrides=settings, output="file")
    assert_same_results("results/case", "file")
    fracfem.run_case("results/case/as_run.toml", output="again")
    assert_same_results("again", "file")
    assert read_summary("again")["version"] == fracfem.__version__


def test_a_study_takes_one(tables):
    rows = fracfem.study(tables, refine="time", levels=2)
    assert rows[1]["rate_l2"] == pytest.approx(1.5, abs=0.15)
    assert Path("results/case/study.csv").exists()


def test_python_values_stand_for_those_of_toml(tmp_path, tables):
    Path("slab.geo").write_text(SLAB)
    posed = read_case(
        {
            "parameters": {"k": np.float32(0.25)},
            "mesh": {"file": Path("slab.geo"), "refine": np.int64(1)},
            "equation": {"alpha": np.array([0.5, 1]), "diffusion": {np.int32(1): ("k", 2)}},
            "boundary": ({"on": ("xmin", 3), "type": np.str_("dirichlet")},),
            "time": {"end": np.array(2.0), "steps": 4},
            "output": {"directory": Path("out"), "times": range(3), "plots": np.False_},
        }
    )
    written = tomllib.loads(posed.to_toml())
    assert written["mesh"] == {"file": str(tmp_path / "slab.geo"), "refine": 1}
    assert written["equation"]["alpha"] == [0.5, 1]
    assert written["equation"]["diffusion"] == {"1": ["k", 2]}
    assert written["boundary"][0]["on"] == ["xmin", 3]
    assert (posed.name, posed.parameters, posed.time.end) == ("case", {"k": 0.25}, 2)
    assert (posed.output.directory, posed.output.times) == (tmp_path / "out", (0, 1, 2))
    assert posed.output.plots is False


LOOP = []
LOOP.append(LOOP)


@pytest.mark.parametrize(
    ("value", "message"),
    [
        (None, "`equation.source` is None.*leave the key out"),
        (np.sin, "`equation.source` has the type ufunc.*as a string"),
        ([1, 2j], "`equation.source.2` has the type complex"),
        ({1.5: 1}, "`equation.source` has the key 1.5"),
        ({1: 1, "1": 2}, "`equation.source.1` stands twice"),
        ("\udc80", "not valid Unicode"),
        (LOOP, "`equation.source` holds itself"),
    ],
    ids=range(7),
)
def test_what_toml_cannot_hold_is_refused_by_its_key(tables, value, message):
    tables["equation"]["source"] = value
    with pytest.raises(fracfem.InputError, match=message):
        fracfem.run_case(tables)
    assert not Path("results").exists()


def test_a_case_is_a_path_or_a_dictionary(tables):
    with pytest.raises(fracfem.InputError, match=r"path of a case file or a dictionary.*list"):
        fracfem.run_case([tables])
