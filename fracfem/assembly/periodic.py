"""Periodic boundaries: each node on an upper side takes the unknown of its image on the lower."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh

from fracfem.assembly.nodal import block_components, owned_length
from fracfem.errors import InputError
from fracfem.forms.blocked.joined import blocks_of
from fracfem.frozen import store
from fracfem.geometry.coordinates import ROUNDING, cell_nodes

AXES = "xyz"
# Nodes match if they are this close, relative to the size of the mesh.
CLOSE = 1e-7
# They must also be far closer than two nodes of one cell, relative to its shortest edge.
CLOSE_IN_CELL = 1e-2


@dataclass(frozen=True, init=False)
class Periodic:
    """The boundary condition that u is the same on opposite sides of the mesh.

    Parameters
    ----------
    *axes : "x", "y" or "z"
        The axes across which the sides are joined. Those sides must be flat and meshed alike.

    Raises
    ------
    InputError
        If no axis, or an unknown one, is named. `march` raises it if the sides do not match, or
        the elements are not continuous Lagrange ones.

    Examples
    --------
    Under D^(1/2) u = u_xx, the wave sin(2πx) shrinks to e·erfc(1) = 0.43 by t = (2π)⁻⁴.

    >>> import numpy as np
    >>> import fracfem, ufl
    >>> from dolfinx import fem, mesh
    >>> from mpi4py import MPI
    >>> V = fem.functionspace(mesh.create_unit_interval(MPI.COMM_WORLD, 256), ("Lagrange", 1))
    >>> u, v = fem.Function(V), ufl.TestFunction(V)
    >>> u.interpolate(lambda x: np.sin(2 * np.pi * x[0]))
    >>> F = (fracfem.Caputo(u, 0.5) * v + ufl.inner(ufl.grad(u), ufl.grad(v))) * ufl.dx
    >>> problem = fracfem.Problem(F, u, [fracfem.Periodic("x")])
    >>> run = fracfem.solve(problem, fracfem.Graded((2 * np.pi) ** -4, 50, 3))
    >>> print(f"{u.x.array.max():.2f}")
    0.43
    """

    axes: tuple[str, ...]

    def __init__(self, *axes: str) -> None:
        if not axes or any(axis not in tuple(AXES) for axis in axes):
            raise InputError(f'Periodic takes some of the axes "x", "y" and "z", not {axes!r}.')
        store(self, axes=axes)


def join_sides(V: fem.FunctionSpace, axes: Sequence[str], unknowns: np.ndarray) -> None:
    """Overwrite the global number of each node on an upper side by its image's. Collective."""
    from scipy.spatial import KDTree  # slow to import, and seldom needed

    blocks = [block for block in blocks_of(V) if not block.space.ufl_element().is_real]
    meshes = dict.fromkeys([V.mesh, *(block.space.mesh for block in blocks)])
    comm, x = V.mesh.comm, np.concatenate([mesh.geometry.x for mesh in meshes])
    lower = np.min(comm.allgather(x.min(axis=0, initial=np.inf)), axis=0)
    upper = np.max(comm.allgather(x.max(axis=0, initial=-np.inf)), axis=0)
    close = min(CLOSE * (upper - lower).max(), CLOSE_IN_CELL * _shortest_edge(V.mesh))
    # Far from the origin, the coordinates themselves may be less exact than that.
    close = np.maximum(close, ROUNDING * np.maximum(np.abs(lower), np.abs(upper)))
    for component in block_components(blocks, "A periodic boundary", nodal=True):
        if component.space.ufl_element().discontinuous:
            raise InputError("A periodic boundary needs continuous elements.")
        owned = component.dofs < owned_length(V)
        for name in sorted(axes):
            axis = AXES.index(name)
            if upper[axis] - lower[axis] <= close[axis]:
                raise InputError(
                    f"The mesh has no extent in {name}, so it cannot be periodic there."
                )
            low, high = (
                np.abs(component.points[:, axis] - end[axis]) <= close[axis]
                for end in (lower, upper)
            )
            flat = (component.points - lower) / close * (np.arange(3) != axis)
            # A side is far smaller than the mesh, so every rank may hold the whole of it.
            sides = comm.allgather((flat[low & owned], unknowns[component.dofs[low & owned]]))
            points, numbers = (np.concatenate(part) for part in zip(*sides, strict=True))
            distances, images = KDTree(points).query(flat[high])
            strays = component.points[high][distances > 1]
            opposite = comm.allreduce(int((high & owned).sum()))
            strays = np.concatenate(comm.allgather(strays[:1]))
            # A submesh may meet the sides in a single node, or not at all.
            too_few = component.space.mesh is V.mesh and len(points) < V.mesh.topology.dim
            if len(strays) or opposite != len(points) or too_few:
                raise InputError(_mismatch(name, len(points), opposite, strays))
            unknowns[component.dofs[high]] = numbers[images]


def _shortest_edge(mesh: Mesh) -> float:
    corners = cell_nodes(mesh)[:, : mesh.ufl_cell().num_vertices].T
    x, shortest = mesh.geometry.x, np.inf
    for first, second in combinations(corners, 2):
        shortest = np.linalg.norm(x[first] - x[second], axis=1).min(initial=shortest)
    return min(mesh.comm.allgather(float(shortest)))


def _mismatch(axis: str, lower: int, upper: int, strays: np.ndarray) -> str:
    """Return the message for two sides whose nodes do not match."""
    fault = f"they have {lower} and {upper} nodes"
    if len(strays):
        fault += f", and the one at ({', '.join(f'{x:.6g}' for x in strays[0])}) has no image"
    return (
        f"The periodic sides {axis}min and {axis}max do not match: {fault}. They must be flat and "
        "meshed alike: in gmsh, tie them with `Periodic Curve` or `Periodic Surface`."
    )
