"""The grids of an XDMF file as arrays: their points, their elements and their tags.

A fault of the file is a ValueError here, whose text says what is wrong with it.
"""

import math
import re
import tempfile
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np

from fracfem.errors import InputError
from fracfem.geometry.formats.blocks import Block
from fracfem.geometry.formats.isolated import hdf5_worker, workers
from fracfem.geometry.formats.xdmf_elements import blocks_of
from fracfem.ram import available_memory

INCLUDE = "{http://www.w3.org/2001/XInclude}include"
BINARY_TYPES = {"Float": "f", "Int": "i", "UInt": "u", "Char": "i", "UChar": "u"}


class Grid(NamedTuple):
    """A set of elements. Grids that refer to the same points hold the same array."""

    points: np.ndarray | None  # three coordinates each
    blocks: list[Block]
    tags: dict[str, np.ndarray]  # by name, a whole number for each element, block after block

    @property
    def dim(self) -> int:
        return max((block.kind.dim for block in self.blocks), default=-1)


def read_grids(path: Path) -> list[Grid]:
    """Read each grid that has elements. Of a series in time, only the first is read."""
    try:
        root = ElementTree.parse(path).getroot()
    except (ElementTree.ParseError, LookupError, ValueError) as error:
        raise ValueError(f"it is not whole XML ({error})") from None
    parts = []
    for grid in _plain_grids(root):
        geometry = grid.find("Geometry")
        geometry = _followed(root, grid.find(INCLUDE) if geometry is None else geometry)
        attributes = [
            attribute
            for attribute in grid.findall("Attribute[@Center='Cell']")
            # meshio also saves gmsh's entity numbers, which are not groups.
            if not re.match("gmsh:(?!physical)", attribute.get("Name", ""))
        ]
        parts.append((_followed(root, grid.find("Topology")), geometry, attributes))
    holders = [holder for *own, attributes in parts for holder in (*own, *attributes)]
    items = {
        holder: [_followed(root, item) for item in holder.findall("DataItem")]
        for holder in holders
        if holder is not None
    }
    data = {holder: [item for item in own if item is not None] for holder, own in items.items()}
    arrays = _arrays(path, list(dict.fromkeys(item for own in data.values() for item in own)))
    points = {
        geometry: _points(geometry, [arrays[item] for item in data[geometry]])
        for geometry in {geometry for _, geometry, _ in parts}
        if geometry is not None and geometry.tag == "Geometry"
    }
    grids = []
    for topology, geometry, attributes in parts:
        if topology is None or not data[topology]:
            raise ValueError("a grid does not list its cells, as a structured one does not")
        name = topology.get("TopologyType") or topology.get("Type") or ""
        blocks = blocks_of(name, topology.get("NodesPerElement"), arrays[data[topology][0]])
        # Arrays that are declared to hold integers are preferred to whole floats.
        named = [(a.get("Name", ""), item) for a in attributes for item in data[a][:1]]
        named.sort(key=lambda pair: _number_type(pair[1], "Int") == "Float")
        tags = _tags({name: arrays[item] for name, item in named}, sum(len(b.rows) for b in blocks))
        grids.append(Grid(None if geometry is None else points.get(geometry), blocks, tags))
    return grids


def _plain_grids(root: Element) -> list[Element]:
    """Find the grids with a topology: those at the top, or else the first within collections."""
    level = root.findall("Domain/Grid")
    while level:
        if found := [grid for grid in level if grid.find("Topology") is not None]:
            return found
        inner = level[0].findall("Grid")
        level = inner[:1] if level[0].get("CollectionType") == "Temporal" else inner
    return []


def _followed(root: Element, element: Element | None) -> Element | None:
    """Find what an element refers to in the same file, or return it if it is no reference."""
    if element is None or not (target := element.get("xpointer") or element.get("Reference")):
        return element
    target = (element.text or "").strip() if target == "XML" else target
    target = target.removeprefix("xpointer(").removesuffix(")")
    with suppress(SyntaxError, KeyError, TypeError):  # ElementTree knows only a part of XPath
        return root.find("." + target.removeprefix("/Xdmf"))
    return None


def _arrays(path: Path, items: list[Element]) -> dict[Element, np.ndarray]:
    """Read the numbers of these DataItems, from the XML, from binary files or from HDF5."""
    arrays, stored = {}, {}
    for item in items:
        text, form = (item.text or "").strip(), item.get("Format", "XML")
        if item.get("ItemType", "Uniform") != "Uniform":
            raise ValueError(f"it has an array of type '{item.get('ItemType')}'")
        if form == "HDF":
            name, _, dataset = text.rpartition(":")
            stored[item] = (str(_data_file(path, name, path.stem + ".h5").absolute()), dataset)
            continue
        if form == "Binary":
            order = ">" if item.get("Endian") == "Big" else "<"
            kind = BINARY_TYPES.get(_number_type(item, "Float"), "f") + item.get("Precision", "4")
            values = np.fromfile(_data_file(path, text), order + kind)
        else:
            values = np.array(text.split(), float)
        shape = [int(size) for size in item.get("Dimensions", str(len(values))).split()]
        if math.prod(shape) != len(values):
            raise ValueError(f"an array of shape {tuple(shape)} holds {len(values)} numbers")
        arrays[item] = values.reshape(shape)
    if stored:
        with tempfile.TemporaryDirectory(prefix="fracfem-") as scratch:
            request = (list(stored.values()), available_memory())
            reply = workers.ask(hdf5_worker, request, Path(scratch))
        if isinstance(reply, str):
            raise ValueError(reply)
        arrays.update(zip(stored, reply, strict=True))
    return arrays


def _data_file(path: Path, name: str, *renamed: str) -> Path:
    """Find a file of numbers where the XML says, or else beside it, since folders move."""
    named = path.parent / name.replace("\\", "/")
    for file in (named, *(path.with_name(other) for other in (named.name, *renamed))):
        if file.is_file():
            return file
    raise InputError(f"The mesh '{path}' keeps its data in '{named}'. Copy that file too.")


def _number_type(item: Element, default: str) -> str:
    return item.get("NumberType") or item.get("DataType") or default


def _points(geometry: Element, arrays: list[np.ndarray]) -> np.ndarray:
    """Make rows of three coordinates, from one array or from one for each axis."""
    layout = geometry.get("GeometryType") or geometry.get("Type") or "XYZ"
    if not arrays or layout.upper() not in ("X", "XY", "XYZ", "X_Y", "X_Y_Z"):
        raise ValueError(f"its points, of type '{layout}', are not listed one by one")
    given = np.column_stack([array.ravel() for array in arrays]) if "_" in layout else arrays[0]
    given = given if given.ndim == 2 else given.reshape(-1, len(layout))
    if given.shape[1] > 3:
        raise ValueError(f"its points have {given.shape[1]} coordinates")
    return np.pad(given.astype(float), [(0, 0), (0, 3 - given.shape[1])])


def _tags(arrays: dict[str, np.ndarray], count: int) -> dict[str, np.ndarray]:
    """Keep the arrays that hold one whole number for each of so many elements."""
    tags = {}
    for name, values in arrays.items():
        if count and values.size % count:
            raise ValueError(f"'{name}' has {values.size} values for {count} elements")
        if values.size == count and values.dtype.kind in "iuf" and (values == values.round()).all():
            tags[name] = values.ravel()
    return tags
