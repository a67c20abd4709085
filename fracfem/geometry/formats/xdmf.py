"""Reading an XDMF mesh with its tags, as DOLFINx, old DOLFIN or meshio writes it.

meshio cannot do this for us: it reads only one grid, and so not the tags of DOLFINx or DOLFIN.
The data may be in HDF5, XML or binary files, and one `Mixed` grid may hold points, lines and cells.
"""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from fracfem.errors import InputError
from fracfem.geometry.formats.blocks import Block, assemble
from fracfem.geometry.formats.isolated.workers import Crashed
from fracfem.geometry.formats.xdmf_grids import Grid, read_grids
from fracfem.geometry.meshes.raw_mesh import NO_NODE, Label, RawMesh

CURE = "Use the .msh that it came from, or write it again with DOLFINx or meshio."
# Old DOLFIN gives what is not tagged the largest number of its type.
UNTAGGED = np.iinfo(np.int32).max
# A point of another grid is a point of the mesh if it is this much nearer to it than to any other.
# That allows for a file in single precision, whatever the unit of length.
NEARER = 100


def read_xdmf(path: Path, facets: Path | None, notes: list[str]) -> RawMesh:
    """Read the first grid of the highest dimension, with the tags on its cells and facets."""
    grids = _grids(path)
    bodies = [grid for grid in grids if grid.points is not None and grid.dim > 0]
    body = max(bodies, key=lambda grid: grid.dim, default=None)
    if body is None or body.points is None:
        raise InputError(f"The file '{path}' has no grid with both cells and points. {CURE}")
    points, dim = body.points, body.dim
    groups: dict[Label, list[Block]] = {}
    for grid in grids:
        if grid.dim == dim and grid.points is not None and not np.array_equal(grid.points, points):
            notes.append(f"'{path}' holds several meshes. Only the first is read.")
        else:
            for label, block in _tagged(path, grid, points, (dim, dim - 1), notes):
                groups.setdefault(label, []).append(block)
    if facets is not None:
        found = [
            pair
            for grid in _grids(facets)
            for pair in _tagged(facets, grid, points, (dim - 1,), notes)
        ]
        if not found:
            raise InputError(
                f"`facets` is '{facets}', which has no whole numbers on elements of dimension "
                f"{dim - 1}, the facets of '{path}'. Give the file that holds the facets' tags."
            )
        for label, block in found:
            groups.setdefault(label, []).append(block)
    cells = [block for block in body.blocks if block.kind.dim == dim]
    return assemble(path, points, cells, dict(sorted(groups.items())))


def _grids(path: Path) -> list[Grid]:
    try:
        grids = read_grids(path)
        for points, blocks, _ in grids:
            for _, rows in blocks:
                if points is not None and (rows.min() < 0 or rows.max() >= len(points)):
                    raise ValueError("its cells refer to points that it does not have")
    except InputError:
        raise
    except (ValueError, TypeError) as error:
        raise InputError(f"The mesh '{path}' cannot be read: {error}. {CURE}") from None
    except Crashed:
        raise InputError(f"The mesh '{path}' cannot be read: HDF5 crashed on it. {CURE}") from None
    return grids


def _tagged(
    path: Path, grid: Grid, points: np.ndarray, dims: tuple[int, ...], notes: list[str]
) -> Iterator[tuple[Label, Block]]:
    """Sort a grid's elements of these dimensions by their tags, in the numbering of `points`."""
    if not grid.tags or not any(block.kind.dim in dims for block in grid.blocks):
        return
    name, *others = grid.tags
    if others:
        notes.append(
            f"'{path}' has several sets of whole numbers on the same elements. The groups are "
            f"those of '{name}', and not of {', '.join(map(repr, others))}."
        )
    numbering = None if grid.points is None else _matches(grid.points, points)
    ends = np.cumsum([len(block.rows) for block in grid.blocks])
    for (kind, rows), tags in zip(grid.blocks, np.split(grid.tags[name], ends[:-1]), strict=True):
        if kind.dim not in dims:
            continue
        if numbering is None:
            rows = np.where((rows >= 0) & (rows < len(points)), rows, NO_NODE)
        else:
            rows = numbering[rows]
        order = np.argsort(tags, kind="stable")
        values, starts = np.unique(tags[order], return_index=True)
        for value, members in zip(values.tolist(), np.split(rows[order], starts[1:]), strict=True):
            if abs(value) < UNTAGGED:
                yield (kind.dim, int(value), str(int(value))), Block(kind, members)


def _matches(own: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Find each of a grid's own points among those of the mesh."""
    if own is points or np.array_equal(own, points):
        return np.arange(len(points))
    if not (np.isfinite(own).all() and np.isfinite(points).all()):
        return np.full(len(own), NO_NODE)
    from scipy.spatial import KDTree

    distances, nearest = KDTree(points).query(own, k=2)
    return np.where(NEARER * distances[:, 0] < distances[:, 1], nearest[:, 0], NO_NODE)
