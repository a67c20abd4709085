"""Runs gmsh in a process of its own: `python gmsh_worker.py REQUEST` in a scratch folder.

gmsh has one global state, takes over signals, and can crash on a damaged file. Here none of that
reaches the caller. It leaves `reply.pickle`, and imports nothing from fracfem.
"""

import json
import math
import pickle
import resource
import sys
from pathlib import Path
from types import ModuleType
from typing import TypedDict

import numpy as np

BYTES_PER_CELL = 400  # gmsh's peak while meshing, rounded down
CELLS_PER_CUBE = (0, 1, 2.3, 4.5)  # in a segment, square or cube whose side is the cell size


class Request(TypedDict):
    """What to read, and how to mesh it if it is a script."""

    file: str
    size: float | None
    refine: int
    memory: float  # the bytes that are available
    old_format: bool  # whether it is a mesh in format 2.2
    meshes_itself: bool


class Reply(TypedDict, total=False):
    """One of the first three entries if gmsh failed, and otherwise all the others."""

    missing: str  # why gmsh cannot be imported
    too_many: float  # the cells that would not fit in memory
    error: str
    dim: int
    points: np.ndarray
    # For each entity and type of element: the dimension, type, groups and each element's nodes.
    blocks: list[tuple[int, int, list[int], np.ndarray]]
    # For each type: its name, degree and number of vertices, and where its nodes lie.
    types: dict[int, tuple[str, int, int, np.ndarray]]
    groups: dict[tuple[int, int], str]  # the names, by dimension and number
    unmeshed: int  # the highest dimension of an entity that has no elements
    left_out: list[int]  # the entities of the cells' dimension that have no elements and no group
    surfaces: int
    scaling: float
    save_all: float


class TooLarge(Exception):
    """Carries the estimated number of cells."""


def main(request: Request) -> Reply:
    try:
        import gmsh
    except (ImportError, OSError) as error:
        return {"missing": str(error)}
    # A net under the estimates, for sizes that only meshing reveals.
    limit, ceiling = resource.getrlimit(resource.RLIMIT_AS)
    if limit == resource.RLIM_INFINITY and sys.platform == "linux":
        resource.setrlimit(resource.RLIMIT_AS, (int(request["memory"]) + 2**31, ceiling))
    try:
        load(gmsh, request)
        if request["file"].endswith(".geo"):
            generate(gmsh, request)
        return export(gmsh, request["old_format"])
    except TooLarge as error:
        return {"too_many": error.args[0]}
    except Exception as error:  # gmsh raises nothing narrower
        return {"error": str(error) or "it ran out of memory or met an internal error"}


def load(gmsh: ModuleType, request: Request) -> None:
    """Start gmsh afresh, and have it read the file."""
    if gmsh.isInitialized():
        gmsh.finalize()
    gmsh.initialize(readConfigFiles=False)
    gmsh.option.setNumber("General.Terminal", 0)
    # Format 2.2 gives groups by element, and gmsh would widen each to whole entities.
    gmsh.option.setNumber("Mesh.SwitchElementTags", request["old_format"])
    gmsh.option.setNumber("Mesh.PartitionConvertMsh2", 0)  # it would renumber those groups
    gmsh.logger.start()
    gmsh.merge(request["file"])
    errors = [line for line in gmsh.logger.get() if line.startswith("Error")]
    gmsh.logger.stop()
    if errors:
        raise ValueError(errors[0].removeprefix("Error: "))
    gmsh.option.setNumber("General.AbortOnError", 2)
    # With threads, the mesh would differ from run to run.
    for name in ("General.NumThreads", *(f"Mesh.MaxNumThreads{dim}D" for dim in (1, 2, 3))):
        gmsh.option.setNumber(name, 1)


def generate(gmsh: ModuleType, request: Request) -> None:
    """Mesh the model and refine it, unless the cells would not fit in memory."""
    mesh, size, refine = gmsh.model.mesh, request["size"], request["refine"]
    most = request["memory"] / BYTES_PER_CELL
    # A script may have meshed itself, and then says how many dimensions it wants.
    dim = meshed_dimension(gmsh) if request["meshes_itself"] else 0
    if size or not dim:
        dim = dim or max((dim for dim, _ in gmsh.model.getEntities()), default=0)
        if not dim:
            return
        growth = 2.0 ** (dim * min(refine, 100))
        density = growth * CELLS_PER_CUBE[dim] / max(size or largest_size(gmsh), 1e-30) ** dim
        box = np.reshape(gmsh.model.getBoundingBox(-1, -1), (2, 3))
        if density * math.dist(*box) ** dim > most:
            count = density * rough_measure(gmsh, dim, math.dist(*box) / 20)
            if count > most:
                raise TooLarge(count)
            load(gmsh, request)
        if request["meshes_itself"]:
            mesh.clear()
        if size:
            set_size(gmsh, size)
        mesh.generate(dim)
    if refine:
        types, tags, _ = mesh.getElements(dim)
        count = sum(map(len, tags)) * 2.0 ** (dim * min(refine, 100))
        if count > most:
            raise TooLarge(count)
        order = mesh.getElementProperties(types[0])[2]
        mesh.setOrder(1)
        if dim == 2 and len(types) > 1:
            mesh.splitQuadrangles(quality=2)  # all of them, now, so that the levels are nested
        for _ in range(refine):
            mesh.refine()
        mesh.setOrder(order)


