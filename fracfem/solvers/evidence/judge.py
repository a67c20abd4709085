"""The verdict on a step: whether its residual is small enough, row by row.

A row may keep what its time derivative would give if its subfield moved by the tolerance, and what
rounding leaves of its terms. Both are taken only from matrices that are known to be current: a
stiff Jacobian of an earlier state would excuse anything.
"""

import math
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from fracfem.assembly.equations.parts import Product
from fracfem.assembly.pattern import row_of_entries, with_entries
from fracfem.solvers.evidence.sizes import Sizes
from fracfem.solvers.linear.algebra import Algebra

# What rounding may leave of a sum, as a share of its terms.
ROUNDING = 8 * np.finfo(float).eps
# Keeps a ratio finite where nothing is allowed, and excuses underflow.
TINY = 1e-250
# Rounding below this share of what the tolerance allows is slight.
SLIGHT = 0.1


class Verdict(NamedTuple):
    """Each row's residual in units of what it is `allowed`, and the `worst` in each subfield."""

    allowed: np.ndarray
    ratios: np.ndarray
    worst: np.ndarray
    # The worst of all.
    excess: float

    @property
    def holds(self) -> bool:
        return self.excess <= 1


class Judge:
    """Judges the residual of the increment at which the system was last evaluated. Collective."""

    def __init__(self, algebra: Algebra, *, has_corners: bool) -> None:
        self._has_corners = has_corners
        # The last residual, and what the tolerance alone allows, if it was given more than that.
        self._excuse: tuple[np.ndarray, np.ndarray] | None = None
        self._algebra, self._system, self._subfields = algebra, algebra.system, algebra.subfields
        self.sizes = Sizes(self._subfields)
        system = algebra.system
        self._revision = -1
        self._inertial = [part for part in system.products if part.field in system.derivatives]
        self._inertial_tangents = [
            part
            for part in system.tangents
            if part.field in system.derivatives and not part.holds(system.derivatives)
        ]
        # Whether rounding was slight in every row, when it was last reckoned.
        self._rounds_slightly = False
        self._responses: list[np.ndarray] = []
        self._row_sums: dict[tuple[Product, bool], np.ndarray] = {}

    def verdict(
        self, residual: np.ndarray, tolerance: float, *, fresh: bool = False, gaining: float = 0.0
    ) -> Verdict:
        """Compare each row of the residual with what it is allowed.

        `fresh` says that the Jacobian has been assembled at this very increment. An excess below
        `gaining` shows that the iteration is gaining. Then rounding that has been slight is allowed
        nothing, which is stricter, and spares reckoning it.
        """
        with self._algebra.timers.solves:
            self._refresh()
            self.sizes.measure(self._system.state.array)
            scales = self._subfields.by_dof(tolerance * self.sizes.scales)
            allowed = self._response(fresh, scales)
            if fresh and self._system.amounts:
                np.minimum(allowed, self._most_for_amounts(tolerance), out=allowed)
            self._excuse = None
            if not fresh:
                verdict = self._compare(residual, allowed)
                if verdict.holds or (self._rounds_slightly and verdict.excess < gaining):
                    return verdict
            self._excuse = residual, allowed
            firm, bending = (ROUNDING * terms for terms in self._terms(fresh))
            verdict = self._compare(residual, allowed + firm + bending)
            if gaining:
                notable = verdict.allowed > (1 + SLIGHT) * allowed
                self._rounds_slightly = not self._algebra.numbering.anywhere(notable)
        if (
            self._has_corners
            and verdict.holds
            and not self._compare(residual, allowed + firm).holds
        ):
            return self._compare(residual, allowed + firm + self._at_corners(residual, bending))
        return verdict

    def excused(self, *, inertial: bool = False) -> float:
        """Return the last verdict's excess with nothing allowed for rounding, or else 0.

        If `inertial`, only rows with a time derivative count.
        """
        if self._excuse is None:
            return 0.0
        residual, allowed = self._excuse
        return self._compare(residual * (allowed > 0) if inertial else residual, allowed).excess

    def _at_corners(self, residual: np.ndarray, rounding: np.ndarray) -> np.ndarray:
        """Return how much of the bending terms' rounding is real on the side that a row must go.

        A penalty that only just grips is stiff on one side alone. Its rounding must not hide a
        force that pulls it free.
        """
        algebra, state = self._algebra, self._system.state
        increment = algebra.increment
        shift = algebra.numbering.spread(2 * ROUNDING * state.magnitudes() / state.slope)
        changes = np.array([algebra.residual(increment + s) - residual for s in (shift, -shift)])
        algebra.residual(increment)
        gain = np.fmax(np.fmax.reduce(-np.sign(residual) * changes), 0.0)
        steepest = np.fmax.reduce(np.abs(changes))
        return np.where((steepest > rounding / 2) & (gain < steepest / 2), gain, rounding)

    def _compare(self, residual: np.ndarray, allowed: np.ndarray) -> Verdict:
        ratios = np.abs(residual)
        ratios /= allowed + TINY
        worst = self._subfields.highest(ratios)[0]
        if math.inf in self.sizes.magnitudes.tolist():
            worst[:] = np.inf
        return Verdict(allowed, ratios, worst, max(worst.tolist()))

    def _refresh(self) -> None:
        """Find the responses of the stored matrices again, if any has been reassembled."""
        if self._revision != self._system.revision:
            self._responses = [self._response_of(part.operator.csr) for part in self._inertial]
            self._row_sums = {}
            self._revision = self._system.revision

    def _response(self, fresh: bool, growth: np.ndarray | float) -> np.ndarray:
        """Return by how much each row's time derivatives change if its subfield grows so much."""
        pairs = list(zip(self._inertial, self._responses, strict=True))
        if fresh:
            pairs += [(p, self._response_of(p.operator.csr)) for p in self._inertial_tangents]
        # An error spreads to the nodes with the least lead, so that one counts.
        terms = [p.value * min(p.field.extremes) * growth * response for p, response in pairs]
        total = sum(terms[1:], terms[0]) if terms else np.zeros(self._algebra.numbering.length)
        return np.abs(total, out=total)

    def _most_for_amounts(self, tolerance: float) -> np.ndarray:
        """Return what each row may keep if its amount, too, is to be right to the tolerance.

        Where an isotherm is steep, as √u is at 0, a tiny error in u would hide any loss of mass.
        """
        total = np.zeros(self._algebra.numbering.length)
        for field in self._system.amounts:
            volumes, amounts = (
                self._algebra.numbering.gather(field.volumes.copy()),
                self._algebra.numbering.gather(field.present.copy()),
            )
            densities = self._subfields.largest(amounts / (volumes + TINY))[0]
            total += min(field.extremes) * self._subfields.by_dof(densities) * volumes
        return np.where(total > 0, tolerance * total, np.inf)

    def _response_of(self, matrix: csr_array) -> np.ndarray:
        """Return about the least response of a mass matrix, and about 0 for a stiffness matrix.

        Sums are pooled over each row's neighbours, since those of quadratic elements may be 0.
        """
        labels, gather = self._subfields.labels, self._algebra.numbering.gather
        diagonal, ones = matrix.diagonal(), np.ones(matrix.shape[1])
        having = partial(with_entries, matrix)

        if self._subfields.count == 1:
            near, sums, coupled = having(np.ones(matrix.nnz)), matrix @ ones, 0 * diagonal
        else:
            own = labels[row_of_entries(matrix)] == labels[matrix.indices]
            near, sums = having(own * 1.0), having(matrix.data * own) @ ones
            # The derivative of a difference of two fields would not see an error that both share.
            coupled = having(np.abs(matrix.data) * ~own) @ ones
        shares = np.abs(near @ sums) / (near @ np.abs(diagonal) + TINY)
        # The larger the rest of a row, the less a mass matrix resists an error that alternates.
        shares = np.minimum(shares, 1 / np.clip(shares, 1.0, 2.0))
        return gather(diagonal * shares) * (gather(coupled) == 0)

    def _terms(self, fresh: bool) -> tuple[np.ndarray, np.ndarray]:
        """Return each row's sum of the absolute values of its terms: straight ones, and bending."""
        system, subfields = self._system, self._subfields
        total = np.zeros(len(subfields.labels)) if system.data is None else np.abs(system.data)
        if len(system.assembled):
            total += np.abs(system.assembled)
        for amount in system.amounts:
            total += amount.row_magnitudes()
        parts = [*system.products, *(system.tangents if fresh else ())]
        fields = list(dict.fromkeys([system.state, *(part.field for part in parts)]))
        values = {field: field.magnitudes() for field in fields}
        sizes = dict(zip(fields, subfields.highest(*values.values()), strict=True))
        bending = np.zeros_like(total)
        for part in parts:
            if part in system.bending or not part.field.extremes:
                # A slope may be huge just where u is tiny, so only the local values count.
                bending += abs(part.value) * part.operator.absolute_product(values[part.field])
            elif min(part.field.extremes) < max(part.field.extremes):  # so may a varying order's
                total += abs(part.value) * part.operator.absolute_product(values[part.field])
            else:
                for size, sums in zip(sizes[part.field], self._row_sums_of(part), strict=True):
                    total += abs(part.value) * size * sums
        return self._algebra.numbering.gather(total), self._algebra.numbering.gather(bending)

    def _row_sums_of(self, part: Product) -> np.ndarray:
        """Return each row's sum of absolute values, for the columns of each subfield."""
        is_tangent = part in self._system.tangents
        key = (part, is_tangent or self._system.assembles_products)
        if key not in self._row_sums or is_tangent:
            sums = part.operator.absolute_sums(self._subfields.labels, self._subfields.count)
            if key[1] and self._subfields.count > 1:
                sums = self._pooled(sums, part.operator.csr)
            self._row_sums[key] = sums
        return self._row_sums[key]

    def _pooled(self, sums: np.ndarray, matrix: csr_array) -> np.ndarray:
        """Raise the sums for other subfields to the mean of each row's neighbours.

        Such entries may cancel to 0, as the pressure's do at a vertex, yet their form still rounds.
        """
        labels = self._subfields.labels
        own = labels[row_of_entries(matrix)] == labels[matrix.indices]
        near = with_entries(matrix, own * 1.0)
        means = (near @ sums.T).T / np.maximum(near.sum(axis=1), 1.0)
        return np.maximum(sums, means * (labels != np.arange(len(sums))[:, None]))
