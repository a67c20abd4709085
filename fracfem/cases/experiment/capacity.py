"""The capacity c in Dᵅ(c u): porosity, retardation, storage or sorption."""

import math
from functools import cached_property

import numpy as np
from ufl.core.expr import Expr

from fracfem.cases.building.merging import alike, merged, total
from fracfem.cases.building.points import describe, positions, spread, thinned
from fracfem.cases.building.regions import Field, Piece, region_of
from fracfem.cases.building.setting import Setting
from fracfem.cases.building.translation import confine
from fracfem.errors import InputError, warn
from fracfem.expressions.structure import weighted_reactions, whole
from fracfem.expressions.tree import ONE, SPACE, ZERO, Node, apply, number, variable
from fracfem.models.integrand import Term
from fracfem.parallel import together
from fracfem.stepping.iterator import Step

U = variable("u")
SAMPLED_CELLS, SAMPLED_VALUES = 200, 65
# As shares: the growth of u's range after which the amount is checked anew, the least range that is
# more than rounding, and the undershoot below 0 that a mesh may cause.
REGROWTH, LEAST_RANGE, UNDERSHOOT = 0.02, 1e-6, 0.05
NEAR_ZERO = 1e-100  # a range for a u that is 0, tiny in any unit


def stored(capacity: Node) -> Node:
    """Return c·u, with u cancelled where c alone is infinite at u = 0, as Freundlich's is."""
    if capacity.operands and "u" in capacity.names:
        first, last = capacity.operands[0], capacity.operands[-1]
        match capacity.operation:
            case "+" | "negate":
                return apply(capacity.operation, *map(stored, capacity.operands))
            case "*" if "u" in last.names:
                return apply("*", first, stored(last))
            case "/" if last == U:
                return first
            case "/" if "u" not in first.names and (power := _power_of_u(last)) is not None:
                return apply("*", first, _odd_power(1 - power))
            case "*" | "/":
                return apply(capacity.operation, stored(first), last)
            case _ if (power := _power_of_u(capacity)) is not None:
                return _odd_power(1 + power)
    return U if capacity == ONE else apply("*", capacity, U)


def _power_of_u(node: Node) -> float | None:
    """Return p if the node is u^p, and p is no whole number."""
    if not node.operands or node.operands[0] not in (U, apply("abs", U)):
        return None
    if node.operation == "^" and not node.operands[1].names and whole(node.operands[1]) is None:
        return node.operands[1].value
    return 0.5 if node.operation == "sqrt" else None


def _odd_power(power: float) -> Node:
    """Return u^power, continued as an odd function, since a mesh may take u a little below 0."""
    above, below = (apply("^", apply("max", w, ZERO), number(power)) for w in (U, _minus(U)))
    return apply("+", above, _minus(below))


def _minus(node: Node) -> Node:
    return apply("negate", node)


