"""The space and the functions in which several unknowns stand as one."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import basix.ufl
import numpy as np
import ufl
from dolfinx import common, fem, la
from dolfinx.mesh import EntityMap, Mesh

# MPI's tag for the messages by which the ranks find their neighbours.
NEIGHBOURS_TAG = 1717


class MappedSpace(fem.FunctionSpace):
    """The same space as another, whose forms are compiled with these entity maps."""

    def __init__(self, V: fem.FunctionSpace, entity_maps: Sequence[EntityMap]) -> None:
        super().__init__(V.mesh, V.ufl_element(), V._cpp_object)
        self.entity_maps = entity_maps

    def __eq__(self, other: object) -> bool:
        """Equal that other space too, which UFL would tell apart by its type."""
        return isinstance(other, fem.FunctionSpace) and self._cpp_object == other._cpp_object


@dataclass(frozen=True, eq=False)
class Block:
    """One unknown's space, with the places of its `dofs` and `components` in the whole."""

    space: fem.FunctionSpace
    dofs: np.ndarray
    components: range


class JoinedDofs(NamedTuple):
    """How the dofs are shared between the ranks, under the names that a DOLFINx dofmap uses."""

    index_map: common.IndexMap
    index_map_bs: int = 1


class JoinedSpace(ufl.FunctionSpace):
    """Several spaces as one, whose value lists the components of them all. Making it is collective.

    An array holds the owned dofs of each block in turn, and then the ghosts of each. The element
    only gives UFL a shape, and is never compiled. `mesh` is the largest of the blocks' `meshes`.
    """

    def __init__(self, spaces: Sequence[fem.FunctionSpace]) -> None:
        self.meshes: list[Mesh] = list(dict.fromkeys(V.mesh for V in spaces))
        self.mesh = max(self.meshes, key=_extent)
        index_map, places = _joined_dofs(spaces)
        self.dofmap = JoinedDofs(index_map)
        ends = np.cumsum([V.value_size for V in spaces]).tolist()
        self.blocks = [
            Block(V, dofs, range(end - V.value_size, end))
            for V, dofs, end in zip(spaces, places, ends, strict=True)
        ]
        element = basix.ufl.element("Lagrange", self.mesh.basix_cell(), 2, shape=(ends[-1],))
        super().__init__(self.mesh.ufl_domain(), element, label="joined")


class JoinedFunction(ufl.Coefficient):
    """A function in a `JoinedSpace`. `x` has its values, which assembly copies to its `parts`."""

    def __init__(self, space: JoinedSpace) -> None:
        super().__init__(space)
        self.function_space = space
        self.x = la.vector(space.dofmap.index_map, 1)
        self.parts = [fem.Function(block.space) for block in space.blocks]


def new_function(V: fem.FunctionSpace | JoinedSpace) -> fem.Function:
    """Return the function 0 in a space of either kind. Collective."""
    return JoinedFunction(V) if isinstance(V, JoinedSpace) else fem.Function(V)


def blocks_of(V: fem.FunctionSpace | JoinedSpace) -> list[Block]:
    """Return the blocks of a space. One that is not joined is its own only block."""
    if isinstance(V, JoinedSpace):
        return V.blocks
    index_map = V.dofmap.index_map
    length = (index_map.size_local + index_map.num_ghosts) * V.dofmap.index_map_bs
    return [Block(V, np.arange(length), range(V.value_size))]


def _extent(mesh: Mesh) -> tuple[int, int]:
    topology = mesh.topology
    return topology.dim, topology.index_map(topology.dim).size_global


def _joined_dofs(spaces: Sequence[fem.FunctionSpace]) -> tuple[common.IndexMap, list[np.ndarray]]:
    """Return the index map of all the dofs, and the local places of each space's. Collective."""
    comm = spaces[0].mesh.comm
    maps = [(V.dofmap.index_map, V.dofmap.index_map_bs) for V in spaces]
    # By rank and space: the owned dofs, and the first one's number in its space and in the whole.
    counts = np.array(comm.allgather([index_map.size_local * size for index_map, size in maps]))
    in_space = np.cumsum(counts, axis=0) - counts
    in_whole = np.cumsum(counts).reshape(counts.shape) - counts
    owned = next_ghost = int(counts[comm.rank].sum())
    ghosts, owners, places = [], [], []
    for number, (index_map, size) in enumerate(maps):
        ranks = np.repeat(index_map.owners, size)
        numbers = (index_map.ghosts[:, None] * size + np.arange(size)).ravel()
        ghosts.append(numbers - in_space[ranks, number] + in_whole[ranks, number])
        owners.append(ranks)
        own = counts[comm.rank, :number].sum() + np.arange(counts[comm.rank, number])
        places.append(np.concatenate([own, next_ghost + np.arange(len(ranks))]))
        next_ghost += len(ranks)
    shared = np.concatenate(ghosts, dtype=np.int64), np.concatenate(owners, dtype=np.int32)
    return common.IndexMap(comm, owned, *shared, NEIGHBOURS_TAG), places
