"""A group is whole, or it is refused or warned of by name."""

import numpy as np
import pytest
from geometry.samples import CUBE, LAYERS, SLAB, geo, measure, msh

from fracfem.errors import FracfemWarning, InputError
from fracfem.geometry.meshes.loading import read_mesh

pytestmark = pytest.mark.filterwarnings("error::fracfem.errors.FracfemWarning")

# Curve 20 is a copy of the slab's edge 3, and curve 21 lies inside surface 2.
COPIES = """Point(20) = {3, 0, 0}; Point(21) = {3, 1, 0}; Line(20) = {20, 21};
Point(22) = {2, 0.2, 0}; Point(23) = {2, 0.8, 0}; Line(21) = {22, 23};
Transfinite Curve{20} = 8; Physical Curve("inlet") = {6};
"""


@pytest.mark.parametrize("refine", [0, 1])
@pytest.mark.parametrize("make", [geo, msh])
def test_a_boundary_with_a_copy_of_an_edge(tmp_path, make, refine):
    script = SLAB + LAYERS + COPIES + 'Physical Curve("wall") = {1, 20};'
    domain = read_mesh(make(tmp_path, script), refine=refine)
    with pytest.raises(InputError, match=r"'wall' is not whole.*copy of an outer edge"):
        domain.facets(["inlet", "wall"])
    assert np.array_equal(domain.facets("inlet"), domain.facets("xmin"))
    with pytest.warns(FracfemWarning, match="'wall' is not whole"):
        assert domain.facet_tags is not None


def test_the_advice_works(tmp_path):
    script = SLAB + COPIES + 'Physical Curve("wall") = {3, 21}; Curve{21} In Surface{2};'
    domain = read_mesh(geo(tmp_path, script))
    assert set(domain.facets("xmax")) < set(domain.facets("wall"))


def test_a_loose_face_of_another_shape(tmp_path):
    loose = "Rectangle(20) = {0, 0, 2, 1, 1}; Recombine Surface{20};"
    domain = read_mesh(geo(tmp_path, CUBE + loose + 'Physical Surface("lid") = {6, 20};'))
    with pytest.raises(InputError, match="'lid' is not whole"):
        domain.facets("lid")


@pytest.mark.parametrize("kind", ["Curve", "Surface"])
def test_a_group_that_lists_what_does_not_exist(tmp_path, kind):
    with pytest.warns(FracfemWarning, match=f"'part' .* {kind.lower()} 99"):
        read_mesh(geo(tmp_path, SLAB + f'Physical {kind}("part") = {{1, 2, 99}};'))


def test_thousands_of_groups(tmp_path):
    script = """Point(1) = {0, 0, 0};
    For k In {1:2000}
      Point(k + 1) = {k, 0, 0}; Line(k) = {k, k + 1};
      Physical Curve(Sprintf("bed%g", k), k) = {k}; Physical Point(k) = {k};
    EndFor"""
    domain = read_mesh(geo(tmp_path, script), size=1.01)
    assert [len(domain.cells(name)) for name in domain.regions] == [1] * 2000
    assert [len(domain.facets(k)) for k in range(1, 2001)] == [1] * 2000
    assert measure(domain.mesh, domain.cells("BED77")) == pytest.approx(1)
    with pytest.raises(InputError, match="Did you mean 'bed1234'") as refusal:
        domain.cells("bed_1234")
    assert len(str(refusal.value)) < 1000
