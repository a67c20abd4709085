"""Finite element functions that stand in for narrow data, and have the same integrals."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import basix
import basix.ufl
import numpy as np
from dolfinx import fem

from fracfem.cases.building.points import chunks, summed
from fracfem.cases.narrow.patch import Patch, Rule
from fracfem.cases.narrow.subdivision import Subdivision, tested_by
from fracfem.cases.narrow.survey import (
    ALLOWED,
    NEGLIGIBLE,
    by_rule,
    is_rough,
    linear_element,
    mismatch,
)
from fracfem.errors import warn
from fracfem.expressions.intervals import Bounds
from fracfem.geometry import reference
from fracfem.models.integrand import Term
from fracfem.models.methods import Galerkin

ROUNDING = 1e-11  # of the largest weight or eigenvalue of a cell, what counts as none


def vertex_rule(patch: Patch) -> Rule:
    corners = reference.vertices(patch.shape)
    return corners, np.full(len(corners), patch.volume / len(corners))


class StandIn(ABC):
    """Sets a function of the space `V` to a patch's data, and warns once if they are too thin."""

    V: fem.FunctionSpace

    def __init__(self, patch: Patch) -> None:
        self.patch, self._warned = patch, False

    @abstractmethod
    def fill(self, function: fem.Function, t: float, *, thorough: bool = False) -> None:
        """Give the function the data at time t. Collective."""

    def subdivided(self, t: float, thorough: bool) -> Subdivision:
        found = Subdivision(self.patch, t, thorough=thorough)
        if found.doubt > ALLOWED * found.size and not self._warned:
            self._warned = True
            warn_unresolved(found.key)
        return found


class NodalStandIn(StandIn):
    """Takes the data at the vertices, but takes ∫ f φ / ∫ φ from the cells where that is wrong.

    The values stay within those of the data, and the vertex rule gives them the true total.
    """

    def __init__(self, patch: Patch, V: fem.FunctionSpace) -> None:
        super().__init__(patch)
        self.V, self._masses = V, fem.Function(V)

    def fill(self, function: fem.Function, t: float, *, thorough: bool = False) -> None:
        patch, comm = self.patch, self.patch.mesh.comm
        loads, masses = by_rule(patch, vertex_rule(patch), linear_element(patch), t)
        off_face = masses <= ROUNDING * masses.max(axis=1, keepdims=True)
        loads[off_face] = masses[off_face] = 0
        if is_rough(patch, t, at_all=True):
            found = self.subdivided(t, thorough)
            true, sampled = found.moments(linear_element(patch))
            true += _means(true, sampled) * (masses - sampled)
            true = _within(true, masses, found.bounds)
            plain, totals = loads.sum(axis=1), true.sum(axis=1)
            wrong = np.abs(plain - totals) > NEGLIGIBLE * np.maximum(np.abs(plain), np.abs(totals))
            wrong &= found.bounds.rough > 0
            # The errors of the other cells may have cancelled those of these, as under a peak.
            if mismatch(comm, np.where(wrong, totals, plain), totals) > ALLOWED * found.size:
                wrong[:] = True
            loads[wrong] = true[wrong]
        nodes = self.V.dofmap.list[patch.cells].ravel()
        for target, shares in ((function, loads), (self._masses, masses)):
            target.x.array[:] = np.bincount(nodes, shares.ravel(), len(target.x.array))
            summed(target)
        function.x.array[:] /= np.where(self._masses.x.array > 0, self._masses.x.array, 1)


