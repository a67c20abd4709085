"""The order in which a checkpoint keeps its unknowns, and the test that it fits a space."""

import hashlib
import os
from collections.abc import Sequence
from dataclasses import astuple

import numpy as np
from dolfinx.fem import FunctionSpace

from fracfem.errors import InputError, RunError
from fracfem.storage.checkpoints.cell_order import Slabs, node_keys
from fracfem.storage.checkpoints.checkpoint_format import AFRESH, Description, Layout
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


def order_for_writing(spaces: Sequence[FunctionSpace]) -> tuple[Sequence[Slabs], Layout]:
    """Sort each space's nodes by their names, and describe the spaces to a reader. Collective."""
    slabs, layouts = zip(*map(_named, spaces), strict=True)
    if len(spaces) == 1:
        return slabs, layouts[0]
    return slabs, Layout(blocks=list(layouts), length=sum(layout["length"] for layout in layouts))


def order_for_reading(
    spaces: Sequence[FunctionSpace], stored: Description, path: str | os.PathLike
) -> list[Slabs]:
    """Sort the nodes as a checkpoint did, and refuse it unless it fits the spaces. Collective."""
    layouts = stored.get("blocks", [stored])
    if len(layouts) != len(spaces):
        raise InputError(f"The checkpoint '{path}' is for another number of unknowns. {AFRESH}")
    pairs = zip(spaces, layouts, strict=True)
    return [_matched(V, layout, stored["ranks"], path) for V, layout in pairs]


def _named(V: FunctionSpace) -> tuple[Slabs, Layout]:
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


def _matched(V: FunctionSpace, stored: Layout, ranks: int, path: str | os.PathLike) -> Slabs:
    other_space = InputError(f"The checkpoint '{path}' is for another mesh or element. {AFRESH}")
    other_orientation = InputError(
        f"The unknowns of this element depend on how the mesh is divided. Resume '{path}' on "
        f"as many ranks as wrote it ({ranks}), with the same build of DOLFINx."
    )
    if "naming" in stored:
        names = name_nodes(V, Naming(*stored["naming"]))
        moved = not (abs(names.shifts - stored["shifts"]) <= names.noise).all()
        if _space(V, names) != stored["space"] or moved:
            raise other_space
        if names.node_sum != stored["nodes"]:
            raise other_orientation if depends_on_orientation(V) else other_space
        return Slabs(V, names.nodes)
    try:  # format 1
        np.asarray(V.mesh.topology.original_cell_index)
    except RuntimeError:  # a submesh, for which that format could not be written
        raise other_space from None
    slabs = Slabs(V, node_keys(V))
    if (stored["space"], stored["length"]) != (fingerprint(V), sum(slabs.sizes)):
        if V.mesh.topology.cell_name() == "tetrahedron":
            raise InputError(
                f"{other_space} If `read_mesh` refined these tetrahedra, give it `legacy=True`: "
                "release 0.1.0, which wrote the checkpoint, cut them in another way."
            )
        raise other_space
    if V.element.needs_dof_transformations and ranks != V.mesh.comm.size:
        raise other_orientation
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