class Storage:
    """Checks the capacity of a case, and forms Dᵅ(c u). Only `check` does not communicate."""

    def __init__(self, setting: Setting) -> None:
        self._setting, self._field = setting, setting.capacity
        self.nonlinear = any("u" in piece.names for piece in self._field)
        self._low, self._high, self._warned = math.inf, -math.inf, False
        self.least = 1.0  # the least slope of the amount, as far as it is known before the run
        if self._field:
            self._refuse_pairings()
            self.least = min(self._least_linear(), self._least_nonlinear())

    def derivative(self) -> Term:
        """Return Dᵅ(c u)."""
        setting = self._setting
        plain = setting.method.term(setting.memory.derivative(setting.u))
        if not self._field:
            return plain
        if not self.nonlinear:
            return self.factor(self._field) * plain
        return Term(setting.memory.derivative(self.amount.value), self.amount.degree)

    @cached_property
    def amount(self) -> Term:
        """The amount stored, c·u."""
        setting, field = self._setting, self._field
        if not self.nonlinear:
            u = setting.method.term(setting.u)
            return self.factor(field) * u if field else u
        if len(field) > 1 or not field[0].names & SPACE:
            return self._translated([piece.with_tree(stored(piece.tree)) for piece in field])
        terms = [
            self.factor([field[0].with_tree(h)]) * self._translated([field[0].with_tree(stored(g))])
            for h, g in weighted_reactions(field[0].tree)
        ]
        return Term(total([term.value for term in terms]), max(term.degree for term in terms))

    def factor(self, field: Field) -> Term:
        """Translate a field that is free of u, by a stand-in if the mesh would miss some of it."""
        method, resolver = self._setting.method, self._setting.resolver
        term = self._translated(field)
        # At a higher degree, a stand-in's ripples could make a mass negative.
        if method.degree == 1 and resolver.is_missed(field, term.degree):
            return resolver.stand_in(field)
        return term

    def check(self, low: float, high: float, step: Step) -> None:
        """Warn once if u has reached values at which the amount does not grow."""
        margin = REGROWTH * max(self._high - self._low, 0)
        grown = low < self._low - margin or high > self._high + margin
        if grown and not self._warned and math.isfinite(low + high):
            low = 0.0 if -UNDERSHOOT * high < low < 0 else low
            if fault := self._slopes(low, high)[1]:
                self._warned = True
                warn(f"By t = {step.t:.3g} the result cannot be trusted. {fault}")

    def _translated(self, field: Field) -> Term:
        coefficients = self._setting.coefficients
        translate = coefficients.nodal if self._setting.method.nodal else coefficients.integrated
        parts = [confine(merged(g, translate), g[0].tree, region_of(g)) for g in alike(field)]
        value: Expr = total(parts)
        return Term(value, max(coefficients.degree(piece.tree, piece.region) for piece in field))

    def _refuse_pairings(self) -> None:
        if self.nonlinear and self._setting.memory.highest > 1:
            raise InputError(
                "`equation.capacity` may depend on u only if `alpha` is at most 1. For a wave, "
                "give a capacity that depends on the place alone."
            )
        if self.nonlinear and isinstance(self._setting.case.time.corrections, tuple):
            raise InputError(
                "`equation.capacity` may not depend on u with a list of `time.corrections`. Use "
                "corrections = 'auto', or the scheme 'l2'."
            )

    def _least_linear(self) -> float:
        checker, mesh = self._setting.checker, self._setting.method.mesh
        field, least = [piece for piece in self._field if "u" not in piece.names], math.inf
        checker.finite(field, nodal=self._setting.method.nodal)
        samples = checker.samples(field, checker.inside)
        with together(mesh.comm):
            for sample in samples:
                values = sample.of()
                if values.min() <= 0:
                    place = sample.place(np.array(np.unravel_index(values.argmin(), values.shape)))
                    raise InputError(
                        f"`{sample.piece.key}` must be positive, but is {values.min():.6g}{place}."
                    )
                least = min(least, float(values.min()))
        return min(mesh.comm.allgather(least))

    def _least_nonlinear(self) -> float:
        if not self.nonlinear:
            return math.inf
        setting, found = self._setting, list(self._setting.boundaries.held)
        for sample in setting.checker.samples(setting.initial, setting.checker.inside):
            values = sample.of()[np.isfinite(sample.of())]
            found += [values.min(initial=math.inf), values.max(initial=-math.inf)]
        ends = np.array(setting.method.mesh.comm.allreduce(found))
        least, fault = self._slopes(ends[np.isfinite(ends)].min(), ends[np.isfinite(ends)].max())
        if fault:
            raise InputError(fault)
        return least

    @cached_property
    def _amounts(self) -> list[tuple[Piece, np.ndarray]]:
        """Each amount that is not linear in u, with points at which to try it. Collective."""
        amounts = []
        for piece in (piece for piece in self._field if "u" in piece.names):
            mesh, x = piece.region.mesh, np.zeros((3, 1))
            if piece.names & SPACE:
                cells = thinned(mesh, piece.region.cells, SAMPLED_CELLS)
                own = positions(mesh, cells, spread(mesh)).reshape(3, -1)
                x = np.hstack(mesh.comm.allgather(own))
            amounts.append((piece.with_tree(stored(piece.tree)), x))
        return amounts

    def _slopes(self, low: float, high: float) -> tuple[float, str]:
        """Widen the range of u. Return the amount's least slope in it, and any fault."""
        low, high = self._low, self._high = min(low, self._low), max(high, self._high)
        width = max(high - low, LEAST_RANGE * max(abs(low), abs(high))) or NEAR_ZERO
        u, least = low + width * np.linspace(0, 1, SAMPLED_VALUES), math.inf
        for piece, x in self._amounts:
            with np.errstate(all="ignore"):
                slopes = np.diff(piece.tree.at(x[:, :, None], 0.0, u)) / np.diff(u)
            # An amount such as u⁴ underflows to 0 in the range that stands for u = 0.
            grows = slopes >= 0 if width == NEAR_ZERO else slopes > 0
            for point, value in np.argwhere(~(grows & np.isfinite(slopes)))[:1]:
                place = describe(piece.region.mesh, x[:, point])
                return 0.0, (
                    f"`{piece.key}` times u is the amount stored, which must be finite and grow "
                    f"with u, but does not near u = {u[value]:.6g}"
                    f"{f', at {place}' if piece.names & SPACE else ''}. Check the isotherm."
                )
            least = min(least, float(slopes.min()))
        return least, ""
