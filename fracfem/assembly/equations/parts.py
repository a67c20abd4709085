"""The stored pieces of the equations, each a matrix or a vector with a factor in time."""

from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass

from ufl.core.expr import Expr

from fracfem.assembly.equations.fields import Field
from fracfem.assembly.matrices import GivenVector, Sparse


@dataclass(eq=False)
class Part[Operator: (Sparse, GivenVector)]:
    """A matrix or a vector that is assembled once, and a factor that is constant in space."""

    operator: Operator
    _: KW_ONLY
    factor: Callable[[], float] = lambda: 1.0
    # The coefficients in the operator that the user may change, so that it must be assembled again.
    watched: Sequence[Expr] = ()
    # Whether one of them has changed since the operator was assembled.
    stale: bool = False

    def refresh(self) -> None:
        """Assemble the operator again if it is stale. Collective."""
        if self.stale:
            self.operator.assemble()
            self.stale = False


@dataclass(eq=False)
class Load(Part[GivenVector]):
    """The term factor · vector."""


@dataclass(eq=False)
class Product(Part[Sparse]):
    """The term factor · matrix · field. `value` is the factor's at the present step."""

    field: Field
    value: float = 1.0
