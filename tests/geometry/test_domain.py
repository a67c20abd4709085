from mpi4py import MPI

import numpy as np
import pytest
from geometry.samples import DISC, GROUPED, SHAPES, count, measure, midpoints, msh

from fracfem.errors import InputError
from fracfem.geometry.meshes.loading import read_mesh
from fracfem.geometry.meshes.shapes import make_shape


@pytest.fixture(scope="module")
def slab(tmp_path_factory):
    script = GROUPED + 'Physical Curve("all", 14) = {3};'
    return read_mesh(msh(tmp_path_factory.mktemp("slab"), script))


def test_all_is_every_outer_face_whatever_groups_are_named(slab):
    assert np.array_equal(slab.facets("all"), slab.facets(["xmin", "xmax", "ymin", "YMAX"]))
    assert np.array_equal(slab.facets(14), slab.facets("xmax"))
    assert not slab.interior(slab.facets("all"))


def test_periodic_sides_are_left_out(slab):
    assert np.array_equal(slab.facets("all", periodic=["x"]), slab.facets(["ymin", "ymax"]))
    assert len(slab.facets("all", periodic=["x", "y"])) == 0
    with pytest.raises(InputError, match="periodic side"):
        slab.facets("inlet", periodic=["x"])
    with pytest.raises(InputError, match="no axis 'z'"):
        slab.facets("all", periodic=["z"])


def test_the_smallest_group_gives_the_tag(slab):
    assert set(slab.cell_tags.values) == {1, 2}
    assert np.array_equal(slab.facet_tags.find(11), slab.facets("xmin"))


@pytest.mark.parametrize(
    ("method", "word", "message"),
    [
        ("facets", "inlte", "Did you mean 'inlet'"),
        ("facets", "zmin", "no boundary 'zmin'"),
        ("facets", "clay", "holds surfaces, and a boundary holds curves"),
        ("cells", "snad", "Did you mean 'sand'"),
    ],
)
def test_unknown_names(slab, method, word, message):
    with pytest.raises(InputError, match=message):
        getattr(slab, method)(word)


def test_a_round_body_has_no_sides(tmp_path):
    with pytest.raises(InputError, match="no flat side"):
        read_mesh(msh(tmp_path, DISC)).facets("xmax")


@pytest.mark.parametrize("cell", SHAPES)
def test_shapes(cell):
    domain = make_shape(
        MPI.COMM_SELF, SHAPES[cell], lower=-1, upper=2, cells=2, cell=cell, refine=1
    )
    dim = domain.mesh.topology.dim
    assert measure(domain.mesh) == pytest.approx(3**dim)
    assert count(domain.mesh) == 4**dim * {"triangle": 2, "tetrahedron": 6}.get(cell, 1)
    assert midpoints(domain.mesh, domain.facets("xmax"))[:, 0] == pytest.approx(2)


@pytest.mark.parametrize(
    ("shape", "options", "message"),
    [
        ("rectangel", {"cells": 2}, "Did you mean 'rectangle'"),
        ("box", {"cells": 2, "cell": "triangle"}, "no cell 'triangle'"),
        ("box", {"cells": [2, 2]}, "one per axis"),
        ("interval", {"cells": 2.5}, "whole numbers"),
        ("interval", {"cells": 2, "lower": 1}, "must exceed"),
        ("box", {"cells": 100_000}, "needs about .* of memory"),
        ("box", {"cells": 10**200}, "needs about .* of memory"),
        ("box", {"cells": 1, "refine": 10**6}, "needs about .* of memory"),
    ],
)
def test_bad_shapes(shape, options, message):
    with pytest.raises(InputError, match=message):
        make_shape(MPI.COMM_SELF, shape, **options)
