"""Runs that earlier releases stopped. Their files are never made again: they must always open."""

import shutil
from pathlib import Path

import numpy as np
import pytest

import fracfem

STORED = Path(__file__).parent / "stored"


@pytest.mark.parametrize("stopped", sorted(STORED.glob("format_*/*")), ids=lambda path: path.name)
def test_a_stored_run_goes_on_as_if_unbroken(stopped, tmp_path):
    case = STORED / f"{stopped.name}.toml"
    shutil.copytree(stopped, tmp_path / "resumed")
    unmoved = fracfem.run_case(case, output=tmp_path / "resumed", resume=True, stop_after=0)
    assert unmoved["steps"] == 40
    fracfem.run_case(case, output=tmp_path / "resumed", resume=True)
    fracfem.run_case(case, output=tmp_path / "unbroken")
    resumed, unbroken = (
        np.loadtxt(tmp_path / name / "series.csv", delimiter=",", skiprows=1)
        for name in ("resumed", "unbroken")
    )
    assert resumed == pytest.approx(unbroken, abs=3e-8)
