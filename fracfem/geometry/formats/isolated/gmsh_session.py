"""Starting gmsh on a file, and asking it about its model and its messages."""

import math
import re
from pathlib import Path
from types import ModuleType
from typing import TypedDict

import numpy as np

DEGENERATE = 1e-5  # an entity smaller than this share of the model needs no elements
ENTITIES = ("point", "curve", "surface", "volume")
# With threads, the mesh would differ from run to run.
THREADS = ("General.NumThreads", *(f"Mesh.MaxNumThreads{dim}D" for dim in (1, 2, 3)))
SETTINGS = "/*<*/{}/*>*/"  # the place, before each `Mesh` command of a copy, for our own commands


class Request(TypedDict):
    """What to read, and how to mesh it if it is a script."""

    file: str
    size: float | None
    refine: int
    memory: float  # the bytes that are available
    old_format: bool  # whether it is a mesh in format 2.2
    meshes_itself: bool  # whether the script has a `Mesh` command
    computes_names: bool  # whether it may ask for files that have not been copied yet
    legacy: bool  # whether to mesh as release 0.1.0 did


def load(gmsh: ModuleType, request: Request, settings: str = "") -> None:
    """Start gmsh afresh, and have it read the file. A script meshes itself with `settings`."""
    if gmsh.isInitialized():
        gmsh.logger.stop()
        gmsh.finalize()
    gmsh.initialize(readConfigFiles=False)
    gmsh.option.setNumber("General.Terminal", 0)
    # Format 2.2 gives groups by element, and gmsh would widen each to whole entities.
    gmsh.option.setNumber("Mesh.SwitchElementTags", request["old_format"])
    gmsh.option.setNumber("Mesh.PartitionConvertMsh2", 0)  # it would renumber those groups
    # By going on after an error, one pass finds all the files that are still to be copied.
    gmsh.option.setNumber("General.AbortOnError", 1 if request["computes_names"] else 2)
    if request["meshes_itself"] and not request["legacy"]:
        commands = SETTINGS.format("".join(f"{name} = 1; " for name in THREADS) + settings)
        place = ".*?".join(map(re.escape, SETTINGS.split("{}")))
        for copy in Path().glob("input*.geo"):
            copy.write_text(re.sub(place, commands, copy.read_text("utf-8")), "utf-8")
    gmsh.logger.start()
    gmsh.merge(request["file"])
    if errors := logged(gmsh, "Error: (.*)"):
        raise ValueError(*errors)
    gmsh.option.setNumber("General.AbortOnError", 2)
    for name in THREADS:
        gmsh.option.setNumber(name, 1)


def logged(gmsh: ModuleType, pattern: str) -> list:
    """Find a pattern at the start of gmsh's messages since it was started."""
    return re.findall(f"^{pattern}", "\n".join(gmsh.logger.get()), re.MULTILINE)


def meshed_dimension(gmsh: ModuleType) -> int:
    return max((dim for dim in (1, 2, 3) if len(gmsh.model.mesh.getElementTypes(dim))), default=0)


def diameter(gmsh: ModuleType, dim: int, entity: int) -> float:
    return math.dist(*np.reshape(gmsh.model.getBoundingBox(dim, entity), (2, 3)))


def is_hole(gmsh: ModuleType, dim: int, entity: int) -> bool:
    """Whether an entity has no elements, though it is large enough to need some."""
    if len(gmsh.model.mesh.getElementTypes(dim, entity)):
        return False
    try:
        return not dim or diameter(gmsh, dim, entity) > DEGENERATE * diameter(gmsh, -1, -1)
    except Exception:  # an empty entity that has no geometry either
        return False