def meshed_dimension(gmsh: ModuleType) -> int:
    return max((dim for dim in (1, 2, 3) if len(gmsh.model.mesh.getElementTypes(dim))), default=0)


def corner_sizes(gmsh: ModuleType) -> dict[tuple[int, int], float]:
    """The cell size asked for at each end of a curve, or 0."""
    ends = [p for p in gmsh.model.getEntities(0) if len(gmsh.model.getAdjacencies(*p)[0])]
    return dict(zip(ends, gmsh.model.mesh.getSizes(ends), strict=True))


def largest_size(gmsh: ModuleType) -> float:
    """A bound on the size of the cells that the script asks for."""
    option, sizes = gmsh.option.getNumber, corner_sizes(gmsh).values()
    size = option("Mesh.MeshSizeMax")
    if sizes and all(sizes) and option("Mesh.MeshSizeFromPoints"):
        size = min(size, max(*sizes, option("Mesh.MeshSizeMin")))
    return size * option("Mesh.MeshSizeFactor")


def set_size(gmsh: ModuleType, size: float) -> None:
    """Make `size` the largest cell size, and keep the grading that the script gives its points."""
    size /= gmsh.option.getNumber("Mesh.MeshSizeFactor")
    sizes = corner_sizes(gmsh)
    scale = size / max(sizes.values()) if sizes and all(sizes.values()) else 1
    for point, own in sizes.items():
        gmsh.model.mesh.setSize([point], own * scale or size)
    smallest = gmsh.option.getNumber("Mesh.MeshSizeMin")
    gmsh.option.setNumber("Mesh.MeshSizeMin", min(smallest * scale, size))
    gmsh.option.setNumber("Mesh.MeshSizeMax", size)


def rough_measure(gmsh: ModuleType, dim: int, size: float) -> float:
    """The length, area or volume of the model, from a coarse mesh if its kernel cannot say."""
    try:
        return sum(gmsh.model.occ.getMass(*entity) for entity in gmsh.model.getEntities(dim))
    except Exception:
        for name, value in (("Min", size), ("Max", size), ("Factor", 1)):
            gmsh.option.setNumber(f"Mesh.MeshSize{name}", value)
        gmsh.model.mesh.generate(dim)
        cells = np.concatenate(gmsh.model.mesh.getElements(dim)[1])
        return float(np.abs(gmsh.model.mesh.getElementQualities(cells, "volume")).sum())


def export(gmsh: ModuleType, old_format: bool) -> Reply:
    """Collect the nodes, and a block of elements for each entity and type, of cells and facets."""
    model, top = gmsh.model, meshed_dimension(gmsh)
    tags, points, _ = model.mesh.getNodes()
    by_tag = np.argsort(tags)
    tags = tags[by_tag]
    blocks, groups, types, empty, left_out = [], {}, {}, [], []
    for dim, entity in model.getEntities():
        kinds, _, nodes = model.mesh.getElements(dim, entity)
        if old_format:
            numbers = [entity] if entity > 0 and len(kinds) else []
        else:
            numbers = [abs(int(n)) for n in model.getPhysicalGroupsForEntity(dim, entity)]
        for number in numbers:
            groups[dim, number] = group_name(gmsh, dim, number)
        if not len(kinds):
            empty.append(dim)
            if dim == top and not numbers and not model.getNumberOfPartitions():
                left_out.append(entity)
        for kind, rows in zip(map(int, kinds), nodes, strict=True):
            if dim >= top - 1:
                name, _, order, count, places, corners = model.mesh.getElementProperties(kind)
                types[kind] = (name, order, corners, places.reshape(count, -1))
                rows = by_tag[np.searchsorted(tags, rows)].reshape(-1, count)
                blocks.append((dim, kind, numbers, rows))
    return {
        "dim": top,
        "points": points.reshape(-1, 3),
        "blocks": blocks,
        "types": types,
        "groups": dict(sorted(groups.items())),
        "unmeshed": max(empty, default=0),
        "left_out": left_out,
        "surfaces": len(model.getEntities(2)),
        "scaling": gmsh.option.getNumber("Mesh.ScalingFactor"),
        "save_all": gmsh.option.getNumber("Mesh.SaveAll"),
    }


def group_name(gmsh: ModuleType, dim: int, number: int) -> str:
    try:
        return gmsh.model.getPhysicalName(dim, number)
    except UnicodeDecodeError as error:  # saved on Windows
        return error.object.decode("cp1252", errors="replace")


if __name__ == "__main__":
    Path("reply.pickle").write_bytes(pickle.dumps(main(json.loads(sys.argv[1]))))
