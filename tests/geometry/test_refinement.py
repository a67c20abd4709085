"""Refined tetrahedra keep their shape."""

import shutil
from itertools import combinations
from pathlib import Path

import numpy as np
import pytest
from geometry.samples import CUBE, count, geo, measure, msh

import fracfem
from fracfem.geometry.meshes.loading import read_mesh

GROUPED_CUBE = CUBE + 'Physical Volume("body") = {1}; Physical Surface("base") = {5};'


def squared_edges(domain):
    geometry = domain.mesh.geometry
    x = geometry.x[geometry.dofmaps[0]]
    return sum(((x[:, a] - x[:, b]) ** 2).sum(axis=1) for a, b in combinations(range(4), 2))


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("make", [geo, msh])
def test_the_shortest_diagonal_is_cut(tmp_path, make, order):
    path = make(tmp_path, GROUPED_CUBE + f"Mesh.ElementOrder = {order};")
    coarse, fine = (read_mesh(path, refine=level) for level in (0, 1))
    # With S the sum of the parent's squared edges and d the diagonal, the children have 7S/4 + 5d².
    x = coarse.mesh.geometry.x[coarse.mesh.geometry.dofmaps[0]]
    pairs = [(0, 1, 2, 3), (0, 2, 1, 3), (0, 3, 1, 2)]
    diagonals = [((x[:, a] + x[:, b] - x[:, c] - x[:, d]) ** 2).sum(1) / 4 for a, b, c, d in pairs]
    expected = 7 / 4 * squared_edges(coarse).sum() + 5 * np.min(diagonals, axis=0).sum()
    assert squared_edges(fine).sum() == pytest.approx(expected, rel=1e-4)
    assert count(fine.mesh) == 8 * count(coarse.mesh)
    assert measure(fine.mesh, fine.cells("body")) == pytest.approx(1)
    assert np.array_equal(fine.facets("base"), fine.facets("zmin"))
    assert len(fine.facets("all")) == 4 * len(coarse.facets("all"))


def test_a_run_that_the_first_release_stopped_goes_on(tmp_path):
    stored = Path(__file__).with_name("stored")
    shutil.copytree(stored / "refined", tmp_path / "run")
    options = {"output": tmp_path / "run", "resume": True}
    assert fracfem.run_case(stored / "refined.toml", stop_after=1, **options)["steps"] == 3
    summary = fracfem.run_case(stored / "refined.toml", **options)
    assert summary["final"]["probes"] == pytest.approx([0.4])
