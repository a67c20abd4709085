"""The scalar fields and components of an unknown, each of which may have units of its own."""

import math
from collections.abc import Iterator

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from fracfem.assembly.nodal import local_length
from fracfem.forms.blocked.joined import JoinedSpace

type Dofs = np.ndarray | slice

# The greatest of no values.
LOWEST = -1e308


class Subfields:
    """Divides the local dofs of a space among its components. Its reductions are collective.

    A pressure of 1e8 must not hide a concentration of 1e-3, so no size is ever taken over more
    than one subfield. An H(div) or H(curl) element counts as one.
    """

    def __init__(self, V: fem.FunctionSpace) -> None:
        self._comm = V.mesh.comm
        self.spaces = list(leaves(V))
        self.count = len(self.spaces)
        self.dofs = _dofs_of(V, self.spaces)
        # The subfield of each dof.
        self.labels = np.zeros(local_length(V), dtype=np.int16)
        for label, dofs in enumerate(self.dofs):
            self.labels[dofs] = label

    def largest(self, *arrays: np.ndarray) -> np.ndarray:
        """Return the greatest absolute value, by array and subfield. NaN counts as infinity."""
        return self.highest(*map(np.abs, arrays))

    def highest(self, *arrays: np.ndarray) -> np.ndarray:
        """Return the greatest value, by array and subfield. NaN counts as infinity."""
        if self.count == 1:
            return self._over_ranks(list(map(_highest, arrays)))[:, None]
        return self._over_ranks([[_highest(a[dofs]) for dofs in self.dofs] for a in arrays])

    def extremes(self, array: np.ndarray) -> np.ndarray:
        """Return what `highest` gives for an array and for its negative."""
        parts = [array[dofs] for dofs in self.dofs]
        return self._over_ranks([list(map(_highest, parts)), list(map(_minus_lowest, parts))])

    def _over_ranks(self, maxima: list[list[float]] | list[float]) -> np.ndarray:
        table = np.array(maxima, dtype=float)
        if self._comm.size > 1:
            self._comm.Allreduce(MPI.IN_PLACE, table, MPI.MAX)
        return table

    def by_dof(self, values: np.ndarray) -> np.ndarray | float:
        """Spread one value for each subfield over its dofs."""
        return values[0] if self.count == 1 else values[self.labels]


def _highest(values: np.ndarray) -> float:
    # On a small array `argmax` takes a fraction of the time of `max`. It too stops at a NaN.
    return _bounded(values.item(values.argmax())) if len(values) else LOWEST


def _minus_lowest(values: np.ndarray) -> float:
    return _bounded(-values.item(values.argmin())) if len(values) else LOWEST


def _bounded(value: float) -> float:
    return math.inf if math.isnan(value) else max(value, LOWEST)


def leaves(space: fem.FunctionSpace) -> Iterator[fem.FunctionSpace]:
    """Yield the subspaces that have none of their own. A real space stands for each of its own."""
    if isinstance(space, JoinedSpace):
        for block in space.blocks:
            yield from leaves(block.space)
    elif not space.num_sub_spaces or space.ufl_element().is_real:
        yield from [space] * space.dofmap.bs
    else:
        for index in range(space.num_sub_spaces):
            yield from leaves(space.sub(index))


def _dofs_of(V: fem.FunctionSpace, parts: list[fem.FunctionSpace]) -> list[Dofs]:
    """Return the local dofs of each of a space's `leaves`."""
    if isinstance(V, JoinedSpace):
        return [block.dofs[dofs] for block in V.blocks for dofs in Subfields(block.space).dofs]
    if len(parts) == (size := V.dofmap.index_map_bs):
        return [slice(first, None, size) for first in range(size)]
    return [np.unique(space.dofmap.list) for space in parts]
