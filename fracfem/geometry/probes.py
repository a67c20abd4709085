"""The values of a function at fixed points."""

from collections.abc import Sequence
from itertools import product

from mpi4py import MPI

import numpy as np
from dolfinx.fem import FunctionSpace
from dolfinx.geometry import bb_tree, compute_collisions_points
from dolfinx.mesh import Mesh

from fracfem.errors import InputError
from fracfem.geometry import reference
from fracfem.geometry.domain import bounding_box
from fracfem.geometry.rounding import coordinate_noise, coordinate_text
from fracfem.geometry.sampling import Sampler, owned_cells, pull_back, shape_table

# A point of a curved boundary lies a little outside the cells that approximate it. Within this
# share of a cell's size, it takes the value at the cell's edge.
REACH = 0.1
FLAT_REACH = 1e-7  # beyond a flat side, as a share of the body's extent
BATCH = 20_000  # cells at a time, to bound the memory


class Probes:
    """Evaluates functions of V at fixed points, which it finds in the mesh once.

    Making one is collective. A point outside the mesh is an error on every rank.
    """

    def __init__(
        self,
        V: FunctionSpace,
        points: Sequence[Sequence[float] | np.ndarray] | np.ndarray,
        noun: str = "probe",
    ) -> None:
        """Find the points. Messages call each by the `noun`."""
        mesh, comm = V.mesh, V.mesh.comm
        targets = _coordinates(points, mesh.geometry.dim, noun)
        cells, places, gaps = _locate(mesh, targets)
        least = gaps.copy()
        comm.Allreduce(MPI.IN_PLACE, least, op=MPI.MIN)
        _refuse_outside(mesh, targets, np.isinf(least), noun)
        owners = np.where(gaps == least, comm.rank, comm.size)
        comm.Allreduce(MPI.IN_PLACE, owners, op=MPI.MIN)
        self._mine = np.flatnonzero(owners == comm.rank)
        self._sample = Sampler(V, cells[self._mine], places[self._mine])
        self._shape = (len(targets),) if V.dofmap.bs == 1 else (len(targets), V.dofmap.bs)

    def local(self, array: np.ndarray) -> np.ndarray:
        """Evaluate this rank's points, with zero for the others. The ghosts must be current."""
        values = np.zeros(self._shape)
        values[self._mine] = self._sample(array)
        return values

    def weights(self, length: int) -> np.ndarray:
        """Return each local basis function's sum over this rank's points, for a scalar space."""
        return self._sample.weights(length)


def _coordinates(
    points: Sequence[Sequence[float] | np.ndarray] | np.ndarray, gdim: int, noun: str
) -> np.ndarray:
    targets = np.zeros((len(points), 3))
    for target, point in zip(targets, points, strict=True):
        try:
            given = np.atleast_1d(np.asarray(point, dtype=float))
        except (TypeError, ValueError):
            given = np.empty(0)
        if given.ndim > 1 or not gdim <= len(given) <= 3 or not np.isfinite(given).all():
            raise InputError(
                f"The {noun} {point} must be a list of {gdim} finite coordinates, "
                f"as in {f'probes = [{[0.5] * gdim}]' if noun == 'probe' else [0.5] * gdim}."
            )
        target[: len(given)] = given
    return targets


def _locate(mesh: Mesh, targets: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Find each point's nearest cell here, its place in it, and its distance (infinite if far)."""
    cells, gaps = np.zeros(len(targets), np.int32), np.full(len(targets), np.inf)
    places = np.zeros((len(targets), mesh.topology.dim))
    point, cell = _candidates(mesh, targets)
    if len(point):
        nodes = mesh.geometry.x[owned_cells(mesh)[cell]] - targets[point, None]
        place = pull_back(mesh, cell, targets[point]).clip(min=0)
        if mesh.topology.cell_name() in reference.SIMPLICES:
            place /= place.sum(axis=1, keepdims=True).clip(min=1)
        place = place.clip(max=1)
        gap = np.linalg.norm(np.einsum("pn,pnx->px", shape_table(mesh, place)[0], nodes), axis=1)
        size = np.linalg.norm(np.ptp(nodes, axis=1), axis=1)
        gap[~(gap <= REACH * size)] = np.inf
        order = np.lexsort((gap, point))
        best = order[np.unique(point[order], return_index=True)[1]]
        found = point[best]
        cells[found], places[found], gaps[found] = cell[best], place[best], gap[best]
    return cells, places, gaps


def _candidates(mesh: Mesh, targets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Pair each point with the cells near it. A tree of all cells would take far longer."""
    nodes, x = owned_cells(mesh), mesh.geometry.x
    kept, paddings = [], [0.0]
    levels = np.sort(targets, axis=0).T
    for start in range(0, len(nodes) if len(targets) else 0, BATCH):
        corners = x[nodes[start : start + BATCH].T]
        low, high = corners.min(axis=0).T, corners.max(axis=0).T
        padding = 2 * REACH * np.maximum.reduce(high - low)
        near = np.arange(len(padding))
        for level, lower, upper in zip(levels, low - padding, high + padding, strict=True):
            near = near[level.searchsorted(lower[near]) < level.searchsorted(upper[near], "right")]
        kept.append(start + near)
        paddings.append(padding[near].max(initial=0))
    cells = np.concatenate([np.empty(0, int), *kept]).astype(np.int32)
    # Every rank builds its tree, with no cells too: that may communicate.
    tree = bb_tree(mesh, mesh.topology.dim, padding=max(paddings), entities=cells)
    if not len(cells):
        return cells, cells
    pairs = compute_collisions_points(tree, targets)
    return np.repeat(np.arange(len(targets)), np.diff(pairs.offsets)), pairs.array


def _refuse_outside(mesh: Mesh, targets: np.ndarray, outside: np.ndarray, noun: str) -> None:
    lower, upper = bounding_box(mesh)
    extent = upper - lower
    # Each axis has its own allowance, since a layer may be far thinner than it is long.
    solid = np.arange(3) < (mesh.geometry.dim if mesh.geometry.dim == mesh.topology.dim else 0)
    noise = FLAT_REACH * np.where(solid, extent, extent.max()) + coordinate_noise(lower, upper)
    beyond = (targets < lower - noise) | (targets > upper + noise)
    outside = outside | beyond[:, mesh.geometry.dim :].any(axis=1)
    if beyond.any():
        # A mesh that reaches all corners of its box has flat sides, which need no allowance.
        corners = product(*zip(lower, upper, strict=True))
        reached = np.array([(abs(mesh.geometry.x - c) <= noise).all(1).any() for c in corners])
        if mesh.comm.allreduce(reached.astype(int)).all():
            outside |= beyond.any(axis=1)
    if outside.any():
        point = targets[outside][0]
        shown = point if point[mesh.geometry.dim :].any() else point[: mesh.geometry.dim]
        spans = [
            f"{coordinate_text(a, b - a)} ≤ {x} ≤ {coordinate_text(b, b - a)}"
            for x, a, b in zip("xyz", lower, upper, strict=True)
        ]
        texts = [coordinate_text(x, size, 10) for x, size in zip(shown, extent, strict=False)]
        raise InputError(
            f"The {noun} ({', '.join(texts)}) is outside the mesh, which lies "
            f"within {', '.join(spans[: mesh.geometry.dim])}. Move it into the body, or remove it."
        )
