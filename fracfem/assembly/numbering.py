"""From a rank's local dofs to the rows of the global system, and back.

One scatter serves both ghosts and periodic copies. A dof with a given value has no row of its own.
"""

from collections.abc import Sequence

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from petsc4py import PETSc

from fracfem.assembly.nodal import local_length, owned_length
from fracfem.assembly.periodic import join_sides
from fracfem.parallel import lasting


class Numbering:
    """Gives each local dof its row of the global system, and moves values between the two.

    `rows` is −1 for a dof with a given value. `copies` lists the dofs that take the row of a
    periodic image. Making it, and all that moves values, is collective.
    """

    def __init__(self, V: fem.FunctionSpace, fixed: np.ndarray, periodic: Sequence[str]) -> None:
        index_map = V.dofmap.index_map
        self.block = V.dofmap.index_map_bs
        self.comm = lasting(V.mesh.comm)
        PETSc.garbage_cleanup(self.comm)
        self.owned, self.length = owned_length(V), local_length(V)
        self.total = index_map.size_global * self.block
        self._fixed = fixed
        blocks = np.concatenate([np.arange(*index_map.local_range), index_map.ghosts])
        own = (blocks[:, None] * self.block + np.arange(self.block)).ravel().astype(PETSc.IntType)
        self.rows = own.copy()
        self.periodic = bool(periodic)
        # Whether the dofs are the rows, so that nothing needs to be scattered.
        self._plain = self.comm.size == 1 and not periodic
        self.axes = periodic
        self._objects: list[PETSc.Object] = []
        if periodic:
            join_sides(V, periodic, self.rows)
        self.rows[fixed] = own[fixed]
        self.copies = np.flatnonzero(self.rows != own)
        self._rows = self.new_vector()
        if periodic:
            self._images, self._imaging = self._scatter(self.copies, np.arange(len(self.copies)))
            held = np.zeros(self.length)
            held[fixed] = 1
            self.rows[self.copies[self.images(held) > 0]] = -1
        self.rows[fixed] = -1
        # The rows that no equation fills get a 1 on the diagonal.
        self.idle = own[: self.owned][(self.rows != own)[: self.owned]]
        # The dofs that stand for a row of the global system.
        self.free = (self.rows == own) & (np.arange(self.length) < self.owned)
        self.any_fixed = bool(self.comm.allreduce(len(fixed)))
        if not self._plain:
            free = np.flatnonzero(self.rows >= 0)
            self._local, self._exchange = self._scatter(free, free, self.length)

    def new_vector(self) -> PETSc.Vec:
        """Return a PETSc vector with an entry for each row, which `close` will destroy."""
        vector = PETSc.Vec().createMPI((self.owned, self.total), self.block, comm=self.comm)
        self._objects.append(vector)
        return vector

    def gather(self, local: np.ndarray) -> np.ndarray:
        """Sum an array over the ranks in place: into the rows, with 0 at every other dof."""
        if self._plain:
            local[self._fixed] = 0.0
            return local
        self._local.getArray()[:] = local
        self._rows.getArray()[:] = 0.0
        self._exchange.scatter(self._local, self._rows, True, True)
        local[: self.owned], local[self.owned :] = self._rows.getArray(True), 0.0
        return local

    def spread(self, rows: np.ndarray) -> np.ndarray:
        """Return a new array in which ghosts and periodic copies have the values of their rows."""
        if self._plain:
            return self.gather(rows.astype(float))
        local = np.empty(self.length)
        self._rows.getArray()[:] = rows[: self.owned]
        self.distribute(self._rows, local)
        return local

    def distribute(
        self, vector: PETSc.Vec, into: np.ndarray, factors: np.ndarray | float = 1.0
    ) -> None:
        """Give each local dof the value of its row times a factor, or 0 if it has no row."""
        if self._plain:
            np.multiply(vector.getArray(True), factors, out=into)
            into[self._fixed] = 0.0
            return
        self._local.getArray()[:] = 0.0
        self._exchange.scatter(vector, self._local)
        np.multiply(self._local.getArray(True), factors, out=into)

    def anywhere(self, flags: np.ndarray) -> bool:
        """Tell whether any rank has a true flag."""
        found = bool(np.count_nonzero(flags))
        return self.comm.allreduce(found, MPI.LOR) if self.comm.size > 1 else found

    def sum(self, value: float) -> float:
        """Return the sum of a number over the ranks."""
        return self.comm.allreduce(float(value)) if self.comm.size > 1 else float(value)

    def images(self, array: np.ndarray) -> np.ndarray:
        """Return the values that the periodic `copies` must take. Collective."""
        if not self.periodic:
            return array[:0]
        self._rows.getArray()[:] = array[: self.owned]
        self._imaging.scatter(self._rows, self._images)
        return self._images.getArray(True).copy()

    def close(self) -> None:
        while self._objects:
            self._objects.pop().destroy()

    def _scatter(
        self, dofs: np.ndarray, places: np.ndarray, length: int | None = None
    ) -> tuple[PETSc.Vec, PETSc.Scatter]:
        """Return a new local vector, and a scatter from the rows of these dofs to its `places`."""
        local = PETSc.Vec().createSeq(len(dofs) if length is None else length, comm=MPI.COMM_SELF)
        whole = PETSc.Vec().createMPI((self.owned, self.total), comm=self.comm)
        sets = [
            PETSc.IS().createGeneral(indices.astype(PETSc.IntType), comm=MPI.COMM_SELF)
            for indices in (self.rows[dofs], places)
        ]
        scatter = PETSc.Scatter().create(whole, sets[0], local, sets[1])
        for made in (whole, *sets):
            made.destroy()
        self._objects += [local, scatter]
        return local, scatter
