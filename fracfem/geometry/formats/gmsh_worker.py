"""Runs gmsh in a process of its own: `python gmsh_worker.py REQUEST` in a scratch folder.

gmsh has one global state, takes over signals, and can crash on a damaged file. Here none of that
reaches the caller. It leaves `reply.json` and `mesh.npz`, and imports nothing from fracfem.
"""

import json
import math
import resource
import sys
from pathlib import Path
from typing import Any

import numpy as np

BYTES_PER_CELL = 400  # gmsh's peak while meshing, rounded down
CELLS_PER_CUBE = (0, 1, 2.3, 4.5)  # in a segment, square or cube whose side is the cell size


class TooLarge(Exception):
    """Carries the estimated number of cells."""


def main(request: dict[str, Any]) -> dict[str, Any]:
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


def load(gmsh: Any, request: dict[str, Any]) -> None:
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


def generate(gmsh: Any, request: dict[str, Any]) -> None:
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


def meshed_dimension(gmsh: Any) -> int:
    return max((dim for dim in (1, 2, 3) if len(gmsh.model.mesh.getElementTypes(dim))), default=0)


def corner_sizes(gmsh: Any) -> dict[tuple[int, int], float]:
    """The cell size asked for at each end of a curve, or 0."""
    ends = [p for p in gmsh.model.getEntities(0) if len(gmsh.model.getAdjacencies(*p)[0])]
    return dict(zip(ends, gmsh.model.mesh.getSizes(ends), strict=True))


def largest_size(gmsh: Any) -> float:
    """A bound on the size of the cells that the script asks for."""
    option, sizes = gmsh.option.getNumber, corner_sizes(gmsh).values()
    size = option("Mesh.MeshSizeMax")
    if sizes and all(sizes) and option("Mesh.MeshSizeFromPoints"):
        size = min(size, max(*sizes, option("Mesh.MeshSizeMin")))
    return size * option("Mesh.MeshSizeFactor")


def set_size(gmsh: Any, size: float) -> None:
    """Make `size` the largest cell size, and keep the grading that the script gives its points."""
    size /= gmsh.option.getNumber("Mesh.MeshSizeFactor")
    sizes = corner_sizes(gmsh)
    scale = size / max(sizes.values()) if sizes and all(sizes.values()) else 1
    for point, own in sizes.items():
        gmsh.model.mesh.setSize([point], own * scale or size)
    smallest = gmsh.option.getNumber("Mesh.MeshSizeMin")
    gmsh.option.setNumber("Mesh.MeshSizeMin", min(smallest * scale, size))
    gmsh.option.setNumber("Mesh.MeshSizeMax", size)


def rough_measure(gmsh: Any, dim: int, size: float) -> float:
    """The length, area or volume of the model, from a coarse mesh if its kernel cannot say."""
    try:
        return sum(gmsh.model.occ.getMass(*entity) for entity in gmsh.model.getEntities(dim))
    except Exception:
        for name, value in (("Min", size), ("Max", size), ("Factor", 1)):
            gmsh.option.setNumber(f"Mesh.MeshSize{name}", value)
        gmsh.model.mesh.generate(dim)
        cells = np.concatenate(gmsh.model.mesh.getElements(dim)[1])
        return float(np.abs(gmsh.model.mesh.getElementQualities(cells, "volume")).sum())


def export(gmsh: Any, old_format: bool) -> dict[str, Any]:
    """Save the nodes, and a block of elements for each entity and type, of cells and facets."""
    model, top = gmsh.model, meshed_dimension(gmsh)
    tags, points, _ = model.mesh.getNodes()
    arrays = {"tags": tags, "points": points.reshape(-1, 3)}
    blocks: list[dict[str, Any]] = []
    groups, types, empty, left_out = {}, {}, [], []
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
                types[kind] = (name, order, corners, places.reshape(count, -1).tolist())
                arrays[f"block{len(blocks)}"] = rows.reshape(-1, count)
                blocks.append({"dim": dim, "type": str(kind), "groups": numbers})
    np.savez("mesh.npz", **arrays)
    return {
        "dim": top,
        "blocks": blocks,
        "types": types,
        "groups": [(*key, name) for key, name in sorted(groups.items())],
        "unmeshed": max(empty, default=0),
        "left_out": left_out,
        "surfaces": len(model.getEntities(2)),
        "scaling": gmsh.option.getNumber("Mesh.ScalingFactor"),
        "save_all": gmsh.option.getNumber("Mesh.SaveAll"),
    }


def group_name(gmsh: Any, dim: int, number: int) -> str:
    try:
        return gmsh.model.getPhysicalName(dim, number)
    except UnicodeDecodeError as error:  # saved on Windows
        return error.object.decode("cp1252", errors="replace")


if __name__ == "__main__":
    Path("reply.json").write_text(json.dumps(main(json.loads(sys.argv[1]))))
