from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx.io import XDMFFile
from geometry.samples import GROUPED, OCC, SLAB, count, geo, measure, msh, unit
from support import python

from fracfem.cases.building.meshing import domain_of
from fracfem.cases.reading.reader import read_case
from fracfem.errors import FracfemWarning, InputError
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


def test_meshios_default_compression():
    domain = read_mesh(Path(__file__).with_name("compressed.xdmf"))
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
        (MESHIO.replace('"4 3"', '"100000000000 3"'), "holds 12 numbers"),
        ("<Xdmf><Domain>" + "<Grid>" * 5000 + "</Grid>" * 5000 + "</Domain></Xdmf>", "no grid"),
    ],
    ids=["cut", "empty", "mixed", "unknown point", "few cells", "few tags", "false count", "deep"],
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


def by_meshio(folder, program):
    """Run meshio on the folder's model.msh. h5py may not share a process with DOLFINx."""
    done = python("-c", f"import meshio; m = meshio.read('model.msh')\n{program}", cwd=folder)
    assert done.returncode == 0, done.stderr


def check_slab(domain):
    assert [measure(domain.mesh, domain.cells(n)) for n in (1, 2)] == pytest.approx([1, 2])
    assert np.array_equal(domain.facets(11), domain.facets("xmin"))


TAGGED = (
    SLAB
    + """Physical Surface(1) = {1}; Physical Surface(2) = {2};
Physical Curve(11) = {6}; Physical Point(21) = {1};"""
)


@pytest.mark.parametrize("extra", ["", "Mesh.ElementOrder = 2; Recombine Surface{1};"])
def test_what_meshio_converts(tmp_path, extra):
    msh(tmp_path, TAGGED + extra)
    by_meshio(tmp_path, "for f in ('HDF', 'XML', 'Binary'): m.write(f + '.xdmf', data_format=f)")
    for form in ("HDF", "XML", "Binary"):
        check_slab(read_mesh(tmp_path / f"{form}.xdmf", refine=1))


def test_curved_tetrahedra_from_meshio(tmp_path):
    script = OCC + "Sphere(1) = {0, 0, 0, 1}; Mesh.MeshSizeMax = 0.5; Mesh.ElementOrder = 2;"
    msh(tmp_path, script + "Physical Volume(1) = {1}; Physical Surface(2) = {1};")
    by_meshio(tmp_path, "m.write('ball.xdmf')")
    domain = read_mesh(tmp_path / "ball.xdmf")
    assert measure(domain.mesh, domain.cells(1)) == pytest.approx(4 * np.pi / 3, rel=2e-3)
    assert np.array_equal(domain.facets(2), domain.facets("all"))


SPLIT = """
import numpy as np
def save(name, kind, points, rows):
    tags = {"tags": [m.get_cell_data("gmsh:physical", kind)]}
    meshio.Mesh(points, {kind: rows}, cell_data=tags).write(name)
lines = m.get_cells_type("line")
save("cells.xdmf", "triangle", m.points[:, :2], m.get_cells_type("triangle"))
save("same.xdmf", "line", m.points, lines)
used, rows = np.unique(lines, return_inverse=True)
save("pruned.xdmf", "line", m.points[used].astype("f4"), rows.reshape(-1, 2))
save("other.xdmf", "line", 1.1 * m.points, lines)
"""


def test_facets_in_a_file_of_their_own(tmp_path):
    msh(tmp_path, TAGGED)
    by_meshio(tmp_path, SPLIT)
    cells = tmp_path / "cells.xdmf"
    for name in ("same.xdmf", "pruned.xdmf"):
        check_slab(read_mesh(cells, facets=tmp_path / name))
    with pytest.raises(InputError, match=r"'11'.*same mesh"):
        read_mesh(cells, facets=tmp_path / "other.xdmf").facets(11)
    for name, message in {"cells.xdmf": "no whole", "model.msh": "takes", "x.xdmf": "no"}.items():
        with pytest.raises(InputError, match=f"`facets`.*{message}|{message} `facets`"):
            read_mesh(cells, facets=tmp_path / name)


def test_facets_that_dolfinx_wrote_without_their_mesh(tmp_path):
    source = read_mesh(msh(tmp_path, TAGGED))
    cells = save(tmp_path / "cells.xdmf", source.mesh, [source.cell_tags])
    with XDMFFile(source.mesh.comm, tmp_path / "facets.xdmf", "w") as file:
        file.write_meshtags(source.facet_tags, source.mesh.geometry)
    check_slab(read_mesh(cells, facets=tmp_path / "facets.xdmf"))


