"""An integrand as a sum of terms, each a factor that is constant in space times the rest.

The terms add up to the integrand to rounding, and are finite wherever it is. To that end:

- Two sums are never multiplied out, since the terms of (a − b)(c − d) may cancel.
- A factor leaves a conditional only if it is finite whatever the test says.
- An interpolant that may not be finite is read only where the user's form reads it.
- Exponentials in time are not multiplied together past one in space that keeps them in range.
"""

from dataclasses import dataclass, replace

import ufl
from dolfinx import fem
from ufl import classes as kinds
from ufl.core.expr import Expr

from fracfem.forms.coefficients import FixedConstant, TimedConstant, TimedFunction
from fracfem.forms.halves import LINEAR, shared_factors
from fracfem.forms.pointwise import is_pointwise
from fracfem.forms.powers import SMALL_POWERS
from fracfem.forms.rewriting import Rewritten
from fracfem.forms.splitting.finiteness import is_always_finite, is_exponential
from fracfem.forms.traversal import fold, inputs, rebuilt, zero_like

# Each stored term is a form to compile and a product at every step.
MOST_TERMS = 24
ONE = ufl.as_ufl(1)


@dataclass(frozen=True)
class Kind:
    """What terms must share to be added: their factor, their fields, and whether they are stored.

    Stored terms are steady, and of degree 0 or 1. A term that is not linear in one field lists two.
    """

    factor: Expr = ONE
    fields: tuple[fem.Function, ...] = ()
    stored: bool = True


type Terms = dict[Kind, Expr]
type Term = tuple[Kind, Expr]


class Factoring:
    """Takes the integrands of one rewritten form apart into terms."""

    def __init__(self, rewritten: Rewritten, t: fem.Constant | None) -> None:
        self._rewritten, self._t = rewritten, t
        self._moving = {t, rewritten.previous, rewritten.older, rewritten.overshoot}
        self._solved = {rewritten.u, *(slot.function for slot in rewritten.slots)}
        # These have been multiplied into a sum already, when the data were taken from the rest.
        self._shared = {
            factor
            for integral in rewritten.integrals
            for factor in shared_factors(integral.integrand(), rewritten.unknowns)
        }

    def terms(self, integrand: Expr, *, everywhere: bool = True) -> Terms:
        """Return an integrand's terms. Unless it acts `everywhere`, it may not read all nodes."""
        terms = fold(integrand, self._visit)[0]
        return terms if everywhere else _collected([self._local(term) for term in terms.items()])

    def is_finite(self, expression: Expr) -> bool:
        """Tell whether an expression is sure to be finite at every node and time."""

        def trusted(function: Expr) -> bool:
            if function in self._rewritten.interpolants:
                return self.is_finite(self._rewritten.interpolants[function])
            return function in self._solved or function in self._moving

        return is_always_finite(expression, self._t, trusted)

    def _visit(self, node: Expr, results: list[tuple[Terms, bool]]) -> tuple[Terms, bool]:
        """Return the node's terms, and whether it is a number that is constant in space."""
        operands = [terms for terms, _ in results]
        uniform = is_pointwise(node, [flag for _, flag in results], lambda _: False)
        if uniform and isinstance(node, kinds.Indexed):
            uniform = isinstance(node.ufl_operands[0], ufl.Constant)
        if uniform and not isinstance(node, kinds.Condition):
            if any(not isinstance(part, FixedConstant) for part in inputs(node)):
                return {Kind(node): ONE}, True
            return {Kind(): node}, True
        if operands and all(list(terms) == [Kind()] for terms in operands):
            return {Kind(): node}, uniform
        terms = _collected(self._distributed(node, operands))
        if not 0 < len(terms) <= MOST_TERMS or (len(terms) > 1 and node in self._shared):
            terms = self._whole(node)
        return terms, uniform

    def _whole(self, node: Expr) -> Terms:
        """Return the node as one term, with no factor."""
        interpolants, parts = self._rewritten.interpolants, inputs(node)
        if fields := [part for part in parts if part in self._solved or part in interpolants]:
            if node is fields[0]:
                return {Kind(fields=(node,)): node}
            return {Kind(fields=(fields[0], fields[0]), stored=False): node}
        return {Kind(stored=self._is_steady(node)): node}

    def _is_steady(self, expression: Expr) -> bool:
        return not any(
            part in self._moving or isinstance(part, TimedConstant | TimedFunction)
            for part in inputs(expression)
        )

    def _distributed(self, node: Expr, operands: list[Terms]) -> list[Term]:
        """Return the node's terms from those of its operands, or none if it must stay whole."""
        children = node.ufl_operands
        if isinstance(node, kinds.Sum):
            return [*operands[0].items(), *operands[1].items()]
        if isinstance(node, LINEAR):
            return [(k, rebuilt(node, [rest, *children[1:]])) for k, rest in operands[0].items()]
        if isinstance(node, kinds.Product):
            return self._product(node, operands)
        if isinstance(node, kinds.Division):
            below = operands[1] if len(operands[1]) == 1 else self._whole(children[1])
            return [] if _has_fields(below) else _pairs(kinds.Division, operands[0], below)
        if isinstance(node, kinds.Power):
            return _power(operands[0], children[1])
        if isinstance(node, kinds.ListTensor):
            return _entry_by_entry(node, operands)
        if isinstance(node, kinds.Conditional):
            return self._conditional(node, operands[1:])
        return []

    def _product(self, node: Expr, operands: list[Terms]) -> list[Term]:
        """Multiply out a product, unless both sides hold fields. Of two sums, one stays whole."""
        if all(_has_fields(terms) for terms in operands):
            return []
        if all(len(terms) > 1 for terms in operands):
            children = node.ufl_operands
            # One sum stays whole: a steady one at no cost, or else one that is free of fields.
            place = min(
                (0, 1), key=lambda i: (_has_fields(operands[i]), not self._is_steady(children[i]))
            )
            operands = [operands[1 - place], self._whole(children[place])]
        return _pairs(kinds.Product, *operands)

    def _conditional(self, node: Expr, branches: list[Terms]) -> list[Term]:
        """Return a conditional for each kind of term in the branches, if the test has no field."""
        (test,) = self._whole(node.ufl_operands[0])
        if test.fields:
            return []

        def guarded(term: Term) -> Term:
            kind, rest = self._local(term)
            if test.stored and self.is_finite(kind.factor):
                return kind, rest
            stored = kind.stored and test.stored and self._is_steady(kind.factor)
            return Kind(ONE, kind.fields, stored), _joined(kind, rest)

        return _entry_by_entry(node, [_collected(list(map(guarded, b.items()))) for b in branches])

    def _local(self, term: Term) -> Term:
        """Return a term that acts on a part of the mesh, stored only if its fields are finite.

        Its matrix would read the other nodes too.
        """
        kind, rest = term
        return replace(kind, stored=kind.stored and all(map(self.is_finite, kind.fields))), rest


