"""Terms of an equation that no UFL form can hold, such as one that is not local in space."""

from abc import ABC, abstractmethod

from fracfem.assembly.equations.fields import State
from fracfem.assembly.equations.parts import Load, Product
from fracfem.assembly.equations.system import System
from fracfem.solvers.linear.options import PetscOptions
from fracfem.solvers.linear.protocol import Solver


class Term(ABC):
    """A term that a problem lists beside its form. Its part brings its residual and Jacobian."""

    @abstractmethod
    def part(self, state: State, *, plain: bool) -> Load | Product:
        """Return it as a vector, or as a matrix that acts on the state, with a factor in time.

        For the `plain` solver, a matrix must have all its entries stored.
        """

    def solver(self, system: System, options: PetscOptions | None) -> Solver | None:
        """Return a linear solver of its own, if PETSc's cannot take its matrix."""
        return None