# As DOLFIN 2019 lays out a mesh with two MeshFunctions. The largest size_t means "not tagged".
OLD_DOLFIN = """<?xml version="1.0"?><!DOCTYPE Xdmf SYSTEM "Xdmf.dtd" []>
<Xdmf Version="3.0"><Domain><Grid Name="mesh" GridType="Uniform">
<Topology NumberOfElements="2" TopologyType="Triangle" NodesPerElement="3">
<DataItem Dimensions="2 3" NumberType="UInt" Format="XML">0 1 2 0 2 3</DataItem></Topology>
<Geometry GeometryType="XY"><DataItem Dimensions="4 2" Format="XML">0 0 2 0 2 1 0 3</DataItem>
</Geometry><Attribute Name="f" AttributeType="Scalar" Center="Cell">
<DataItem Dimensions="2 1" Format="XML">7 8</DataItem></Attribute></Grid>
<Grid Name="mesh" GridType="Uniform">
<Topology NumberOfElements="2" TopologyType="PolyLine" NodesPerElement="2">
<DataItem Dimensions="2 2" NumberType="UInt" Format="XML">0 1 0 3</DataItem></Topology>
<Geometry Reference="XML">/Xdmf/Domain/Grid/Geometry</Geometry>
<Attribute Name="f" AttributeType="Scalar" Center="Cell">
<DataItem Dimensions="2 1" Format="XML">18446744073709551615 11</DataItem></Attribute>
</Grid></Domain></Xdmf>"""


def test_old_dolfins_layout(tmp_path):
    domain = read_mesh(geo(tmp_path, OLD_DOLFIN, "mesh.xdmf"))
    assert [measure(domain.mesh, domain.cells(n)) for n in (7, 8)] == pytest.approx([1, 3])
    assert np.array_equal(domain.facet_tags.indices, domain.facets("xmin"))
    assert domain.facet_tags.values.tolist() == [11]


def test_the_mesh_of_a_series_in_time(tmp_path):
    grid = MESHIO[MESHIO.index("<Grid") : MESHIO.index("</Domain>")]
    series = f'<Grid GridType="Collection" CollectionType="Temporal">{grid}{grid}</Grid>'
    domain = read_mesh(geo(tmp_path, MESHIO.replace(grid, series), "mesh.xdmf"))
    assert measure(domain.mesh) == pytest.approx(4)


def test_a_second_mesh_is_not_dropped_in_silence(tmp_path):
    grid = MESHIO[MESHIO.index("<Grid") : MESHIO.index("</Domain>")]
    text = MESHIO.replace(grid, grid + grid.replace("0 3 0", "0 4 0"))
    with pytest.warns(FracfemWarning, match="several meshes"):
        assert measure(read_mesh(geo(tmp_path, text, "mesh.xdmf")).mesh) == pytest.approx(4)


def test_a_case_takes_facets_whose_vertices_come_in_any_order(tmp_path):
    cube = " ".join(f"{x} {y} {z}" for z in (0, 1) for x, y in ((0, 0), (1, 0), (1, 1), (0, 1)))
    grid = f"""<Xdmf><Domain><Grid><Geometry><DataItem>{cube}</DataItem></Geometry>
    <Topology Type="{{}}"><DataItem>{{}}</DataItem></Topology>
    <Attribute Center="Cell"><DataItem>5</DataItem></Attribute></Grid></Domain></Xdmf>"""
    cells = geo(tmp_path, grid.format("Hexahedron", "0 1 2 3 4 5 6 7"), "cells.xdmf")
    facets = geo(tmp_path, grid.format("Quadrilateral", "0 1 3 2"), "facets.xdmf")
    case = {
        "mesh": {"file": str(cells), "facets": str(facets), "refine": 1},
        "equation": {"alpha": 0.5},
        "time": {"end": 1, "steps": 1},
    }
    domain = domain_of(read_case(case).mesh, MPI.COMM_SELF)
    assert np.array_equal(domain.facets(5), domain.facets("zmin"))
    with pytest.raises(InputError, match="facets"):
        read_case(case | {"mesh": {"file": "model.msh", "facets": str(facets)}})
