"""The load vector (f, v) of data that may jump, peak or be singular inside a cell.

Each cell is integrated by one Gauss rule. Where a polynomial does not fit the values at its points
and just inside its corners, the cell is cut into halves along every edge, again and again.
"""

from dataclasses import dataclass

from mpi4py import MPI

import basix
import numpy as np
from dolfinx.fem import FunctionSpace

from fracfem.cases.building.points import chunks, corners, describe, positions, rule, volumes
from fracfem.cases.building.regions import Field, pieces_at, values
from fracfem.errors import InputError
from fracfem.expressions.intervals import bounds
from fracfem.geometry import reference
from fracfem.parallel import together

# By dimension: the degree of the fitted polynomial, and of the rule, for linear elements.
DEGREES = {1: (5, 11), 2: (3, 8), 3: (2, 5)}
# A misfit below this share of the data's size counts as smooth. The rule's own error is then
# about the square of that.
SMOOTH = {1: 1e-9, 2: 1e-6, 3: 1e-4}
# The points that all cuts together may take. Along a jump in 2D or 3D this is what ends them.
BUDGET = 1_500_000
# A coarse mesh is first cut evenly, up to so many points, lest a small feature lie between them.
SEARCHED = 60_000
# After so many halvings a part's points are about to merge in floating point.
MAX_LEVELS = 40
# Past so many halvings, a part is cut only if its width exceeds this share of its coordinates.
SAFE_LEVELS, LEAST_WIDTH = 10, 1e-11
EXPONENTS = 1100  # more than the powers of two below 1 that a float can hold
# Misfits are classed by powers of two of their share of the largest, which is free of units. Many
# shares are exactly 1 or 1/2, and this factor keeps those off the edge between two classes.
OFF_EDGES = 0.7549


@dataclass(frozen=True)
class _Parts:
    """Parts of cells, each the image of the reference cell under ξ → origin + ξ·frame."""

    cells: np.ndarray
    origins: np.ndarray
    frames: np.ndarray

    def __getitem__(self, chosen: np.ndarray | slice) -> "_Parts":
        return _Parts(self.cells[chosen], self.origins[chosen], self.frames[chosen])


def load_vector(V: FunctionSpace, field: Field) -> np.ndarray:
    """Return this rank's share of (f, v), ghosts too, not yet summed between ranks. Collective."""
    return _Integrator(V, field).run()


