"""An order for the unknowns of a space that is the same on any number of ranks."""

from mpi4py import MPI

import numpy as np
from dolfinx.fem import FunctionSpace


class Route:
    """Sends each row of an array to a chosen rank, and brings answers back."""

    def __init__(self, comm: MPI.Comm, destinations: np.ndarray) -> None:
        self._comm = comm
        self._order = np.argsort(destinations, kind="stable")
        self._sent = np.bincount(destinations, minlength=comm.size)
        self._received = np.array(comm.alltoall(self._sent.tolist()))

    def send(self, rows: np.ndarray) -> np.ndarray:
        """Send each row to its rank, and return the rows that arrive here."""
        return self._exchange(rows[self._order], self._sent, self._received)

    def answer(self, rows: np.ndarray) -> np.ndarray:
        """Send back a row for each that arrived, and return those for the rows sent from here."""
        arrived = self._exchange(rows, self._received, self._sent)
        answers = np.empty_like(arrived)
        answers[self._order] = arrived
        return answers

    def _exchange(self, rows: np.ndarray, sent: np.ndarray, received: np.ndarray) -> np.ndarray:
        width = int(np.prod(rows.shape[1:]))
        arrived = np.empty((received.sum(), *rows.shape[1:]), rows.dtype)
        self._comm.Alltoallv([rows.ravel(), width * sent], [arrived, width * received])
        return arrived


def combine_on_owners(V: FunctionSpace, values: np.ndarray, operation: np.ufunc) -> np.ndarray:
    """Combine by `operation` the values that all ranks have for each node that this one owns."""
    index_map = V.dofmap.index_map
    owned, to_owners = values[: index_map.size_local], Route(V.mesh.comm, index_map.owners)
    nodes = to_owners.send(index_map.ghosts) - index_map.local_range[0]
    operation.at(owned, nodes, to_owners.send(values[len(owned) :]))
    return owned


def node_keys(V: FunctionSpace) -> np.ndarray:
    """The keys by which a checkpoint of format 1 is sorted, for each owned node.

    A key is the least of (original cell number)·(nodes per cell) + (the node's place in the cell).
    """
    topology, index_map = V.mesh.topology, V.dofmap.index_map
    cells = V.dofmap.list[: topology.index_map(topology.dim).size_local]
    first = np.asarray(topology.original_cell_index[: len(cells)], np.int64) * cells.shape[1]
    keys = np.full(index_map.size_local + index_map.num_ghosts, np.iinfo(np.int64).max)
    for place, nodes in enumerate(cells.T):
        np.minimum.at(keys, nodes, first + place)
    return combine_on_owners(V, keys, np.minimum)


class Slabs:
    """Moves vectors to and from the order of their keys, in which each rank holds one stretch."""

    def __init__(self, V: FunctionSpace, keys: np.ndarray) -> None:
        comm, index_map = V.mesh.comm, V.dofmap.index_map
        self._owned, self._block = len(keys), V.dofmap.index_map_bs
        largest = comm.allreduce(int(keys.max(initial=0)), op=MPI.MAX)
        stretch = keys.dtype.type(min(largest // comm.size + 1, np.iinfo(keys.dtype).max))
        self._route = Route(comm, (keys // stretch).clip(max=comm.size - 1).astype(int))
        arrived = self._route.send(keys)
        self._order = np.argsort(arrived)
        self.distinct: bool = comm.allreduce(bool(np.diff(arrived[self._order]).all()), op=MPI.LAND)
        self._to_owners = Route(comm, index_map.owners)
        self._ghosted = self._to_owners.send(index_map.ghosts) - index_map.local_range[0]
        self.sizes: list[int] = comm.allgather(len(self._order) * self._block)

    def collect(self, array: np.ndarray) -> np.ndarray:
        """Gather this rank's stretch of the sorted vector from the local arrays of all ranks."""
        rows = np.asarray(array, np.float64).reshape(-1, self._block)[: self._owned]
        return self._route.send(rows)[self._order].ravel()

    def spread(self, slab: np.ndarray, array: np.ndarray) -> None:
        """Fill a local array, ghosts too, from the stretches of all ranks."""
        rows = np.empty((len(self._order), self._block))
        rows[self._order] = slab.reshape(rows.shape)
        owned = self._route.answer(rows)
        array[: owned.size] = owned.ravel()
        array[owned.size :] = self._to_owners.answer(owned[self._ghosted]).ravel()
