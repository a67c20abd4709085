"""Where the nodes of a space lie, free of the round-off that would decide a test like x < 0.5."""

from weakref import WeakKeyDictionary

import numpy as np
from dolfinx.fem import FunctionSpace
from dolfinx.mesh import Mesh

# A node's position is a weighted sum of its cell's points, good to some units in the last place.
ROUNDING = 4e-15

_cell_nodes: WeakKeyDictionary[Mesh, np.ndarray] = WeakKeyDictionary()


def cell_nodes(mesh: Mesh) -> np.ndarray:
    """Return the geometry nodes of each local cell. DOLFINx copies them all at each reading."""
    if mesh not in _cell_nodes:
        _cell_nodes[mesh] = mesh.geometry.dofmaps[0]
        _cell_nodes[mesh].flags.writeable = False
    return _cell_nodes[mesh]


def node_coordinates(V: FunctionSpace) -> np.ndarray:
    """Return three coordinates for each local node, ghosts too.

    A coordinate that differs from that of a point of the mesh only by rounding is made equal to it.
    """
    x, geometry = V.tabulate_dof_coordinates(), V.mesh.geometry
    if not len(x):
        return x
    for axis in range(geometry.dim):
        levels, values = np.unique(geometry.x[:, axis]), x[:, axis]
        nearest = levels[np.searchsorted((levels[:-1] + levels[1:]) / 2, values)]
        reach = np.zeros(len(x))
        reach[V.dofmap.list] = np.abs(geometry.x[:, axis])[cell_nodes(V.mesh)].max(1)[:, None]
        level = np.abs(values - nearest) <= ROUNDING * reach
        values[level] = nearest[level]
    return x