class _Integrator:
    def __init__(self, V: FunctionSpace, field: Field) -> None:
        self.V, self.mesh, self.comm, self.field = V, V.mesh, V.mesh.comm, field
        self.dim = self.mesh.topology.dim
        fitted, exact = DEGREES[self.dim]
        points, self.weights = rule(self.mesh, exact + 2 * (V.ufl_element().degree - 1))
        self.places = np.vstack([points, corners(self.mesh, 1e-7)])
        fit = basix.tabulate_polynomials(
            basix.PolynomialType.legendre, self.mesh.basix_cell(), fitted, self.places
        ).T
        self.misfit = np.eye(len(fit)) - fit @ np.linalg.pinv(fit)
        self.load = np.zeros(V.dofmap.index_map.size_local + V.dofmap.index_map.num_ghosts)

    def run(self) -> np.ndarray:
        count = self.mesh.topology.index_map(self.dim).size_local
        origins = np.broadcast_to(0.0, (count, self.dim))
        frames = np.broadcast_to(np.eye(self.dim), (count, self.dim, self.dim))
        parts = _Parts(np.arange(count), origins, frames)
        total = self.mesh.topology.index_map(self.dim).size_global
        budget = max(BUDGET // len(self.places), total // 4) // 2**self.dim
        squares: list[float] = []
        for level in range(MAX_LEVELS + 1):
            with together(self.comm):
                loads, misfits, sizes, square, splittable = self._integrate(parts, level)
            if level == 0:
                typical = self.comm.allreduce(sizes.sum()) / total
            rough = misfits > SMOOTH[self.dim] * np.maximum(sizes, typical)
            squares.append(self.comm.allreduce(square[rough].sum()))
            cut, cuts = self._worst(np.where(rough & splittable, misfits, 0), budget // 2)
            finer = total * 2 ** (self.dim * (level + 1))
            if finer * len(self.places) <= SEARCHED and any(p.tree.names for p in self.field):
                cut[:], cuts = True, finer // 2**self.dim
            if level == MAX_LEVELS:
                cut[:], cuts = False, 0
            dofs = self.V.dofmap.list[parts.cells[~cut]]
            self.load += np.bincount(dofs.ravel(), loads[~cut].ravel(), len(self.load))
            if not cuts:
                break
            parts, budget = self._children(parts[cut]), budget - cuts
        # Where f is square-integrable, the share of ∫ f² that lies in the rough parts dies away.
        if (
            len(squares) > 6
            and min(squares[-3:]) > 1.5 * max(squares[-7:-4])
            and not self._bounded(parts)
        ):
            raise self._singular(parts, square)
        return self.load

    def _integrate(self, parts: _Parts, level: int) -> tuple[np.ndarray, ...]:
        """For each part: its load, its misfit, the mean of |f|, ∫ f², and whether it can be cut."""
        count, gauss = len(parts.cells), len(self.weights)
        loads = np.empty((count, self.V.dofmap.list.shape[1]))
        misfits, sizes, squares = np.empty((3, count))
        splittable = np.ones(count, bool)
        for chunk in chunks(count, len(self.places)):
            some, places = parts[chunk], self.places
            if level:
                places = some.origins[:, None] + places @ some.frames
            x = positions(self.mesh, some.cells, places)
            f, inner = values(self.field, some.cells, x), places[..., :gauss, :]
            self._require_finite(f[:, :gauss], some.cells, x)
            if level > SAFE_LEVELS:
                widths = np.ptp(x, axis=2).max(axis=0)
                splittable[chunk] = widths > LEAST_WIDTH * np.abs(x).max(axis=(0, 2))
            finite = np.isfinite(f)
            misses = np.abs(np.where(finite, f, 0) @ self.misfit).max(axis=1)
            misfits[chunk] = np.where(finite.all(axis=1), misses, np.inf)
            f = f[:, :gauss]
            weights = self.weights / 2 ** (self.dim * level)
            weighted = f * weights * volumes(self.mesh, some.cells, inner)
            sizes[chunk] = np.abs(f).mean(axis=1)
            with np.errstate(over="ignore"):
                squares[chunk] = np.einsum("cp,cp->c", weighted, f)
            basis = self.V.element.basix_element.tabulate(0, inner.reshape(-1, self.dim))[0, ..., 0]
            if level:
                loads[chunk] = np.einsum("cp,cpn->cn", weighted, basis.reshape(*f.shape, -1))
            else:
                loads[chunk] = weighted @ basis
        return loads, misfits, sizes, squares, splittable

    def _worst(self, misfits: np.ndarray, most: int) -> tuple[np.ndarray, int]:
        """At most so many of the largest on all ranks, in classes of size, and their count."""
        finite = np.isfinite(misfits)
        largest = self.comm.allreduce(misfits[finite].max(initial=0.0), op=MPI.MAX) or 1.0
        shares = np.where(finite, OFF_EDGES * misfits / largest, 1.0)
        classes = np.where(shares > 0, np.frexp(shares)[1] + EXPONENTS, 0)
        counts = np.bincount(classes, minlength=EXPONENTS + 3)
        self.comm.Allreduce(MPI.IN_PLACE, counts)
        above = np.cumsum(counts[::-1])[::-1]
        least = 1 + int(np.argmax(above[1:] <= most))
        return classes >= least, int(above[least])

    def _children(self, parts: _Parts) -> _Parts:
        cell = self.mesh.topology.cell_name()
        children = reference.children(cell)
        tips = reference.nearest(np.eye(self.dim), reference.vertices(cell))
        frames = (children[:, tips] - children[:, :1]) @ parts.frames[:, None]
        origins = parts.origins[:, None] + children[:, 0] @ parts.frames
        return _Parts(
            np.repeat(parts.cells, len(children)),
            origins.reshape(-1, self.dim),
            frames.reshape(-1, self.dim, self.dim),
        )

    def _require_finite(self, f: np.ndarray, cells: np.ndarray, x: np.ndarray) -> None:
        if not np.isfinite(f).all():
            cell, place = np.argwhere(~np.isfinite(f))[0]
            point = describe(self.mesh, x[:, cell, place])
            raise InputError(
                f"`{self._key(cells[cell])}` is not finite at {point}: "
                f"it is {f[cell, place]}. Guard it with where(test, value, 0)."
            )

    def _bounded(self, parts: _Parts) -> bool:
        """Tell whether f is surely bounded on these parts, and so only a thin layer or a peak."""
        x = positions(
            self.mesh, parts.cells, parts.origins[:, None] + corners(self.mesh, 0) @ parts.frames
        )
        finite = all(
            np.isfinite(
                bounds(piece.tree, x[:, own].min(axis=2), x[:, own].max(axis=2), 0.0).size
            ).all()
            for piece, own in pieces_at(self.field, parts.cells)
        )
        return self.comm.allreduce(finite, op=MPI.LAND)

    def _singular(self, parts: _Parts, squares: np.ndarray) -> InputError:
        worst = (0.0, "")
        if len(squares):
            part = parts[squares.argmax(keepdims=True)]
            x = positions(self.mesh, part.cells, part.origins[:, None])[:, 0, 0]
            x[np.abs(x) < 1e-9 * np.abs(self.mesh.geometry.x).max()] = 0.0
            where = f"`{self._key(part.cells[0])}` is not finite near {describe(self.mesh, x)}"
            worst = (squares.max(), where)
        return InputError(
            f"{max(self.comm.allgather(worst))[1]}, and grows so fast there that its square has no "
            "integral. Cap it, as in min(value, 1e3)."
        )

    def _key(self, cell: int) -> str:
        return next(pieces_at(self.field, np.array([cell])))[0].key
