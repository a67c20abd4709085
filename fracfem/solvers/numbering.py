"""From a rank's local dofs to the rows of the global system, and back.

One scatter serves both ghosts and periodic copies. A dof with a given value has no row of its own.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from petsc4py import PETSc

from fracfem.parallel import lasting
from fracfem.solvers.nodal import local_length, owned_length
from fracfem.solvers.periodic import join_sides


class Numbering:
    def __init__(self, V: fem.FunctionSpace, fixed: np.ndarray, periodic: Sequence[str]) -> None:
        index_map, self.block = V.dofmap.index_map, V.dofmap.index_map_bs
        self.comm = lasting(V.mesh.comm)
        PETSc.garbage_cleanup(self.comm)
        self.owned, self.length = owned_length(V), local_length(V)
        self.total, self._fixed = index_map.size_global * self.block, fixed
        blocks = np.concatenate([np.arange(*index_map.local_range), index_map.ghosts])
        own = (blocks[:, None] * self.block + np.arange(self.block)).ravel().astype(PETSc.IntType)
        self.rows = own.copy()
        self.periodic, self._plain = bool(periodic), self.comm.size == 1 and not periodic
        self._objects: list[PETSc.Object] = []
        if periodic:
            join_sides(V, periodic, self.rows)
        self.rows[fixed] = own[fixed]
        self.copies = np.flatnonzero(self.rows != own)
        if periodic:
            self._source = self.new_vector()
            self._images, self._imaging = self._scatter(self.copies, np.arange(len(self.copies)))
            held = np.zeros(self.length)
            held[fixed] = 1
            self.rows[self.copies[self.images(held) > 0]] = -1
        self.rows[fixed] = -1
        # The rows that no equation fills get a 1 on the diagonal.
        self.idle = own[: self.owned][(self.rows != own)[: self.owned]]
        self.any_fixed = bool(self.comm.allreduce(len(fixed)))
        if not self._plain:
            free = np.flatnonzero(self.rows >= 0)
            self._local, self._exchange = self._scatter(free, free, self.length)

    def new_vector(self) -> PETSc.Vec:
        vector = PETSc.Vec().createMPI((self.owned, self.total), self.block, comm=self.comm)
        self._objects.append(vector)
        return vector

    def accumulate(self, local: np.ndarray, into: PETSc.Vec) -> None:
        if self._plain:
            array = into.getArray()
            array[:] = local
            array[self._fixed] = 0.0
            return
        self._local.getArray()[:] = local
        into.getArray()[:] = 0.0
        self._exchange.scatter(self._local, into, True, True)

    def _distribute(self, vector: PETSc.Vec, into: np.ndarray) -> None:
        """The dofs that have no row get 0."""
        self._local.getArray()[:] = 0.0
        self._exchange.scatter(vector, self._local)
        into[:] = self._local.getArray(True)

    @contextmanager
    def as_rows(
        self, rhs: np.ndarray, load: PETSc.Vec, into: np.ndarray, solution: PETSc.Vec
    ) -> Iterator[None]:
        """Around a solve, from the local `rhs` to `into`. On one rank nothing is copied."""
        if not self._plain:
            self.accumulate(rhs, load)
            yield
            self._distribute(solution, into)
            return
        rhs[self._fixed] = 0.0
        load.placeArray(rhs)
        solution.placeArray(into)
        try:
            yield
        finally:
            load.resetArray()
            solution.resetArray()
        into[self._fixed] = 0.0

    def images(self, array: np.ndarray) -> np.ndarray:
        """The values that the periodic `copies` must take. Collective."""
        if not self.periodic:
            return array[:0]
        self._source.getArray()[:] = array[: self.owned]
        self._imaging.scatter(self._source, self._images)
        return self._images.getArray(True)

    def close(self) -> None:
        while self._objects:
            self._objects.pop().destroy()

    def _scatter(
        self, dofs: np.ndarray, places: np.ndarray, length: int | None = None
    ) -> tuple[PETSc.Vec, PETSc.Scatter]:
        """From the rows of these dofs to places in a new local vector."""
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
