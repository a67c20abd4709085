"""What Newton's method asks of a linear solver."""

from abc import ABC, abstractmethod

import numpy as np


class Solver(ABC):
    """Solves with a matrix that is given by its entries on a pattern. It is collective."""

    # Whether a solve is exact but for rounding.
    direct = False
    # Whether every matrix so far is known to have been symmetric.
    symmetric = False
    iterations = setups = 0

    @abstractmethod
    def update(self, entries: np.ndarray) -> None:
        """Take up a new matrix."""

    @abstractmethod
    def solve(self, rhs: np.ndarray, into: np.ndarray, reduction: float) -> None:
        """Solve for `rhs`, which is summed between ranks, and reduce its residual by a factor."""

    @property
    def update_cost(self) -> float:
        """Roughly what a new matrix costs, in solves."""
        return 20.0

    @property
    def solve_cost(self) -> float:
        """Roughly what a solve costs a rank, in entries of a sparse product, or 0 if not known."""
        return 0.0

    @property
    def row_factors(self) -> np.ndarray | float:
        """The factors that take the units out of the equation of each dof."""
        return 1.0

    @property
    def column_factors(self) -> np.ndarray | float:
        """The unit of each dof."""
        return 1.0

    @property
    def may_give_way(self) -> bool:
        """Whether there is a sturdier method than the present one."""
        return False

    def give_way(self) -> bool:
        """Change to the next sturdier method. Return False if there is none."""
        return False

    def expect_no_mass(self) -> None:  # noqa: B027
        """Note that in some subfield no mass matrix keeps the matrix well conditioned."""

    def reconsider(self) -> bool:
        """Change to another method if the solves so far show it to be cheaper, and tell if so."""
        return False

    def reset(self) -> None:  # noqa: B027 (a solver need not keep anything)
        """Drop a set-up that may be half made."""

    def close(self) -> None:  # noqa: B027
        """Free what PETSc holds."""
