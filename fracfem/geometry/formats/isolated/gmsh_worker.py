"""Has gmsh read a mesh or make one, in a process that `workers.py` starts."""

import resource
from contextlib import suppress
from pathlib import Path
from types import ModuleType
from typing import TypedDict

import numpy as np

from fracfem.geometry.formats.isolated.gmsh_meshing import TooLarge, generate
from fracfem.geometry.formats.isolated.gmsh_session import (
    ENTITIES,
    Request,
    is_hole,
    load,
    logged,
    meshed_dimension,
)

SPARE_BYTES = 2**31  # of address space, beyond the memory that is available
# Only a false count makes reading a mesh take more than this, and so many times the file's size.
READING_BYTES, READING_FACTOR = 2**28, 200
UNKNOWN_MEMBER = r"Warning: .*nknown (\w+) -?(\d+) in physical \w+ (\d+)"


class Reply(TypedDict, total=False):
    """One of the first three entries if gmsh failed, and otherwise all the others."""

    missing: str  # why gmsh cannot be imported
    too_many: float  # the cells that would not fit in memory
    errors: list[str]
    dim: int
    points: np.ndarray
    # For each entity and type of element: the dimension, type, groups and each element's nodes.
    blocks: list[tuple[int, int, list[int], np.ndarray]]
    # For each type: its name, dimension, degree and number of vertices, and where its nodes lie.
    types: dict[int, tuple[str, int, int, int, np.ndarray]]
    groups: dict[tuple[int, int], str]  # the names, by dimension and number
    holes: dict[tuple[int, int], int]  # for a group, an entity that is absent or has no elements
    unmeshed: int  # the highest dimension of an entity that has no elements
    left_out: list[int]  # the entities of the cells' dimension that have no elements and no group
    surfaces: int
    scaling: float
    save_all: float


def main(request: Request) -> Reply:
    """Read the file, mesh it if it is a script, and return the elements or the failure."""
    try:
        import gmsh
    except (ImportError, OSError) as error:
        return {"missing": str(error)}
    limit_memory(request)
    try:
        load(gmsh, request)
        if request["file"].endswith(".geo"):
            generate(gmsh, request)
        return export(gmsh, request["old_format"])
    except TooLarge as error:
        return {"too_many": error.args[0]}
    except Exception as error:  # gmsh raises nothing narrower
        return {"errors": [text for text in error.args if text and isinstance(text, str)]}


def limit_memory(request: Request) -> None:
    """Put a net under the estimates, for sizes that only meshing reveals and for false counts."""
    with suppress(OSError, ValueError):  # only Linux has this file, and heeds the limit
        used = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
        most = int(request["memory"]) + SPARE_BYTES
        if request["file"].endswith(".msh"):
            needed = READING_BYTES + READING_FACTOR * Path(request["file"]).stat().st_size
            most = min(most, used + needed)
        limit, ceiling = resource.getrlimit(resource.RLIMIT_AS)
        if limit == resource.RLIM_INFINITY or most < limit:
            resource.setrlimit(resource.RLIMIT_AS, (most, ceiling))


def export(gmsh: ModuleType, old_format: bool) -> Reply:
    """Collect the nodes, and a block of elements for each entity and type, of cells and facets."""
    model, top = gmsh.model, meshed_dimension(gmsh)
    tags, points, _ = model.mesh.getNodes()
    by_tag = np.argsort(tags)
    tags = tags[by_tag]
    blocks, groups, types, empty, left_out, holes = [], {}, {}, [], [], {}
    partitioned, entities = model.getNumberOfPartitions(), model.getEntities()
    for dim, entity in entities:
        kinds, _, nodes = model.mesh.getElements(dim, entity)
        if old_format:
            numbers = [entity] if entity > 0 and len(kinds) else []
        else:
            numbers = [abs(int(n)) for n in model.getPhysicalGroupsForEntity(dim, entity)]
        for number in numbers:
            groups[dim, number] = group_name(gmsh, dim, number)
        if not len(kinds):
            empty.append(dim)
            if dim == top and not numbers and not partitioned:
                left_out.append(entity)
            if numbers and not partitioned and is_hole(gmsh, dim, entity):
                holes.update({(dim, number): entity for number in numbers})
        for kind, rows in zip(map(int, kinds), nodes, strict=True):
            if dim >= top - 1:
                name, _, order, count, places, corners = model.mesh.getElementProperties(kind)
                types[kind] = (name, dim, order, corners, places.reshape(count, -1))
                rows = by_tag[np.searchsorted(tags, rows)].reshape(-1, count)
                blocks.append((dim, kind, numbers, rows))
    present = set(entities)
    for kind, entity, number in logged(gmsh, UNKNOWN_MEMBER):
        if kind in ENTITIES and (ENTITIES.index(kind), int(entity)) not in present:
            group = ENTITIES.index(kind), int(number)
            holes[group], groups[group] = int(entity), group_name(gmsh, *group)
    return {
        "dim": top,
        "holes": holes,
        "points": points.reshape(-1, 3),
        "blocks": blocks,
        "types": types,
        "groups": dict(sorted(groups.items())),
        "unmeshed": max(empty, default=0),
        "left_out": left_out,
        "surfaces": len(model.getEntities(2)),
        "scaling": gmsh.option.getNumber("Mesh.ScalingFactor"),  # gmsh applies it as it saves
        "save_all": gmsh.option.getNumber("Mesh.SaveAll"),
    }


def group_name(gmsh: ModuleType, dim: int, number: int) -> str:
    try:
        return gmsh.model.getPhysicalName(dim, number)
    except UnicodeDecodeError as error:  # saved on Windows
        return error.object.decode("cp1252", errors="replace")
