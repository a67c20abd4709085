"""The data that a model is made of."""

from dataclasses import dataclass

from dolfinx.mesh import MeshTags
from ufl.core.expr import Expr


@dataclass(frozen=True, eq=False)
class Term:
    """A coefficient, with the degree of a polynomial that is as hard to integrate.

    UFL's own estimate grows with every function call, and cannot see a narrow peak.
    """

    value: Expr
    degree: int = 0


@dataclass(frozen=True, eq=False)
class Flux:
    """q + coefficient·u = value on the facets that bear `number`. A missing term is zero."""

    tags: MeshTags
    number: int
    value: Term | None
    coefficient: Term | None
