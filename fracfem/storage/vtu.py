"""One rank's part of a field as a VTK file. The mesh is encoded once, and copied into each.

DOLFINx's writer leaves no index if a job dies, and cannot append. meshio has no `.pvtu`, and
encodes the mesh for each frame.
"""

import zlib
from base64 import b64encode
from collections.abc import Iterable

import basix.ufl
import numpy as np
from dolfinx import cpp, fem

from fracfem.geometry import reference
from fracfem.geometry.sampling import Sampler, owned_cells, shape_table

# VTK's numbers for the linear cell and for the Lagrange cell of any degree.
TYPES = {
    "interval": (3, 68),
    "triangle": (5, 69),
    "quadrilateral": (9, 70),
    "tetrahedron": (10, 71),
    "hexahedron": (12, 72),
}
BLOCK = 2**20  # bytes that are compressed at a time
OPENING = (
    '<?xml version="1.0"?>\n<VTKFile type="{}" version="1.0" byte_order="LittleEndian" '
    'header_type="UInt64" compressor="vtkZLibDataCompressor">\n'
)


class Piece:
    """Encodes functions of V on the cells that this rank owns.

    The cells have a degree that holds both the function and the curved geometry.
    """

    def __init__(self, V: fem.FunctionSpace, name: str) -> None:
        mesh, element = V.mesh, V.element.basix_element
        cell = mesh.topology.cell_name()
        degree = max(element.embedded_superdegree, mesh.geometry.cmaps[0].degree)
        places = reference.lagrange(cell, degree).points
        same = element.points.shape == places.shape and np.allclose(element.points, places)
        space = V if same else _evenly_spaced(V, degree)
        geometry = owned_cells(mesh)
        nodes = space.dofmap.list[: len(geometry)]

        # One cell, and the place in it, for each node that these cells use.
        home = np.full(nodes.max(initial=-1) + 1, -1)
        for first, column in enumerate(nodes.T):
            home[column] = np.arange(first, nodes.size, len(places))
        self._used = np.flatnonzero(home >= 0)
        cells, place = np.divmod(home[self._used], len(places))
        self._sample = None if same else Sampler(V, cells, places[place])
        points = np.zeros((len(cells), 3))
        for node, weights in enumerate(shape_table(mesh, places)[0].round(15).T):
            points += weights[place, None] * mesh.geometry.x[geometry[cells, node]]

        self._cells, self._name, self._block = len(nodes), name, V.dofmap.bs
        self._components = 3 if self._block == 2 else self._block  # ParaView's vectors have three
        kind = "Int32" if nodes.size < 2**31 else "Int64"
        integer = np.dtype(kind.lower()).newbyteorder("<")
        number = (np.cumsum(home >= 0) - 1).astype(integer)
        order = _vtk_order(mesh.topology.cell_type, degree, len(places))
        ends = np.arange(1, len(nodes) + 1, dtype=integer) * len(places)
        linear, lagrange = TYPES[cell]
        types = np.full(len(nodes), lagrange if degree > 1 else linear, np.uint8)
        self._mesh = [
            b"<Points>",
            _data_array('type="Float64" NumberOfComponents="3"', points.astype("<f8")),
            b"</Points>\n<Cells>\n",
            _data_array(f'type="{kind}" Name="connectivity"', number[nodes[:, order]]),
            _data_array(f'type="{kind}" Name="offsets"', ends),
            _data_array('type="UInt8" Name="types"', types),
            b"</Cells>\n",
        ]

    def encode(self, array: np.ndarray, t: float) -> list[bytes]:
        """Encode the `.vtu` file of a local array, as parts to be written in order."""
        values = np.zeros((len(self._used), self._components), "<f8")
        nodal = self._sample(array) if self._sample else array.reshape(-1, self._block)[self._used]
        values[:, : self._block] = nodal.reshape(-1, self._block)
        opening = (
            f"{OPENING.format('UnstructuredGrid')}<UnstructuredGrid>\n"
            '<FieldData><DataArray type="Float64" Name="TimeValue" NumberOfTuples="1" '
            f'format="ascii">{float(t)!r}</DataArray></FieldData>\n'
            f'<Piece NumberOfPoints="{len(values)}" NumberOfCells="{self._cells}">\n'
        )
        return [
            opening.encode(),
            *self._mesh,
            f"<PointData{self._role}>".encode(),
            # Values hardly compress, and trying would cost more than all the rest.
            _data_array(self._field, values, level=0),
            b"</PointData>\n</Piece>\n</UnstructuredGrid>\n</VTKFile>\n",
        ]

    def summary(self, pieces: Iterable[str]) -> bytes:
        """Encode the `.pvtu` file that joins the pieces of all ranks."""
        sources = "".join(f'<Piece Source="{piece}"/>\n' for piece in pieces)
        return (
            f'{OPENING.format("PUnstructuredGrid")}<PUnstructuredGrid GhostLevel="0">\n'
            '<PPoints><PDataArray type="Float64" NumberOfComponents="3"/></PPoints>\n'
            f"<PPointData{self._role}><PDataArray {self._field}/></PPointData>\n"
            f"{sources}</PUnstructuredGrid>\n</VTKFile>\n"
        ).encode()

    @property
    def _role(self) -> str:
        role = {1: "Scalars", 3: "Vectors"}.get(self._components)
        return f' {role}="{self._name}"' if role else ""

    @property
    def _field(self) -> str:
        components = f' NumberOfComponents="{self._components}"' if self._components > 1 else ""
        return f'type="Float64" Name="{self._name}"{components}'


def _evenly_spaced(V: fem.FunctionSpace, degree: int) -> fem.FunctionSpace:
    element = basix.ufl.element(
        "Lagrange",
        V.mesh.topology.cell_name(),
        degree,
        basix.LagrangeVariant.equispaced,
        discontinuous=V.element.basix_element.sobolev_space == basix.SobolevSpace.L2,
    )
    return fem.functionspace(V.mesh, element)


def _vtk_order(cell: cpp.mesh.CellType, degree: int, count: int) -> np.ndarray:
    """List a cell's nodes, by their numbers in Basix, in the order that VTK expects."""
    order = np.argsort(cpp.io.perm_vtk(cell, count))
    if cell.name == "hexahedron":
        # Files of version 1.0, the newest that meshio reads, have the last two edges swapped.
        edges = order[8 + 10 * (degree - 1) : 8 + 12 * (degree - 1)]
        edges[:] = np.roll(edges, degree - 1)
    return order


def _data_array(attributes: str, array: np.ndarray, level: int = 1) -> bytes:
    """The XML element that holds an array, compressed at zlib's `level` and then in base64.

    Raw data after the XML would be a quarter smaller, but meshio cannot read that on new Pythons.
    """
    data = np.ascontiguousarray(array).reshape(-1).view(np.uint8)
    blocks = [zlib.compress(data[i : i + BLOCK].data, level) for i in range(0, len(data), BLOCK)]
    sizes = np.array([len(blocks), BLOCK, len(data) % BLOCK, *map(len, blocks)], "<u8")
    tag = f'<DataArray {attributes} format="binary">'.encode()
    return b"".join(
        [tag, b64encode(sizes.tobytes()), b64encode(b"".join(blocks)), b"</DataArray>\n"]
    )
