from pathlib import Path

import numpy as np
import pytest
from dolfinx.io import XDMFFile
from geometry.samples import GROUPED, count, geo, measure, msh, unit

from fracfem.errors import InputError
from fracfem.geometry.meshes.loading import read_mesh

# As meshio saves a plane mesh: three coordinates, and tags on the one grid.
MESHIO = """<Xdmf Version="3.0"><Domain><Grid Name="Grid">
<Geometry GeometryType="XYZ"><DataItem DataType="Float" Dimensions="4 3" Format="XML" Precision="8">
0 0 0  2 0 0  2 1 0  0 3 0</DataItem></Geometry>
<Topology TopologyType="Triangle" NumberOfElements="2" NodesPerElement="3">
<DataItem DataType="Int" Dimensions="2 3" Format="XML" Precision="8">0 1 2  0 2 3</DataItem>
</Topology>
<Attribute Name="gmsh:geometrical" AttributeType="Scalar" Center="Cell">
<DataItem DataType="Int" Dimensions="2" Format="XML" Precision="8">1 1</DataItem></Attribute>
<Attribute Name="gmsh:physical" AttributeType="Scalar" Center="Cell">
<DataItem DataType="Int" Dimensions="2" Format="XML" Precision="8">7 8</DataItem></Attribute>
</Grid></Domain></Xdmf>"""


def save(path, mesh, tags=(), encoding="HDF5"):
    with XDMFFile(mesh.comm, path, "w", XDMFFile.Encoding[encoding]) as file:
        file.write_mesh(mesh)
        for tag in tags:
            file.write_meshtags(tag, mesh.geometry)
    return path


@pytest.mark.parametrize(("encoding", "order"), [("HDF5", 1), ("HDF5", 2), ("ASCII", 1)])
def test_tags_are_read_and_refined(tmp_path, encoding, order):
    source = read_mesh(msh(tmp_path, f"{GROUPED} Mesh.ElementOrder = {order};"))
    path = save(tmp_path / "é 1.xdmf", source.mesh, [source.cell_tags, source.facet_tags], encoding)
    domain = read_mesh(path.rename(tmp_path / "renamed.xdmf"), refine=1)
    assert count(domain.mesh) == 4 * count(source.mesh)
    assert [measure(domain.mesh, domain.cells(n)) for n in (1, 2)] == pytest.approx([1, 2])
    assert np.array_equal(domain.facets(11), domain.facets("xmin"))
    assert domain.interior(domain.facets(12))


@pytest.mark.parametrize("cell", ["interval", "quadrilateral", "tetrahedron", "hexahedron"])
def test_every_cell_type(tmp_path, cell):
    source = unit(cell)
    mesh = read_mesh(save(tmp_path / "mesh.xdmf", source)).mesh
    assert (mesh.topology.cell_name(), mesh.geometry.dim) == (cell, source.geometry.dim)
    assert measure(mesh) == pytest.approx(1)


def test_meshios_layout(tmp_path):
    domain = read_mesh(geo(tmp_path, MESHIO, "mesh.xdmf"))
    assert domain.mesh.geometry.dim == 2
    assert [measure(domain.mesh, domain.cells(n)) for n in (7, 8)] == pytest.approx([1, 3])


def test_meshios_default_compression_is_read_or_named():
    """The same mesh as meshio saves it by default. Only some builds of HDF5 have zlib."""
    try:
        domain = read_mesh(Path(__file__).with_name("compressed.xdmf"))
    except InputError as error:
        assert "compressed in a way" in str(error) and "compression=None" in str(error)
    else:
        assert [measure(domain.mesh, domain.cells(n)) for n in (7, 8)] == pytest.approx([1, 3])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (MESHIO[:300], "not whole XML"),
        ("<Xdmf/>", "no grid"),
        (MESHIO.replace('"Triangle"', '"Mixed"'), "Mixed"),
        (MESHIO.replace("0 2 3<", "0 2 9<"), "points that it does not have"),
        (MESHIO.replace("0 2 3<", "0<"), "cannot be read"),
        (MESHIO.replace("7 8<", "7<"), "cannot be read"),
    ],
    ids=["cut", "empty", "mixed", "unknown point", "few cells", "few tags"],
)
def test_bad_xml(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        read_mesh(geo(tmp_path, text, "mesh.xdmf"))


def test_a_cut_or_missing_data_file(tmp_path, capfd):
    path, store = save(tmp_path / "m.xdmf", unit("triangle")), tmp_path / "m.h5"
    store.write_bytes(store.read_bytes()[:1000])
    with pytest.raises(InputError, match="cannot be read"):
        read_mesh(path)
    assert not capfd.readouterr().err
    store.unlink()
    with pytest.raises(InputError, match=r"m\.h5"):
        read_mesh(path)
