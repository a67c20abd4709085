"""A step's Jacobian and its inverse as PETSc objects, for SNES where a bare KSP will not do.

An iterative solver needs the matrix free of units, and a projected derivative has no sparse matrix.
"""

import numpy as np
from petsc4py import PETSc

from fracfem.solvers.linear.algebra import Algebra

# By so much an iterative solver reduces the residual, unless an option of SNES says otherwise.
REDUCTION = 1e-10


class Nested:
    """Holds a `matrix` and a `ksp` for which PETSc calls `mult` and `apply`. Collective."""

    def __init__(self, algebra: Algebra) -> None:
        self._algebra, self._numbering = algebra, algebra.numbering
        sizes = (self._numbering.owned, self._numbering.total)
        comm = self._numbering.comm
        self.matrix = PETSc.Mat().createPython((sizes, sizes), self, comm)
        self.ksp = PETSc.KSP().create(comm)
        self.ksp.setType("preonly")
        self.ksp.setTolerances(rtol=REDUCTION)
        self.ksp.getPC().setType("python")
        self.ksp.getPC().setPythonContext(self)

    def mult(self, _: PETSc.Mat, vector: PETSc.Vec, product: PETSc.Vec) -> None:
        local = np.empty(self._numbering.length)
        self._numbering.distribute(vector, local)
        product.getArray()[:] = self._algebra.times(local)[: self._numbering.owned]

    def apply(self, _: PETSc.PC, rhs: PETSc.Vec, solution: PETSc.Vec) -> None:
        residual = np.zeros(self._numbering.length)
        residual[: self._numbering.owned] = rhs.getArray(True)
        correction = self._algebra.true_correction(residual, self.ksp.getTolerances()[0])
        solution.getArray()[:] = (-correction * self._numbering.free)[: self._numbering.owned]

    def close(self) -> None:
        self.ksp.destroy()
        self.matrix.destroy()
