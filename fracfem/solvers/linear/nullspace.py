"""Solving equations that cannot see some functions, such as a constant pressure.

One dof is held for each such function, which makes the matrix regular for any linear solver. The
equations of those dofs follow from the others, once what the data lack of balance has been taken
out as a uniform source. The solution is then made orthogonal to the null space in L2.
"""

from collections.abc import Callable, Sequence

import numpy as np
from dolfinx import fem
from scipy.sparse import csr_array

from fracfem.assembly.block_storage import mass_form
from fracfem.assembly.matrices import LocalMatrix
from fracfem.assembly.numbering import Numbering
from fracfem.assembly.pattern import Pattern
from fracfem.assembly.subfields import Subfields
from fracfem.errors import InputError, warn
from fracfem.solvers.failures import StepFailure

# A product with the matrix counts as zero if its terms cancel to this share.
CANCELLED = 1e-10
# Quadrature and interpolation leave data a little out of balance. This much draws a warning, and
# the second an error.
NOTABLE, GROSS = 1e-4, 2e-2


class NullSpace:
    """Makes equations solvable that cannot see these functions. Its methods are collective.

    `pins` marks the dofs that are held, one for each function.
    """

    def __init__(
        self, functions: Sequence[fem.Function], numbering: Numbering, subfields: Subfields
    ) -> None:
        self._numbering, self._subfields = numbering, subfields
        self._warned = False
        self._vectors = np.array([numbering.spread(f.x.array) for f in functions])
        for function, vector in zip(functions, self._vectors, strict=True):
            owned = np.arange(len(vector)) < numbering.owned
            lost, size = subfields.largest((function.x.array - vector) * owned, vector)
            if (lost > CANCELLED * size).any():
                raise InputError(
                    "A function in `nullspace` must be 0 where u is given, and periodic where u "
                    "is. If a boundary condition already fixes that field, leave it out."
                )
        self.pins = self._choose_pins()
        mass = LocalMatrix(mass_form(functions[0].function_space), final=True)
        mass.assemble()
        self._sources = np.array([numbering.gather(mass @ z) for z in self._vectors])
        # The combinations of the equations that vanish for any u.
        self._balances = self._vectors.copy()

    def pin(self, entries: np.ndarray, pattern: Pattern) -> np.ndarray:
        """Return the entries of a regular matrix, whose pinned rows keep only their diagonal."""
        matrix = pattern.matrix(entries)
        if not all(self._vanishes(matrix, z) for z in self._vectors):
            raise InputError(
                "A function in `nullspace` is not in the null space: the equations change when it "
                "is added to u. Give only what they cannot see, such as a constant pressure."
            )
        touched = self.pins[pattern.rows] | self.pins[pattern.columns]
        pinned = np.where(touched, 0.0, entries)
        labels = self._subfields.labels
        own = np.abs(entries) * (labels[pattern.rows] == labels[pattern.columns])
        # Any diagonal would do. This one has the units of its block.
        sizes = self._subfields.largest(pattern.matrix(own).sum(axis=1))[0]
        pinned[pattern.diagonal[self.pins]] = np.where(sizes > 0, sizes, 1.0)[labels[self.pins]]
        return pinned

    def find_balances(
        self, matrix: csr_array, solve_transposed: Callable[[np.ndarray], np.ndarray]
    ) -> None:
        """Find the combinations of the equations that vanish for any u.

        They are the null space itself, unless the matrix is far from symmetric.
        """
        for index, z in enumerate(self._vectors):
            if not self._vanishes(matrix.T, z):
                rest = self._numbering.gather(matrix.T @ z) * ~self.pins
                self._balances[index] = z - solve_transposed(rest)

    def project(self, residual: np.ndarray) -> None:
        """Take from a summed residual what no u could remove."""
        table = self._summed(self._balances @ np.vstack([self._sources, residual]).T)
        residual -= np.linalg.inv(table[:, :-1]) @ table[:, -1] @ self._sources
        residual[self.pins] = 0.0

    def normalise(self, increment: np.ndarray, previous: np.ndarray) -> None:
        """Shift the increment so that the new u is orthogonal to the null space in L2."""
        gram = self._summed(self._sources @ self._vectors.T)
        means = self._summed(self._sources @ (previous + increment))
        increment -= np.linalg.solve(gram, means) @ self._vectors

    def check_balance(self, residual: np.ndarray, terms: np.ndarray) -> None:
        """Compare what `project` would take from a residual with the sizes of its terms."""
        excess = np.abs(self._summed(self._balances @ residual))
        whole = self._summed(np.abs(self._balances) @ terms)
        share = float(np.max(excess / np.where(whole > 0, whole, np.inf)))
        if share > GROSS:
            failure = StepFailure(
                f"the data are {share:.0%} out of balance, so the equations, which have a null "
                "space, have no solution"
            )
            failure.cure = "The sources and the flows through the boundary must add up to zero."
            raise failure
        if share > NOTABLE and not self._warned:
            self._warned = True
            warn(
                f"The equations have a null space, and their data are {share:.2%} out of balance. "
                "That is taken out as a uniform source. Check that the sources and the flows "
                "through the boundary add up to zero."
            )

    def _vanishes(self, matrix: csr_array, vector: np.ndarray) -> bool:
        """Tell whether the terms of matrix @ vector cancel, in every subfield."""
        gather = self._numbering.gather
        product, terms = self._subfields.largest(
            gather(matrix @ vector), gather(abs(matrix) @ np.abs(vector))
        )
        return not (product > CANCELLED * terms).any()

    def _choose_pins(self) -> np.ndarray:
        """Return a mask of the dofs to hold, one for each null vector.

        They are found by elimination with pivoting, so that the held values fix every null vector.
        """
        numbering = self._numbering
        rest = self._vectors * numbering.free
        pins = np.zeros(numbering.length)
        sizes = self._subfields.largest(*rest).max(axis=1)
        for index, vector in enumerate(rest):
            place = int(np.abs(vector).argmax()) if len(vector) else 0
            own = rest[:, place] if len(vector) else np.zeros(len(rest))
            columns = np.array(numbering.comm.allgather(own))
            rank = np.abs(columns[:, index]).argmax()
            column = columns[rank]
            if not np.inf > abs(column[index]) > CANCELLED * sizes[index]:
                raise InputError(
                    "The functions in `nullspace` must be finite, not zero, and independent. Set "
                    "their values first, as by `f.sub(1).interpolate(lambda x: 1 + 0 * x[0])`."
                )
            if rank == numbering.comm.rank:
                pins[place] = 1.0
            rest[index + 1 :] -= np.outer(column[index + 1 :] / column[index], vector)
        return numbering.spread(pins) > 0

    def _summed(self, values: np.ndarray) -> np.ndarray:
        return self._numbering.comm.allreduce(values)
