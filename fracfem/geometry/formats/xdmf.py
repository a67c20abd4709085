"""Reading an XDMF mesh with its tags, as DOLFINx or meshio writes it."""

import math
import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from xml.etree import ElementTree

from mpi4py import MPI

import numpy as np
from dolfinx.io import XDMFFile
from dolfinx.mesh import create_mesh, entities_to_geometry

from fracfem.errors import InputError
from fracfem.geometry import reference
from fracfem.geometry.meshes.raw_mesh import Label, RawMesh, tidy

DIMENSIONS = {"polyv": 0, "polyl": 1, "edge_": 1, "trian": 2, "quadr": 2, "tetra": 3, "hexah": 3}
CURE = (
    "Use the .msh that it came from, or write it again with DOLFINx, or with meshio's "
    "`write(name, compression=None)`."
)


def read_xdmf(path: Path) -> RawMesh:
    """The first grid of the highest dimension is the mesh. Whole numbers on cells are tags."""
    try:
        tree = ElementTree.parse(path)
    except (ElementTree.ParseError, LookupError, ValueError) as error:
        raise InputError(f"The mesh '{path}' is not whole XML: {error}. {CURE}") from None
    grids = [grid for grid in tree.findall("Domain/Grid") if grid.find("Topology") is not None]
    for index, grid in enumerate(grids):
        grid.set("Name", str(index))  # they may have none, or the same one
    dims = {grid: _dimension(grid, path) for grid in grids}
    bodies = [grid for grid in grids if grid.find("Geometry") is not None and dims[grid]]
    if not bodies:
        raise InputError(f"The file '{path}' has no grid with both cells and points. {CURE}")
    body = max(bodies, key=dims.__getitem__)
    _check_lengths(grids, path)
    stores = _stores(grids, path)
    encoding = XDMFFile.Encoding.HDF5 if stores else XDMFFile.Encoding.ASCII
    with tempfile.TemporaryDirectory(prefix="fracfem-") as folder, _hdf5_silenced():
        # DOLFINx looks for the data under the name of the XML file, whatever that says.
        copy = Path(folder, "mesh.xdmf")
        tree.write(copy)
        for store in stores:
            copy.with_suffix(".h5").symlink_to(store.resolve())
        try:
            with XDMFFile(MPI.COMM_SELF, copy, "r", encoding) as file:
                return _read(file, body, dims)
        except (RuntimeError, ValueError, IndexError) as error:
            cause = str(error).replace(str(copy.with_suffix("")), path.stem).rstrip(".")
            if cause == "Failed to read HDF5 data":  # the PyPI wheel's HDF5 has no zlib
                cause = "its data are damaged, or compressed in a way that this HDF5 cannot undo"
            raise InputError(f"The mesh '{path}' cannot be read: {cause}. {CURE}") from None


def _read(file: XDMFFile, body: ElementTree.Element, dims: dict) -> RawMesh:
    name = body.attrib["Name"]
    shape, degree = file.read_cell_type(name)
    cells, points = file.read_topology_data(name), file.read_geometry_data(name)
    if cells.shape[1] != reference.lagrange(shape.name, degree).dim:
        raise ValueError("its cells lack inner nodes")
    if not cells.size or cells.min() < 0 or cells.max() >= len(points):
        raise ValueError("its cells are missing, or refer to points that it does not have")
    tagged = [(grid, _tag_name(grid)) for grid, dim in dims.items() if dim >= dims[body] - 1]
    groups: dict[Label, np.ndarray] = {}
    mesh = None
    for grid, attribute in tagged:
        if attribute is None:
            continue
        mesh = mesh or create_mesh(
            MPI.COMM_SELF, cells, reference.lagrange(shape.name, degree), points, None, 64
        )
        dim = dims[grid]
        mesh.topology.create_connectivity(dim, dims[body])
        tags = file.read_meshtags(mesh, grid.attrib["Name"], attribute)
        cell = shape.name if dim == dims[body] else reference.facet_type(shape.name)
        corners = len(reference.vertices(cell)) if dim else 1
        nodes = entities_to_geometry(mesh, dim, tags.indices)[:, :corners]
        rows = np.asarray(mesh.geometry.input_global_indices)[nodes]
        for number in np.unique(tags.values).tolist():
            label, members = (dim, number, str(number)), rows[tags.values == number]
            groups[label] = np.vstack([groups.get(label, rows[:0]), members])
    return tidy(shape.name, degree, points.astype(float), cells, groups)


def _dimension(grid: ElementTree.Element, path: Path) -> int:
    topology = grid.findall("Topology")[0]
    kind = topology.get("TopologyType") or topology.get("Type") or ""
    if kind[:5].lower() not in DIMENSIONS:
        raise InputError(
            f"The mesh '{path}' has cells of type '{kind}'. An .xdmf grid must be all intervals, "
            "triangles, quadrilaterals, tetrahedra or hexahedra. Save one kind, or use a .msh."
        )
    topology.set("TopologyType", kind)
    return DIMENSIONS[kind[:5].lower()]


def _tag_name(grid: ElementTree.Element) -> str | None:
    names = [
        attribute.get("Name", "")
        for attribute in grid.findall("Attribute[@Center='Cell']")
        for data in attribute.findall("DataItem")
        if "Float" not in (data.get("NumberType"), data.get("DataType"))
    ]
    # meshio also saves gmsh's entity numbers, which are not groups.
    return next((n for n in names if n == "gmsh:physical" or not n.startswith("gmsh:")), None)


def _check_lengths(grids: list[ElementTree.Element], path: Path) -> None:
    """DOLFINx does not count numbers that stand in the XML, and would read past their end."""
    for item in (item for grid in grids for item in grid.findall(".//DataItem[@Format='XML']")):
        sizes, found = item.get("Dimensions", "").split(), len((item.text or "").split())
        if not all(map(str.isdecimal, sizes)) or math.prod(map(int, sizes)) != found:
            raise InputError(
                f"The mesh '{path}' cannot be read: an array of shape ({', '.join(sizes)}) "
                f"holds {found} numbers. {CURE}"
            )


def _stores(grids: list[ElementTree.Element], path: Path) -> set[Path]:
    """The HDF5 file that holds the numbers, if one does."""
    items = [item for grid in grids for item in grid.findall(".//DataItem[@Format='HDF']")]
    stores = set()
    for item in items:
        name, _, dataset = (item.text or "").strip().rpartition(":")
        item.text = f"mesh.h5:{dataset}"
        stores.add(path.parent / name)
    if len(stores) > 1:
        raise InputError(f"The mesh '{path}' is spread over several HDF5 files. {CURE}")
    for store in stores:
        if not store.is_file():
            raise InputError(f"The mesh '{path}' keeps its data in '{store}'. Copy that file too.")
    return stores


@contextmanager
def _hdf5_silenced() -> Iterator[None]:
    """HDF5 prints its own stack of calls for a damaged file, before the error that we report."""
    kept = os.dup(2)
    try:
        with open(os.devnull, "w") as nowhere:
            os.dup2(nowhere.fileno(), 2)
        yield
    finally:
        os.dup2(kept, 2)
        os.close(kept)
