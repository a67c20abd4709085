"""Faults of a mesh from gmsh that show in its model, and not in its cells."""

from pathlib import Path

import numpy as np

from fracfem.errors import InputError
from fracfem.geometry.domain import KINDS
from fracfem.geometry.formats.gmsh_inputs import Scratch
from fracfem.geometry.formats.gmsh_scripts import MARK
from fracfem.geometry.formats.isolated.gmsh_worker import Reply
from fracfem.geometry.meshes.raw_mesh import RawMesh
from fracfem.geometry.rounding import coordinate_noise

STRAIGHT = 1e-9  # a mesh is straight or flat if it bends by less than this share of its length
SMALLER, LARGER = 3, 4  # the factors by which the largest cells may miss `size` with no warning


def note_holes(raw: RawMesh, path: Path, reply: Reply, notes: list[str]) -> None:
    """Name each region or boundary that lists an entity of which the mesh has nothing."""
    for (dim, number), entity in reply["holes"].items():
        if dim in (raw.dim, raw.dim - 1):
            name = reply["groups"][dim, number].replace(MARK, "") or number
            notes.append(
                f"The group '{name}' of '{path}' is not whole: it lists {KINDS[dim][:-1]} "
                f"{entity}, which does not exist or was not meshed. Boolean operations give new "
                "numbers, so list the group after them, with the numbers that gmsh then shows."
            )


def check_cells_were_saved(
    raw: RawMesh, path: Path, reply: Reply, old_format: bool, notes: list[str]
) -> None:
    """Once a model has groups, gmsh saves only their elements, which may be just the boundary."""
    if raw.dim == 3 or not any(dim == raw.dim for dim, _, _ in raw.groups):
        return
    if old_format:  # it keeps no trace of what was left out, so judge by the shape
        spread = np.linalg.svd(raw.points - raw.points[0], compute_uv=False)
        noise = STRAIGHT * spread[0] + coordinate_noise(raw.points) * len(raw.points) ** 0.5
        suspect, sure = (spread[raw.dim :] > noise).any(), raw.dim == 1
    else:  # a sphere or torus comes with a volume even when only its surface is wanted
        suspect, sure = reply["unmeshed"] > raw.dim, raw.dim == 1 or reply["surfaces"] > 1
    body = "Surface" if raw.dim == 1 else "Volume"
    message = (
        f"The mesh '{path}' has only {KINDS[raw.dim]}, which look like the boundary of a "
        f"{body.lower()} that has no cells: gmsh saves only what is in a physical group. "
        f"Add a `Physical {body}`, or set `Mesh.SaveAll = 1;` in format 4.1. To solve on the "
        f"{KINDS[raw.dim]} themselves, save them in format 4.1 from a model with no {body.lower()}."
    )
    if suspect and sure:
        raise InputError(message)
    if suspect:
        notes.append(message)


def note_losses(raw: RawMesh, path: Path, reply: Reply, scratch: Scratch, notes: list[str]) -> None:
    """Say what gmsh dropped when it saved the file: the groups, or a part of the body."""
    if scratch.old_format:
        if scratch.names_groups and not raw.groups:
            notes.append(
                f"The mesh '{path}' names groups, but no element is in one: format 2.2 loses them "
                "under `Mesh.SaveAll = 1;`. Save it in format 4.1, or without that setting."
            )
    elif reply["left_out"] and any(dim == raw.dim for dim, _, _ in raw.groups):
        notes.append(
            f"The mesh '{path}' has {KINDS[raw.dim]} with no cells (such as number "
            f"{reply['left_out'][0]}), which are not part of the body: gmsh saves only what is in "
            "a physical group. Give them a group if they belong, or else `Delete` them."
        )


def review_script(
    raw: RawMesh, path: Path, reply: Reply, size: float | None, notes: list[str]
) -> None:
    """Note parts of a script's body that are in no group, and a `size` that had little effect."""
    tagged = {bool(numbers) for dim, _, numbers, _ in reply["blocks"] if dim == raw.dim}
    if len(tagged) > 1 and not reply["save_all"]:
        notes.append(
            f"Some {KINDS[raw.dim]} of '{path}' are in no physical group, and are meshed too. "
            "`Delete` any that are not part of the body, or give them a group."
        )
    if size:
        edges = raw.points[raw.cells[:, 1]] - raw.points[raw.cells[:, 0]]
        longest = np.linalg.norm(edges, axis=1).max() / abs(reply["scaling"])
        if not size / SMALLER < longest < size * LARGER:
            notes.append(
                f"The largest cells of '{path}' measure {longest:.2g}, and `size` asks for "
                f"{size:.2g}: the script's own settings (`Transfinite`, `Layers`, fields) or its "
                "shape decide. Change those, or use `refine`."
            )
