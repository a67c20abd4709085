"""Meshing and refining the model of a script, at the size that was asked for."""

from types import ModuleType

import numpy as np

from fracfem.geometry.formats.isolated.gmsh_session import (
    ENTITIES,
    Request,
    diameter,
    is_hole,
    load,
    logged,
    meshed_dimension,
)
from fracfem.geometry.meshes.diagonals import TURNS, best_turns

BYTES_PER_CELL = 400  # gmsh's peak while meshing, rounded down
CELLS_PER_CUBE = (0, 1, 2.3, 4.5)  # in a segment, square or cube whose side is the cell size
MOST_LEVELS = 100  # far more than any memory holds, yet the count of cells is still a finite number
ROUGH_CELLS = 20  # across the body, in a mesh that only measures it
TETRAHEDRON = 4  # gmsh's number for the type


class TooLarge(Exception):
    """Carries the estimated number of cells."""


def generate(gmsh: ModuleType, request: Request) -> None:
    """Mesh the model and refine it, unless the cells would not fit in memory."""
    mesh, size, legacy = gmsh.model.mesh, request["size"], request["legacy"]
    # A script may have meshed itself. It then says how many dimensions it wants, as do its groups.
    own = dim = meshed_dimension(gmsh) if request["meshes_itself"] else 0
    if own:
        require_cells(gmsh)
    if not (own and legacy):
        among = gmsh.model.getPhysicalGroups() if own else gmsh.model.getEntities()
        dim = max([own, *(dim for dim, _ in among)])
    if not dim:
        return
    if size or own < dim:
        check_size(gmsh, request, dim)
    if size and own and not legacy:
        load(gmsh, request, size_commands(gmsh, size))
    elif size:
        if own:
            mesh.clear()
        set_size(gmsh, size)
    if own < dim or (size and legacy):
        mesh.generate(dim)
    require_cells(gmsh)
    if request["refine"]:
        refine(gmsh, request, dim)


def check_size(gmsh: ModuleType, request: Request, dim: int) -> None:
    """Estimate the cells before they are made, and raise TooLarge if they would not fit."""
    most = request["memory"] / BYTES_PER_CELL
    growth = 2.0 ** (dim * min(request["refine"], MOST_LEVELS))
    size = max(request["size"] or largest_size(gmsh), 1e-30)
    density, across = growth * CELLS_PER_CUBE[dim] / size**dim, diameter(gmsh, -1, -1)
    if density * across**dim > most:
        count = density * rough_measure(gmsh, dim, across / ROUGH_CELLS)
        if count > most:
            raise TooLarge(count)
        load(gmsh, request)


def require_cells(gmsh: ModuleType) -> None:
    """Fail if gmsh gave up on a part of the body, of which it only warns."""
    model = gmsh.model
    asked = max(map(int, logged(gmsh, r"Info: Meshing (\d)D")), default=0)
    dim = min(asked, model.getDimension())
    grouped = bool(model.getPhysicalGroups(dim))
    failed = [
        f"{ENTITIES[dim]} {entity}"
        for entity in logged(gmsh, rf"Warning: No elements in {ENTITIES[dim]} (\d+)")
        if (dim, int(entity)) in model.getEntities(dim)
        and is_hole(gmsh, dim, int(entity))
        and (not grouped or len(model.getPhysicalGroupsForEntity(dim, int(entity))))
    ]
    if failed or 0 < meshed_dimension(gmsh) < dim:
        said = logged(gmsh, r"Warning: (?!No elements|Mesh generation|Check the full)([A-Z].*)")
        raise ValueError(
            f"it made no cells in {failed[0] if failed else f'any {ENTITIES[dim]}'}"
            + (f", and warned: {said[-1]}" if said else "")
            + ". Look for an outline that crosses itself, or something embedded on an edge"
        )


def refine(gmsh: ModuleType, request: Request, dim: int) -> None:
    """Halve every edge so many times, with the new nodes on the true geometry."""
    mesh = gmsh.model.mesh
    types, tags, _ = mesh.getElements(dim)
    count = sum(map(len, tags)) * 2.0 ** (dim * min(request["refine"], MOST_LEVELS))
    if count > request["memory"] / BYTES_PER_CELL:
        raise TooLarge(count)
    order = mesh.getElementProperties(types[0])[2]
    mesh.setOrder(1)
    if dim == 2 and len(types) > 1:
        mesh.splitQuadrangles(quality=2)  # all of them, now, so that the levels are nested
    for _ in range(request["refine"]):
        if list(mesh.getElementTypes(3)) == [TETRAHEDRON] and not request["legacy"]:
            turn_tetrahedra(gmsh)
        mesh.refine()
    mesh.setOrder(order)


def turn_tetrahedra(gmsh: ModuleType) -> None:
    """Renumber each tetrahedron's vertices so that gmsh cuts it along its shortest diagonal."""
    mesh = gmsh.model.mesh
    tags, points, _ = mesh.getNodes()
    by_tag, points = np.argsort(tags), points.reshape(-1, 3)
    tags = tags[by_tag]
    for _, volume in gmsh.model.getEntities(3):
        nodes = mesh.getElementsByType(TETRAHEDRON, volume)[1].reshape(-1, 4)
        chosen = TURNS[best_turns(points[by_tag[np.searchsorted(tags, nodes)]])]
        mesh.removeElements(3, volume)
        turned = np.take_along_axis(nodes, chosen, axis=1)
        mesh.addElementsByType(volume, TETRAHEDRON, [], turned.ravel())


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


def sizes_for(gmsh: ModuleType, size: float) -> tuple[dict[int, float], dict[str, float]]:
    """Work out the points' sizes and the options that make `size` the largest cell size.

    They keep the grading that the script gives its points.
    """
    size /= gmsh.option.getNumber("Mesh.MeshSizeFactor")
    sizes = corner_sizes(gmsh)
    scale = size / max(sizes.values()) if sizes and all(sizes.values()) else 1
    smallest = min(gmsh.option.getNumber("Mesh.MeshSizeMin") * scale, size)
    points = {point: float(own * scale or size) for (_, point), own in sizes.items()}
    return points, {"Mesh.MeshSizeMin": float(smallest), "Mesh.MeshSizeMax": size}


def set_size(gmsh: ModuleType, size: float) -> None:
    points, options = sizes_for(gmsh, size)
    for point, own in points.items():
        gmsh.model.mesh.setSize([(0, point)], own)
    for name, value in options.items():
        gmsh.option.setNumber(name, value)


def size_commands(gmsh: ModuleType, size: float) -> str:
    """Write what `set_size` does in gmsh's language."""
    points, options = sizes_for(gmsh, size)
    settings = {f"MeshSize{{{point}}}": own for point, own in points.items()} | options
    return "".join(f"{name} = {value!r}; " for name, value in settings.items())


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
