"""Where the nodes of a space lie, free of the round-off that would decide a test like x < 0.5."""

import numpy as np
from dolfinx.fem import FunctionSpace


def node_coordinates(V: FunctionSpace) -> np.ndarray:
    """(node, 3), ghosts too. A node that is level with a point of the mesh is exactly so."""
    x, geometry = V.tabulate_dof_coordinates(), V.mesh.geometry
    if not len(x):
        return x
    for axis in range(geometry.dim):
        levels, values = np.unique(geometry.x[:, axis]), x[:, axis]
        nearest = levels[np.searchsorted((levels[:-1] + levels[1:]) / 2, values)]
        level = np.abs(values - nearest) <= 4e-15 * np.abs(levels[[0, -1]]).max()
        values[level] = nearest[level]
    return x
