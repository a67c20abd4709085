"""A table of two or three arguments as a function, where its rows fill no grid."""

from collections.abc import Sequence
from functools import cached_property
from itertools import combinations, product

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial import ConvexHull, Delaunay, KDTree

from fracfem.storage.tables.gridded import Spread

FLAT = 1e-9  # rows this near to a line or a plane, as a share of their extent, lie in it
INWARDS = 1e-12  # the share by which a point on the hull is moved inside it
PAIRS = 500_000  # of a point and a face, that are compared at once
NEIGHBOURS = 8


class Scattered:
    """Is linear on the simplices between the rows, or else takes the value of the nearest row."""

    def __init__(self, points: np.ndarray, values: np.ndarray, *, steps: bool) -> None:
        self.values, self.steps = values, steps
        self._centre = points.mean(axis=0)
        self._points = points - self._centre
        # The simplices are made where each argument spans 1, so that no unit shapes them.
        extent = np.where(np.ptp(points, axis=0) > 0, np.ptp(points, axis=0), 1)
        _, sizes, directions = np.linalg.svd(self._points / extent, full_matrices=False)
        spanned = directions[sizes > FLAT * sizes[0]]
        self._to_span = (spanned if len(spanned) < len(extent) else np.eye(len(extent))) / extent
        self._spanned = self._points @ self._to_span.T

    def __call__(self, *arguments: ArrayLike) -> np.ndarray:
        stacked = np.stack(np.broadcast_arrays(*arguments), axis=-1)
        points = stacked.reshape(-1, len(arguments)) - self._centre
        values, finite = np.full(len(points), np.nan), np.isfinite(points).all(axis=1)
        if finite.any():
            values[finite] = (self._nearest if self.steps else self._linear)(points[finite])
        return values.reshape(stacked.shape[:-1])

    def slope(self, axis: int, *arguments: ArrayLike) -> np.ndarray:
        """Return the derivative by one argument, by a difference far shorter than a simplex."""
        if self.steps:
            return np.zeros(np.broadcast_shapes(*map(np.shape, arguments)))
        step = 1e-7 * (np.ptp(self._points[:, axis]) or 1.0)
        ahead = [np.asarray(a) + (step if i == axis else 0) for i, a in enumerate(arguments)]
        return (self(*ahead) - self(*arguments)) / step

    def spread(self, lows: Sequence[np.ndarray], highs: Sequence[np.ndarray]) -> Spread:
        """Estimate the least and greatest values in boxes, and their gap from a plane.

        It looks at the corners, the middle, and the rows nearest to the middle.
        """
        low, high = np.split(np.array(np.broadcast_arrays(*lows, *highs)), 2)
        middle = (low + high) / 2
        corners = np.array([self(*corner) for corner in product(*zip(low, high, strict=True))])
        centres = np.nan_to_num(np.moveaxis(middle, 0, -1) - self._centre, posinf=0, neginf=0)
        near = self._tree.query(centres, list(range(1, min(NEIGHBOURS, len(self.values)) + 1)))[1]
        offsets = np.abs(self._points[near] - centres[..., None, :])
        within = (offsets <= np.moveaxis(high - middle, 0, -1)[..., None, :]).all(axis=-1)
        central = self(*middle)
        rows = np.moveaxis(np.where(within, self.values[near], central[..., None]), -1, 0)
        found = np.concatenate([corners, rows, central[None]])
        least, most = found.min(axis=0), found.max(axis=0)
        if self.steps:
            return least, most, most - least
        beyond = most - least - np.ptp(corners, axis=0)
        return least, most, np.abs(central - corners.mean(axis=0)) + beyond

    def _nearest(self, points: np.ndarray) -> np.ndarray:
        return self.values[self._tree.query(points)[1]]

    def _linear(self, points: np.ndarray) -> np.ndarray:
        if len(self._to_span) < points.shape[1]:
            points = points @ np.linalg.pinv(self._span) @ self._span
        inside = points @ self._to_span.T
        if len(self._to_span) == 1:
            order = np.argsort(self._spanned[:, 0])
            return np.interp(inside[:, 0], self._spanned[order, 0], self.values[order])
        mesh = self._simplices
        simplex = mesh.find_simplex(inside)
        if (outside := simplex < 0).any():
            inside[outside] = (1 - INWARDS) * self._on_hull(points[outside]) @ self._to_span.T
            simplex[outside] = mesh.find_simplex(inside[outside], tol=FLAT)
        maps = mesh.transform[simplex]
        shares = np.einsum("pij,pj->pi", maps[:, :-1], inside - maps[:, -1])
        corners = self.values[mesh.simplices[simplex]]
        values = corners[:, -1] + (shares * (corners[:, :-1] - corners[:, -1:])).sum(axis=1)
        # Rounding may leave a point beside a simplex of no volume.
        if (lost := (simplex < 0) | np.isnan(values)).any():
            values[lost] = self._nearest(points[lost])
        return values

    def _on_hull(self, points: np.ndarray) -> np.ndarray:
        """Return the nearest point of the rows' convex hull, to each point outside it."""
        best, least = np.empty_like(points), np.full(len(points), np.inf)
        for faces in self._faces:
            origins, edges = faces[:, 0], faces[:, 1:] - faces[:, :1]
            inverses, size = np.linalg.pinv(edges), max(PAIRS // len(faces), 1)
            for start in range(0, len(points), size):
                own = np.arange(start, min(start + size, len(points)))
                offsets = points[own] - origins[:, None]
                shares = offsets @ inverses
                if edges.shape[1] == 1:
                    shares = np.clip(shares, 0, 1)
                gaps = shares @ edges - offsets
                on_face = (shares >= 0).all(axis=-1) & (shares.sum(axis=-1) <= 1)
                distances = np.where(on_face, (gaps**2).sum(axis=-1), np.inf)
                closer = distances.min(axis=0) < least[own]
                moved = points[own] + gaps[distances.argmin(axis=0), own - start]
                best[own[closer]], least[own[closer]] = moved[closer], distances.min(axis=0)[closer]
        return best

    @cached_property
    def _span(self) -> np.ndarray:
        """Vectors along the line or the plane in which the rows lie."""
        return np.linalg.lstsq(self._spanned, self._points)[0]

    @cached_property
    def _faces(self) -> list[np.ndarray]:
        """The corners of the hull's edges and, in space, of its triangles: (face, corner, axis)."""
        facets = np.sort(ConvexHull(self._spanned).simplices)
        if facets.shape[1] == 2:
            return [self._points[facets]]
        edges = np.vstack([facets[:, pair] for pair in combinations(range(3), 2)])
        return [self._points[np.unique(edges, axis=0)], self._points[facets]]

    @cached_property
    def _simplices(self) -> Delaunay:
        return Delaunay(self._spanned)

    @cached_property
    def _tree(self) -> KDTree:
        return KDTree(self._points)
