"""Noticing what the user has changed between two steps: a coefficient, or the mesh."""

from collections.abc import Iterable

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh
from ufl.core.expr import Expr

from fracfem.errors import InputError
from fracfem.forms.coefficients import FixedConstant, FixedFunction, TimedConstant, TimedFunction


class Watch:
    """Tells whether any of some constants and functions has changed since it last looked."""

    def __init__(self, comm: MPI.Comm, coefficients: Iterable[Expr]) -> None:
        self.watched = self.among(coefficients)
        self._functions = [c for c in self.watched if isinstance(c, fem.Function)]
        self._comm = comm
        for function in self._functions:
            function.x.scatter_forward()
        self._arrays = [c.x.array if isinstance(c, fem.Function) else c.value for c in self.watched]
        self._seen = [array.tobytes() for array in self._arrays]

    @staticmethod
    def among(coefficients: Iterable[Expr]) -> list[Expr]:
        """Return those of the coefficients that the user may change, and that so need watching."""
        known = FixedConstant | FixedFunction | TimedConstant | TimedFunction
        return [c for c in dict.fromkeys(coefficients) if not isinstance(c, known)]

    def pending(self) -> list[int]:
        """Return the places of those that have changed. Collective if it watches a function."""
        flags = [a.tobytes() != b for a, b in zip(self._arrays, self._seen, strict=True)]
        if self._functions and self._comm.size > 1:
            shared = np.array(flags)
            self._comm.Allreduce(MPI.IN_PLACE, shared, MPI.LOR)
            flags = shared.tolist()
        return [index for index, flag in enumerate(flags) if flag]

    def changed(self) -> list[Expr]:
        """Return the coefficients that have changed, which from now on count as seen."""
        return self.accept(self.pending())

    def accept(self, places: list[int]) -> list[Expr]:
        """Fill the ghosts of those in these places, count them as seen, and return them."""
        for index in places:
            if isinstance(self.watched[index], fem.Function):
                self.watched[index].x.scatter_forward()
            self._seen[index] = self._arrays[index].tobytes()
        return [self.watched[index] for index in places]


class MeshWatch:
    """Refuses a mesh that has moved, since stored matrices and the history keep its old shape."""

    def __init__(self, *meshes: Mesh) -> None:
        self._comm = meshes[0].comm
        self._points = [mesh.geometry.x.ravel().view(np.uint8).data for mesh in meshes]
        self._seen = list(map(bytearray, self._points))

    def check(self) -> None:
        """Raise on every rank if the mesh has moved on any. Collective."""
        moved = self._seen != self._points
        if self._comm.allreduce(moved, MPI.LOR) if self._comm.size > 1 else moved:
            raise InputError(
                "The mesh has moved during the run, and fracfem takes only a mesh that stays. Put "
                "`mesh.geometry.x` back, and write the motion into the form as a displacement."
            )
