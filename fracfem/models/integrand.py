"""The coefficients of a weak form, which know how finely they must be integrated."""

from collections.abc import Callable
from dataclasses import dataclass

import ufl
from ufl.core.expr import Expr

# A term on the right-hand side of an equation, as a form in the test function v. Its first
# argument is the quantity that diffuses: u, or w in the Fokker-Planck equation.
type Load = Callable[[Expr, Expr], ufl.Form]


@dataclass(frozen=True, eq=False)
class Term:
    """An expression, with the degree of a polynomial that is as hard to integrate.

    UFL's own estimate grows with every function call, and cannot see a narrow peak.
    """

    value: Expr
    degree: int = 0

    def __mul__(self, other: "Term") -> "Term":
        return Term(self.value * other.value, self.degree + other.degree)

    def dot(self, other: "Term") -> "Term":
        return Term(ufl.dot(self.value, other.value), self.degree + other.degree)
