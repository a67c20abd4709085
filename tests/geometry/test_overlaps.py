from mpi4py import MPI

import pytest

import fracfem

PLANE = 'SetFactory("OpenCASCADE");\nRectangle(1) = {0, 0, 0, 2, 1};\n'


def read(tmp_path, text):
    (tmp_path / "parts.geo").write_text(text)
    return fracfem.read_mesh(tmp_path / "parts.geo", MPI.COMM_SELF, size=0.2)


@pytest.mark.parametrize("cells", ["", "Mesh.RecombineAll = 1;\nMesh.SubdivisionAlgorithm = 1;\n"])
def test_an_inclusion_that_was_not_cut_out_is_refused(tmp_path, cells):
    with pytest.raises(fracfem.InputError, match=r"overlap.*BooleanFragments"):
        read(tmp_path, f"{PLANE}Disk(2) = {{1, 0.5, 0, 0.3}};\n{cells}")


def test_separate_parts_are_ordinary(tmp_path):
    domain = read(tmp_path, f"{PLANE}Disk(2) = {{2.4, 0.5, 0, 0.3}};\n")
    assert domain.mesh.geometry.x[:, 0].max() == pytest.approx(2.7)
