"""The cells or faces on which some data are given, and the parts into which they can be cut."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import basix
import numpy as np

from fracfem.assembly.norms import spanned
from fracfem.cases.building.points import chunks, positions
from fracfem.cases.building.regions import Field, grouped, region_of
from fracfem.expressions.intervals import Bounds, bounds
from fracfem.expressions.tree import Node
from fracfem.geometry import reference
from fracfem.geometry.coordinates import cell_nodes
from fracfem.geometry.meshes.raw_mesh import scramble
from fracfem.geometry.sampling import shape_table
from fracfem.models.methods import Galerkin

# A pole has no bound. It counts as cut off where its base falls to this share of its size.
POLE_CAP = 1e-3
BULGE = 0.1  # the share of its width by which a curved part may leave the box of its nodes

type Rule = tuple[np.ndarray, np.ndarray]  # points in the reference shape, and their weights


@dataclass(frozen=True)
class Parts:
    """Parts of a patch. Each is the image of its shape under ξ → origin + ξ·frame, in a cell."""

    members: np.ndarray  # the cell or face of each, by its place in the patch
    origins: np.ndarray
    frames: np.ndarray
    seeds: np.ndarray  # random bits, which are the same on any number of ranks
    uncut_cells: bool = False

    def __len__(self) -> int:
        return len(self.members)

    def __getitem__(self, chosen: np.ndarray | slice) -> "Parts":
        arrays = self.members, self.origins, self.frames, self.seeds
        members, origins, frames, seeds = (array[chosen] for array in arrays)
        return Parts(members, origins, frames, seeds, self.uncut_cells)

    def in_cells(self, places: np.ndarray) -> np.ndarray:
        """Map places in the shape to the reference cell. Whole cells may share theirs."""
        return places if self.uncut_cells else self.origins[:, None] + places @ self.frames


class Patch:
    """Pieces of data that are free of u, all on cells or all on faces. Nothing communicates."""

    def __init__(self, field: Field, method: Galerkin) -> None:
        self.field, self.mesh, self._affine = field, method.mesh, method.affine
        self.symmetry = method.symmetry
        region, cell = region_of(field), self.mesh.topology.cell_name()
        self.cells, self.on_faces = region.cells, region.facets is not None
        self.shape = reference.facet_type(cell) if self.on_faces else cell
        self.dim = reference.DIMENSIONS[self.shape]
        self.pieces = np.arange(len(field)).repeat([len(piece.region.cells) for piece in field])
        self._corners = reference.vertices(self.shape)
        self._tips = reference.nearest(np.eye(self.dim), self._corners)
        sides, corners = np.zeros(len(self.cells), np.int64), reference.vertices(cell)[None]
        if region.facets is not None:
            self.mesh.topology.create_connectivity(self.dim + 1, self.dim)
            corners = corners[0, reference.facet_vertices(cell)]
            facets = self.mesh.topology.connectivity(self.dim + 1, self.dim).array.reshape(
                -1, len(corners)
            )
            sides = (facets[self.cells] == region.facets[:, None]).argmax(axis=1)
        origins, frames = corners[:, 0], corners[:, self._tips] - corners[:, :1]
        names = (
            np.asarray(self.mesh.topology.original_cell_index)[self.cells] * len(corners) + sides
        )
        members = np.arange(len(self.cells))
        self.whole = Parts(
            members, origins[sides], frames[sides], scramble(names), not self.on_faces
        )

    def gauss(self, degree: int) -> Rule:
        """Return a rule of this degree with positive weights, and no point on the shape's rim."""
        kind = basix.QuadratureType.default
        if self.shape == "tetrahedron" and 3 <= degree <= 8:
            kind = basix.QuadratureType.xiao_gimbutas
        points, weights = basix.make_quadrature(basix.CellType[self.shape], degree, kind)
        return np.asarray(points), np.asarray(weights)

    @cached_property
    def volume(self) -> float:
        """That of the reference shape."""
        return basix.cell.volume(basix.CellType[self.shape])

    @cached_property
    def whole_boxes(self) -> tuple[np.ndarray, np.ndarray]:
        return self.boxes(self.whole)

    @cached_property
    def whole_volumes(self) -> np.ndarray:
        return self.volumes(self.whole)

    def boxes(self, parts: Parts) -> tuple[np.ndarray, np.ndarray]:
        """Return the lower and upper corners (3, part) of boxes that hold the parts."""
        curved = self.mesh.geometry.cmaps[0].degree > 1
        places = np.asarray(reference.lagrange(self.shape, 2).points) if curved else self._corners
        lower, upper = np.empty((2, 3, len(parts)))
        for chunk in chunks(len(parts), len(places)):
            # With the places first, the extremes are of a few long rows, which is far quicker.
            x = np.moveaxis(self.points(parts[chunk], places), 2, 0).copy()
            lower[:, chunk], upper[:, chunk] = x.min(axis=0), x.max(axis=0)
        margin = BULGE * (upper - lower) if curved else 0.0
        return lower - margin, upper + margin

    def bounds(self, parts: Parts, t: float) -> Bounds:
        """Bound the data on each part."""
        lower, upper = self.whole_boxes if parts is self.whole else self.boxes(parts)
        found = np.empty((3, len(parts)))
        for chunk in chunks(len(parts), len(found)):
            for tree, own in self._trees(parts[chunk]):
                box = lower[:, chunk][:, own], upper[:, chunk][:, own]
                found[:, chunk][:, own] = bounds(tree, *box, t, POLE_CAP)
        return Bounds(*found)

    def points(self, parts: Parts, places: np.ndarray) -> np.ndarray:
        """Return the coordinates (3, part, place) of places that are shared, or of each part."""
        cells, places = self.cells[parts.members], parts.in_cells(places)
        if places.ndim == 2 or not self._affine:
            return positions(self.mesh, cells, places)
        nodes = self.mesh.geometry.x[cell_nodes(self.mesh)[cells]]
        slopes = shape_table(self.mesh, np.zeros((1, places.shape[-1])), 1)[1:, 0]
        return np.moveaxis(nodes[:, :1] + places @ (slopes @ (nodes - nodes[:, :1])), 2, 0)

    def values(self, parts: Parts, places: np.ndarray, t: float) -> np.ndarray:
        """Evaluate the data: (part, place)."""
        x = self.points(parts, places)
        found = np.empty(x.shape[1:])
        for tree, own in self._trees(parts):
            found[own] = tree.at(x[:, own], t)
        return found

    def stretch(self, parts: Parts, places: np.ndarray) -> np.ndarray:
        """Return the ratio of volume to the shape's: (part, place), or (part, 1) if it is even."""
        inner = np.zeros((1, parts.origins.shape[1])) if self._affine else parts.in_cells(places)
        nodes = self.mesh.geometry.x[cell_nodes(self.mesh)[self.cells[parts.members]]]
        table = shape_table(self.mesh, inner.reshape(-1, inner.shape[-1]), 1)[1:]
        table = table.reshape(len(table), -1, inner.shape[-2], table.shape[-1])
        ratios = spanned(
            list(np.einsum("ced,dcpa->eacp", parts.frames, table @ (nodes - nodes[:, :1])))
        )
        return ratios * self.symmetry(self.points(parts, places)) if self.symmetry else ratios

    def weights(self, parts: Parts, rule: Rule) -> np.ndarray:
        """Return a rule's weights (part, place). Under a symmetry, vertices take lumped masses."""
        places, weights = rule
        if not (self.symmetry and np.array_equal(places, self._corners)):
            return weights * self.stretch(parts, places)
        places, weights = self.gauss(self.symmetry.power + 2)
        hats = reference.lagrange(self.shape, 1).tabulate(0, places)[0, ..., 0]
        return weights * self.stretch(parts, places) @ hats

    def volumes(self, parts: Parts) -> np.ndarray:
        """Return the volume of each part, roughly if it is distorted."""
        centre = self._corners.mean(axis=0, keepdims=True)
        found = [self.stretch(parts[chunk], centre)[:, 0] for chunk in chunks(len(parts), 1)]
        return self.volume * np.concatenate([np.empty(0), *found])

    def children(self, parts: Parts) -> Parts:
        """Cut the parts by halving every edge."""
        corners = reference.children(self.shape)
        frames = (corners[:, self._tips] - corners[:, :1]) @ parts.frames[:, None]
        origins = parts.origins[:, None] + corners[:, 0] @ parts.frames
        return Parts(
            parts.members.repeat(len(corners)),
            origins.reshape(-1, origins.shape[-1]),
            frames.reshape(-1, *frames.shape[-2:]),
            scramble((parts.seeds[:, None] + np.arange(len(corners), dtype=np.uint64)).ravel()),
        )

    def _trees(self, parts: Parts) -> Iterator[tuple[Node, np.ndarray | slice]]:
        if len(self.field) == 1:
            return iter([(self.field[0].tree, slice(None))])
        return ((self.field[index].tree, own) for index, own in grouped(self.pieces[parts.members]))
