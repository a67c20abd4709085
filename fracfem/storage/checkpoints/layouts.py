"""The order in which a checkpoint keeps its unknowns, and the test that it fits a space."""

import hashlib
from dataclasses import astuple
from typing import TypedDict

import numpy as np
from dolfinx.fem import FunctionSpace

from fracfem.errors import RunError
from fracfem.storage.checkpoints.cell_order import Slabs, node_keys
from fracfem.storage.checkpoints.fingerprints import element_text, fingerprint
from fracfem.storage.checkpoints.node_names import (
    Names,
    Naming,
    box_side,
    depends_on_orientation,
    name_nodes,
)

# The salt, and whether cell numbers enter, for each try at giving all nodes different names.
TRIES = ((0, False), (1, False), (2, True), (3, True))


class Layout(TypedDict, total=False):
    """What a checkpoint says of its space. Format 1 has only `space` and `length`."""

    space: str  # a hash of the cells and the element
    length: int  # of a vector
    naming: tuple[float, int, bool]
    nodes: int  # the sum of the nodes' names
    shifts: np.ndarray


class OtherSpace(Exception):
    """The checkpoint is for another mesh or element."""


class OtherOrientation(Exception):
    """The mesh and the element are the same, but the unknowns depend on the partition."""


def order_for_writing(V: FunctionSpace) -> tuple[Slabs, Layout]:
    """Sort the nodes by their names, and describe the space to a reader. Collective."""
    box = box_side(V.mesh)
    for salt, numbered in TRIES:
        naming = Naming(box, salt, numbered)
        names = name_nodes(V, naming)
        slabs = Slabs(V, names.nodes)
        if slabs.distinct:
            return slabs, Layout(
                space=_space(V, names),
                length=sum(slabs.sizes),
                naming=astuple(naming),
                nodes=names.node_sum,
                shifts=names.shifts,
            )
    raise RunError(
        "A checkpoint cannot tell the unknowns of this space apart. Check that every unknown "
        "belongs to a cell, and that the coordinates of the mesh are finite."
    )


def order_for_reading(V: FunctionSpace, stored: Layout, ranks: int) -> Slabs:
    """The order of a checkpoint that so many ranks wrote, if it is for this space. Collective."""
    if "naming" not in stored:
        return _order_of_format_1(V, stored, ranks)
    names = name_nodes(V, Naming(*stored["naming"]))
    moved = not (abs(names.shifts - stored["shifts"]) <= names.noise).all()
    if _space(V, names) != stored["space"] or moved:
        raise OtherSpace
    if names.node_sum != stored["nodes"]:
        raise OtherOrientation if depends_on_orientation(V) else OtherSpace
    return Slabs(V, names.nodes)


def _order_of_format_1(V: FunctionSpace, stored: Layout, ranks: int) -> Slabs:
    try:
        np.asarray(V.mesh.topology.original_cell_index)
    except RuntimeError:  # a submesh, for which that format could not be written
        raise OtherSpace from None
    slabs = Slabs(V, node_keys(V))
    if (stored["space"], stored["length"]) != (fingerprint(V), sum(slabs.sizes)):
        raise OtherSpace
    if V.element.needs_dof_transformations and ranks != V.mesh.comm.size:
        raise OtherOrientation
    return slabs


def _space(V: FunctionSpace, names: Names) -> str:
    parts = (
        V.mesh.topology.cell_name(),
        names.cell_sum,
        element_text(V.ufl_element()),
        V.dofmap.index_map_bs,
        V.dofmap.index_map.size_global,
    )
    return hashlib.sha256(" ".join(map(str, parts)).encode()).hexdigest()[:32]
