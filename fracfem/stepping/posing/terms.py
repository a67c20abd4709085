"""Terms of an equation that no UFL form can hold, such as one that is not local in space."""

from abc import ABC, abstractmethod
from collections.abc import Iterable

from ufl.core.expr import Expr

from fracfem.assembly.equations.fields import State
from fracfem.assembly.equations.parts import Load, Product
from fracfem.assembly.equations.system import System
from fracfem.solvers.linear.options import PetscOptions
from fracfem.solvers.linear.protocol import Solver


class Term(ABC):
    """A term that a problem lists beside its form. Its parts bring its residual and Jacobian."""

    @abstractmethod
    def parts(self, state: State, *, plain: bool) -> Iterable[Load | Product]:
        """Return it as vectors, or as matrices that act on the state, with factors in time.

        For the `plain` solver, a matrix must have all its entries stored.
        """

    def expressions(self) -> list[Expr]:
        """Return the UFL expressions that its factors evaluate."""
        return []

    def solver(self, system: System, options: PetscOptions | None) -> Solver | None:
        """Return a linear solver of its own, if PETSc's cannot take its matrix."""
        return None
