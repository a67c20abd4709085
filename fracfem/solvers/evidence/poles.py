"""Telling whether an iterate lies beyond a pole of the equations, as u < −K does for u/(K + u).

Beyond a pole there may be a root that looks perfect, and no number at that root gives it away. So
the denominators are found in the form, and their signs compared with those of the last step.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np
import ufl
from dolfinx import fem
from ufl import classes as kinds
from ufl.algorithms import expand_derivatives
from ufl.core.expr import Expr

from fracfem.assembly.matrices import LocalVector
from fracfem.assembly.nodal import NodalValues, components
from fracfem.forms.elements import is_nodal
from fracfem.forms.nonlinearity import divisors_of
from fracfem.forms.ranges import Range, keeps_its_sign
from fracfem.forms.rewriting import Rewritten
from fracfem.forms.traversal import fold, inputs, integrands, nodes, rebuilt, substitute
from fracfem.solvers.linear.algebra import Algebra

# The search for a crossing halves its interval so often, which is all that floating point allows.
HALVINGS = 50
# Over the last few halvings, a term that has a pole there grows by more than this factor.
POLE_GROWTH = 30.0


class Denominator:
    """A denominator that holds the unknown, with the terms that are divided by it."""

    def __init__(self, expression: Expr, rewritten: Rewritten) -> None:
        self.expression, self._rewritten = expression, rewritten
        # Whether a true pole has been seen, or None while this step has not looked.
        self.is_pole: bool | None = None

    def crossed_terms(self) -> np.ndarray:
        """Return those terms, taken only where the sign is not that of the last step."""
        total = np.zeros_like(self._rewritten.u.x.array)
        for evaluate in self._evaluators:
            total += np.abs(evaluate())
        return total

    @cached_property
    def _evaluators(self) -> list[Callable[[], np.ndarray | float]]:
        rewritten, V = self._rewritten, self._rewritten.u.function_space
        terms = [(i, self._where_crossed(i.integrand())) for i in rewritten.all_integrals]
        integrals = [i.reconstruct(integrand=term) for i, term in terms if term is not None]
        found: list[Callable[[], np.ndarray | float]] = []
        if integrals:
            found.append(LocalVector(ufl.Form(integrals)).assemble)
        for g in map(self._where_crossed, _interpolated(rewritten)):
            if g is not None:
                found.append(NodalValues(g, next(components(V, "Interpolated"))))
        return found

    def _where_crossed(self, integrand: Expr) -> Expr | None:
        """Return the part of an integrand that rests on the quotient, where its sign has changed.

        That is its derivative by a factor on the quotient, which is 0 wherever that has no effect.
        """
        rewritten, now = self._rewritten, self.expression
        before = substitute(now, rewritten.u, rewritten.previous)
        crossed = ufl.Or(ufl.And(now < 0, before > 0), ufl.And(now > 0, before < 0))
        factor = ufl.variable(fem.Constant(rewritten.u.function_space.mesh, 0.0))

        def visit(node: Expr, operands: list[Expr]) -> Expr:
            marked = any(below == now for below in divisors_of(node))
            node = rebuilt(node, operands)
            return node * (1 + ufl.conditional(crossed, factor, 0)) if marked else node

        term = expand_derivatives(ufl.diff(fold(integrand, visit), factor))
        return None if isinstance(term, kinds.Zero) else term


class Poles:
    """Finds the rows in which an iterate has crossed a pole. Its methods are collective."""

    def __init__(self, rewritten: Rewritten, algebra: Algebra) -> None:
        self._algebra, self._rewritten = algebra, rewritten
        roots = [*integrands(rewritten.all_integrals), *_interpolated(rewritten)]
        unknown = {*(slot.function for slot in rewritten.slots), *rewritten.interpolants}
        self._denominators = [
            Denominator(found, rewritten)
            for found in dict.fromkeys(part for node in nodes(*roots) for part in divisors_of(node))
            if not found.ufl_free_indices
            if rewritten.u in set(inputs(found)) and unknown.isdisjoint(inputs(found))
        ]
        elements = [space.ufl_element() for space in algebra.subfields.spaces]
        # Only then does u lie between its least and its greatest coefficient.
        self._bounded = all(is_nodal(e) and e.embedded_superdegree <= 1 for e in elements)
        self._bounded &= rewritten.u.ufl_shape in ((), (len(elements),))

    def begin_step(self) -> None:
        """Have each denominator that has not proved to be a pole looked at afresh."""
        for denominator in self._denominators:
            denominator.is_pole = denominator.is_pole or None

    def crossed(self, safe: np.ndarray, increment: np.ndarray) -> np.ndarray:
        """Return the rows in which `increment` lies beyond a pole. `safe` lies beyond none."""
        numbering, state = self._algebra.numbering, self._algebra.system.state
        rows = np.zeros(numbering.length, dtype=bool)
        if not self._denominators:
            return rows
        with self._algebra.timers.assembly:
            state.update(increment)
            for denominator in self._doubtful():
                terms = numbering.gather(denominator.crossed_terms()) != 0
                if denominator.is_pole is None and numbering.anywhere(terms):
                    denominator.is_pole = self._grows(denominator, safe, increment)
                    state.update(increment)
                rows |= terms & bool(denominator.is_pole)
        return rows

    def _doubtful(self) -> list[Denominator]:
        """Return the denominators that may have changed their sign since the last step."""
        u, subfields = self._rewritten.u, self._algebra.subfields
        now, before = u.x.array, self._rewritten.previous.x.array
        highs, lows = subfields.highest(np.maximum(now, before), -np.minimum(now, before))

        def range_of(node: Expr) -> Range | None:
            label = 0 if node is u and not u.ufl_shape else None
            if isinstance(node, kinds.Indexed) and node.ufl_operands[0] is u:
                label = None if node.ufl_free_indices else int(node.ufl_operands[1][0])
            return (-lows[label], highs[label]) if label is not None and self._bounded else None

        possible = [d for d in self._denominators if d.is_pole is not False]
        return [d for d in possible if not keeps_its_sign(d.expression, range_of)]

    def _grows(self, denominator: Denominator, safe: np.ndarray, beyond: np.ndarray) -> bool:
        """Tell whether the terms grow without bound where the denominator changes its sign.

        They do not at a singularity that can be removed, as in u/(exp(u) − 1).
        """
        algebra = self._algebra
        low, high = 0.0, 1.0
        sizes: list[float] = []
        for _ in range(HALVINGS):
            middle = (low + high) / 2
            algebra.system.state.update(safe + middle * (beyond - safe))
            terms = algebra.numbering.gather(denominator.crossed_terms())
            if not algebra.numbering.anywhere(terms != 0):
                low = middle
                continue
            high = middle
            size = algebra.subfields.largest(np.where(np.isfinite(terms), terms, 0.0)).max()
            if sizes and size > max(POLE_GROWTH * sizes[-8:][0], sizes[0]):
                return True
            sizes.append(size)
        return False


def _interpolated(rewritten: Rewritten) -> list[Expr]:
    """Return what the user has written inside `Interpolated`."""
    used = set(inputs(*integrands(rewritten.integrals)))
    return [g for function, g in rewritten.interpolants.items() if function in used]