def _joined(kind: Kind, rest: Expr) -> Expr:
    """Return the term with its factor put back. It may be a tensor."""
    return rest if kind.factor == ONE else kind.factor * rest


def _has_fields(terms: Terms) -> bool:
    return any(kind.fields for kind in terms)


def _pairs(operation: type, left: Terms, right: Terms) -> list[Term]:
    """Return the product or quotient of two sums, one of which is a single term."""
    terms = []
    for first, a in left.items():
        for second, b in right.items():
            both = is_exponential(first.factor) and is_exponential(second.factor)
            if both and (is_exponential(a) or is_exponential(b)):
                return []
            factor = operation(first.factor, second.factor)
            fields = first.fields + second.fields
            terms.append((Kind(factor, fields, first.stored and second.stored), operation(a, b)))
    return terms


def _power(base: Terms, power: Expr) -> list[Term]:
    """Return a small whole power of one term, as the power of its factor times that of the rest."""
    if len(base) > 1 or not isinstance(power, kinds.RealValue) or float(power) not in SMALL_POWERS:
        return []
    ((kind, rest),) = base.items()
    if kind.fields or (is_exponential(kind.factor) and is_exponential(rest)):
        return []
    factor = ONE if kind.factor == ONE else kind.factor**power
    return [(replace(kind, factor=factor), rest**power)]


def _entry_by_entry(node: Expr, entries: list[Terms]) -> list[Term]:
    """Return, for each kind, the node with only the terms of that kind in its last operands."""
    start = len(node.ufl_operands) - len(entries)
    head = node.ufl_operands[:start]
    zeros = list(map(zero_like, node.ufl_operands[start:]))
    terms = []
    for kind in dict.fromkeys(kind for entry in entries for kind in entry):
        tail = [entry.get(kind, zero) for entry, zero in zip(entries, zeros, strict=True)]
        terms.append((kind, rebuilt(node, [*head, *tail])))
    return terms


def _collected(pairs: list[Term]) -> Terms:
    """Add up the terms of each kind."""
    terms: Terms = {}
    for kind, rest in pairs:
        if isinstance(rest, kinds.Zero):
            continue
        if not kind.stored:  # it is assembled anyway, and its factor with it
            kind, rest = replace(kind, factor=ONE), _joined(kind, rest)
        terms[kind] = kinds.Sum(terms[kind], rest) if kind in terms else rest
    return terms
