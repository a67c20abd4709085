"""A whole mesh as plain arrays on one rank, between the file and DOLFINx."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from fracfem.geometry import reference
from fracfem.geometry.rounding import coordinate_noise

type Label = tuple[int, int, str]  # a group's dimension, number and name

PLANE = 1e-12  # coordinates below this share of the body's size count as zero
NO_NODE = -1  # stands in a group's member for a point that no cell has


class Found(NamedTuple):
    """Where a group's members are among the cells, or among the facets of each cell in turn."""

    places: np.ndarray
    width: int  # the places that a cell has
    size: int  # the members that were found, each counted once
    strays: int  # the members that were not


@dataclass(frozen=True, eq=False)
class RawMesh:
    """The points of a mesh, the nodes of each cell, and the members of each group.

    Nodes are in Basix's order within a cell, so its vertices come first. A group lists the vertices
    of its members, a row each and in any order. Only groups of cells and of facets have members.
    """

    cell: str
    degree: int
    points: np.ndarray
    cells: np.ndarray
    groups: dict[Label, np.ndarray]

    @property
    def dim(self) -> int:
        return reference.DIMENSIONS[self.cell]

    @property
    def corners(self) -> np.ndarray:
        return self.cells[:, : len(reference.vertices(self.cell))]

    @cached_property
    def facet_keys(self) -> np.ndarray:
        """A key for each facet of each cell, which neighbours share."""
        sides = reference.facet_vertices(self.cell)
        hashes = scramble(np.arange(len(self.points)))[self.corners]
        return np.column_stack([hashes[:, side].sum(axis=1) for side in sides])

    def members_among(self, cells: np.ndarray) -> list[tuple[np.ndarray, int]]:
        """For each group, its places in these cells or their flattened facets, and its size.

        This is asked once for each rank, so it looks only at the cells that it is given.
        """
        starts, groups, sides = self._memberships
        counts = starts[cells + 1] - starts[cells]
        entries, position = ranges(starts[cells], counts), np.repeat(np.arange(len(cells)), counts)
        order = np.argsort(groups[entries], kind="stable")
        entries, position = entries[order], position[order]
        ends = np.searchsorted(groups[entries], np.arange(len(self.groups) + 1))
        return [
            (position[start:end] * found.width + sides[entries[start:end]], found.size)
            for found, start, end in zip(self.found, ends, ends[1:], strict=False)
        ]

    @cached_property
    def _memberships(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """A table of groups and facets, sorted by cell, after the row at which each cell starts."""
        cells, sides = np.hstack([np.divmod(found.places, found.width) for found in self.found])
        groups = np.repeat(np.arange(len(self.groups)), [len(found.places) for found in self.found])
        order = np.argsort(cells, kind="stable")
        starts = np.searchsorted(cells[order], np.arange(len(self.cells) + 1))
        return starts, groups[order], sides[order]

    @cached_property
    def found(self) -> list[Found]:
        """Look up the members of each group."""
        if not self.groups:
            return []
        tables = {self.dim: keys(self.corners)[:, None], self.dim - 1: self.facet_keys}
        orders = {dim: np.argsort(table, axis=None) for dim, table in tables.items()}
        ordered = {dim: table.ravel()[orders[dim]] for dim, table in tables.items()}
        found = []
        for (dim, _, _), members in self.groups.items():
            if dim not in tables:
                found.append(Found(np.empty(0, np.int64), 1, 0, 0))
                continue
            wanted, repeats = np.unique(keys(members), return_counts=True)
            first = np.searchsorted(ordered[dim], wanted)
            counts = np.searchsorted(ordered[dim], wanted, side="right") - first
            places = orders[dim][ranges(first, counts)]
            size, strays = int(np.count_nonzero(counts)), int(repeats[counts == 0].sum())
            found.append(Found(places, tables[dim].shape[1], size, strays))
        return found


def tidy(
    cell: str, degree: int, points: np.ndarray, cells: np.ndarray, groups: dict[Label, np.ndarray]
) -> RawMesh:
    """Drop repeated cells, unused nodes, and last coordinates that are zero throughout."""
    # Format 2.2 repeats a cell for each group that it is in.
    cells = cells[np.sort(np.unique(keys(cells), return_index=True)[1])]
    used = np.zeros(len(points), bool)
    used[cells] = True
    number, points = np.where(used, np.cumsum(used) - 1, NO_NODE), points[used]
    groups = {
        label: np.where(rows == NO_NODE, NO_NODE, number[rows]) for label, rows in groups.items()
    }
    if np.isfinite(points).all():
        noise = PLANE * np.ptp(points, axis=0).max() + coordinate_noise(points)
        while points.shape[1] > reference.DIMENSIONS[cell] and abs(points[:, -1]).max() <= noise:
            points = points[:, :-1]
    return RawMesh(cell, degree, np.ascontiguousarray(points), number[cells], groups)


def scramble(numbers: np.ndarray) -> np.ndarray:
    """64 random-looking bits for each integer, always the same (the SplitMix64 mixer)."""
    bits = (numbers.astype(np.uint64) + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> np.uint64(31))


def keys(rows: np.ndarray) -> np.ndarray:
    """A hash of each row of node numbers, whatever their order."""
    return scramble(rows).sum(axis=1)


def ranges(starts: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """The runs start, start + 1, … of the given lengths, end to end."""
    return np.arange(counts.sum()) + np.repeat(starts - np.cumsum(counts) + counts, counts)
