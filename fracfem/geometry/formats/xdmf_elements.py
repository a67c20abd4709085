"""XDMF's types of element, and its lists of them. Nodes are in VTK's order."""

from functools import cache

import numpy as np
from dolfinx import cpp

from fracfem.geometry import reference
from fracfem.geometry.formats.blocks import CELLS, Block, Kind

# The dimension and the number of vertices, by the start of a type's name in lower case.
SHAPES = {
    "polyv": (0, 1), "polyl": (1, 2), "edge": (1, 2), "tri": (2, 3), "quad": (2, 4),
    "tet": (3, 4), "pyramid": (3, 5), "wedge": (3, 6), "hex": (3, 8),
}  # fmt: skip
# The name and the number of nodes, by the code that starts an element in a mixed list.
CODES = {
    1: ("Polyvertex", 1), 2: ("Polyline", 2), 4: ("Triangle", 3), 5: ("Quadrilateral", 4),
    6: ("Tetrahedron", 4), 7: ("Pyramid", 5), 8: ("Wedge", 6), 9: ("Hexahedron", 8),
    34: ("Edge_3", 3), 35: ("Quadrilateral_9", 9), 36: ("Triangle_6", 6),
    37: ("Quadrilateral_8", 8), 38: ("Tetrahedron_10", 10), 39: ("Pyramid_13", 13),
    40: ("Wedge_15", 15), 41: ("Wedge_18", 18), 48: ("Hexahedron_20", 20),
    50: ("Hexahedron_27", 27),
}  # fmt: skip
COUNTED = (1, 2)  # these codes are followed by their number of nodes
HIGHEST_DEGREE = 10


def blocks_of(name: str, nodes: str | None, numbers: np.ndarray) -> list[Block]:
    """Split a topology of this type, which may say how many nodes an element has, into blocks."""
    if not numbers.size:
        return []
    if not (abs(numbers) < np.iinfo(np.int64).max).all() or (numbers != numbers.round()).any():
        raise ValueError("its cells refer to points that it does not have")
    numbers = numbers.astype(np.int64)
    if name.lower() == "mixed":
        return _mixed(numbers.ravel())
    if numbers.ndim != 2:
        numbers = numbers.reshape(-1, int(nodes or name.partition("_")[2] or _shape(name)[1]))
    return [Block(_kind(name, numbers.shape[1]), numbers)]


def _mixed(numbers: np.ndarray) -> list[Block]:
    """Make a block of each run of one type in a list of codes, each followed by its nodes."""
    listed, at, runs = numbers.tolist(), 0, []
    while at < len(listed):
        start, code = at, listed[at]
        if code not in CODES:
            raise ValueError(f"its 'Mixed' list has an element of the unknown type {code}")
        name, nodes = CODES[code]
        width = nodes + (2 if code in COUNTED else 1)
        while at < len(listed) and listed[at] == code:
            at += width
        if at > len(listed):
            raise ValueError("its 'Mixed' list is cut short")
        rows = numbers[start:at].reshape(-1, width)
        if code in COUNTED and (rows[:, 1] != nodes).any():
            raise ValueError(f"its 'Mixed' list has a {name} of other than {nodes} points")
        runs.append(Block(_kind(name, nodes), rows[:, -nodes:]))
    return runs


def _shape(name: str) -> tuple[int, int]:
    for start, shape in SHAPES.items():
        if name.lower().startswith(start):
            return shape
    raise ValueError(
        f"it has cells of type '{name}', and not intervals, triangles, quadrilaterals, "
        "tetrahedra or hexahedra"
    )


@cache
def _kind(name: str, nodes: int) -> Kind:
    """Describe a type. One that is no whole Lagrange cell gets no places."""
    dim, vertices = _shape(name)
    if nodes < vertices:
        raise ValueError(f"it has a {name} of {nodes} points")
    cell = CELLS.get((dim, vertices))
    for degree in range(1, HIGHEST_DEGREE + 1):
        if cell is None or len(places := reference.lagrange(cell, degree).points) > nodes:
            break
        if len(places) == nodes:
            order = np.argsort(cpp.io.perm_vtk(cpp.mesh.to_type(cell), nodes))
            return Kind(name, dim, degree, vertices, places[order])
    return Kind(name, dim, 1, vertices, np.empty((0, dim)))