class CellStandIn(StandIn):
    """Projects the data on polynomials of one degree more than u's, cell by cell.

    The load is then exact, and for linear elements so is the data's product with u. Data on faces
    are projected on the traces of those polynomials.
    """

    def __init__(self, patch: Patch, method: Galerkin) -> None:
        super().__init__(patch)
        self.degree, variant = method.degree + 1, basix.LagrangeVariant.gll_warped
        element = basix.ufl.element(
            "DG", patch.mesh.basix_cell(), self.degree, lagrange_variant=variant
        )
        self.V, self._element = fem.functionspace(patch.mesh, element), element.basix_element
        squares = method.weighted(Term(1.0, 2 * self.degree))
        self._rule = patch.gauss(method.rule_degree(squares.degree, on_faces=True))
        self._even = method.affine and not (patch.on_faces or method.symmetry)

    def fill(self, function: fem.Function, t: float, *, thorough: bool = False) -> None:
        loads, sampled = self.subdivided(t, thorough).moments(self._element)
        live = np.flatnonzero(loads.any(axis=1))
        cells = np.unique(self.patch.cells[live])
        live = np.flatnonzero(np.isin(self.patch.cells, cells))  # with the other faces of a cell
        live = live[np.argsort(self.patch.cells[live], kind="stable")]
        starts = np.append(np.searchsorted(self.patch.cells[live], cells), len(live))
        function.x.array[:] = 0
        for chunk in chunks(
            len(cells), self._element.dim * (1 if self._even else len(self._rule[1]))
        ):
            ends = starts[chunk.start : chunk.stop + 1]
            members = live[ends[0] : ends[-1]]
            values = self._projected(members, ends[:-1] - ends[0], loads[members], sampled[members])
            function.x.array[self.V.dofmap.list[cells[chunk]]] = values

    def _projected(
        self, members: np.ndarray, starts: np.ndarray, loads: np.ndarray, sampled: np.ndarray
    ) -> np.ndarray:
        """Solve with the mass matrix of each cell, whose members begin at these places."""
        parts, (places, weights) = self.patch.whole[members], self._rule
        inner, stretch = parts.in_cells(places), self.patch.stretch(parts, places)
        basis = self._element.tabulate(0, inner.reshape(-1, inner.shape[-1]))[0, ..., 0]
        basis = basis.reshape(*inner.shape[:-1], -1)
        masses = tested_by(self._element, inner, (weights * stretch)[:, None])[:, 0]
        loads = loads + _means(loads, sampled) * (masses - sampled)
        if self._even:
            return np.linalg.solve(basis.T * weights @ basis, (loads / stretch).T).T
        matrices = (basis.swapaxes(-1, -2) * (weights * stretch)[:, None]) @ basis
        inverses = np.linalg.pinv(np.add.reduceat(matrices, starts), ROUNDING, hermitian=True)
        return np.einsum("cij,cj->ci", inverses, np.add.reduceat(loads, starts))


class Layered:
    """The sum of stand-ins in one space: of some features, and perhaps of their background."""

    def __init__(self, layers: Sequence[StandIn]) -> None:
        self.layers, self.V = layers, layers[0].V

    def fill(self, function: fem.Function, t: float, *, thorough: bool = False) -> None:
        total = np.zeros_like(function.x.array)
        for layer in self.layers:
            layer.fill(function, t, thorough=thorough)
            total += function.x.array
        function.x.array[:] = total


def warn_unresolved(key: str) -> None:
    warn(
        f"The mesh does not resolve `{key}`, which is too thin to integrate, so the amount that it "
        "puts in may be wrong by more than 1%. Make the cells smaller there, or spread the same "
        "amount more widely."
    )


def _within(loads: np.ndarray, masses: np.ndarray, bounds: Bounds) -> np.ndarray:
    """Move load between the vertices of each member, until their values are within its bounds."""
    with np.errstate(invalid="ignore"):  # bounds may be infinite
        least, most = (np.where(masses > 0, end[:, None] * masses, 0) for end in bounds[:2])
        held = np.fmin(np.fmax(loads, least), most)
        gaps = (loads - held).sum(axis=1, keepdims=True)
        room = np.where(gaps > 0, most - held, held - least)
        moved = held + np.nan_to_num(
            gaps * room / room.sum(axis=1, keepdims=True), posinf=0, neginf=0
        )
    return np.fmin(np.fmax(moved, least), most)


def _means(loads: np.ndarray, masses: np.ndarray) -> np.ndarray:
    """Return each member's mean of the data, by which the points' error on a constant is undone."""
    volumes = masses.sum(axis=1, keepdims=True)
    return loads.sum(axis=1, keepdims=True) / np.where(volumes > 0, volumes, 1)
