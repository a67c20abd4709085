"""What multigrid needs beside its options: a solid's rigid motions, and when to be rebuilt."""

import math

import numpy as np
from dolfinx import fem
from petsc4py import PETSc

from fracfem.assembly.numbering import Numbering
from fracfem.forms.elements import is_nodal
from fracfem.solvers.linear.methods.costs import Cost


def keep_hierarchy(ksp: PETSc.KSP, matrix: PETSc.Mat) -> None:
    """Have multigrid stay as it is set up for the present `matrix`, when that matrix changes."""
    pc = ksp.getPC()
    if pc.getType() == "hypre":  # it makes its own copy
        pc.setReusePreconditioner(True)
        return
    kept = matrix.copy()
    if motions := matrix.getNearNullSpace():
        kept.setNearNullSpace(motions)
    ksp.setOperators(matrix, kept)
    pc.setUseAmat(False)
    kept.destroy()


def give_rigid_motions(
    matrix: PETSc.Mat, V: fem.FunctionSpace, units: np.ndarray, numbering: Numbering
) -> None:
    """Tell the matrix of the rigid motions, if its unknown could be a displacement. Collective."""
    if (points := _displaced_points(V)) is not None:
        motions = _rigid_motions(points, units, numbering)
        matrix.setNearNullSpace(motions)
        motions.destroy()


def _displaced_points(V: fem.FunctionSpace) -> np.ndarray | None:
    """Return the nodes of a vector field that could be a displacement, or None for any other."""
    dim = V.mesh.geometry.dim
    if dim < 2 or V.dofmap.index_map_bs != dim or V.value_shape != (dim,):
        return None
    if not is_nodal(V.ufl_element().sub_elements[0]):
        return None
    return V.tabulate_dof_coordinates()[: V.dofmap.index_map.size_local, :dim]


def _rigid_motions(points: np.ndarray, units: np.ndarray, numbering: Numbering) -> PETSc.NullSpace:
    """Return the shifts and turns of these points, with each component in its unit. Collective.

    An elastic body resists them least, so smoothing cannot remove them, and coarse levels must.
    """
    comm, (count, dim) = numbering.comm, points.shape
    points = points - comm.allreduce(points.sum(axis=0)) / comm.allreduce(count)
    motions = np.zeros((dim * (dim + 1) // 2, count, dim))
    for axis in range(dim):
        motions[axis, :, axis] = 1.0
    for turn, one, other in zip(motions[dim:], *np.triu_indices(dim, 1), strict=True):
        turn[:, one], turn[:, other] = -points[:, other], points[:, one]
    rows = (motions / units).reshape(len(motions), count * dim)
    for index, row in enumerate(rows):
        row -= comm.allreduce(rows[:index] @ row) @ rows[:index]
        row /= math.sqrt(comm.allreduce(row @ row)) or 1.0
    vectors = [PETSc.Vec().createMPI((count * dim, numbering.total), dim, comm) for _ in rows]
    for vector, row in zip(vectors, rows, strict=True):
        vector.getArray()[:] = row
    space = PETSc.NullSpace().create(vectors=vectors, comm=comm)
    for vector in vectors:
        vector.destroy()
    return space


class Ageing:
    """Counts the iterations that a hierarchy loses because the matrix has changed since its set-up.

    The iterations still solve with the new matrix, so its age costs only time.
    """

    def __init__(self, cost: Cost) -> None:
        self._worth = cost.set_up / cost.iteration
        self.is_old = False
        # The iterations and the gain, in powers of e, while it was new or nearly so.
        self._iterations = self._gain = self._lost = 0.0

    def note(self, iterations: int, reduction: float) -> None:
        gain = -math.log(reduction)
        if self.is_old and self._gain:
            self._lost = max(self._lost + iterations - self._expected(gain), 0.0)
        else:
            self._iterations, self._gain = self._iterations + iterations, self._gain + gain

    def most_iterations(self, reduction: float) -> float:
        """Return the iterations after which a solve should start again with a new hierarchy."""
        return self._expected(-math.log(reduction)) + self._worth if self.is_old else math.inf

    @property
    def is_due(self) -> bool:
        return self._lost > self._worth

    def _expected(self, gain: float) -> float:
        return 1 + gain * (self._iterations / self._gain if self._gain else 2.0)
