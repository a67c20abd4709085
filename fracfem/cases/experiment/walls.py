"""The warning for a face that has no condition, and yet lets the flow carry u through."""

from mpi4py import MPI

import numpy as np
from dolfinx.mesh import Mesh, compute_midpoints, entities_to_geometry

from fracfem.cases.building.points import describe
from fracfem.cases.building.setting import Setting
from fracfem.errors import warn

# The share of the greatest speed that may cross a wall, as flat faces only approach a curved one.
GRAZING = 0.02
TRIED_TIMES = 9


def check_walls(setting: Setting) -> None:
    """Warn if the flow crosses a face that no [[boundary]] names. Collective."""
    mesh, equation = setting.domain.mesh, setting.case.equation
    if not setting.advection or equation.conservative or equation.kind != "subdiffusion":
        return
    facets, dim = setting.boundaries.bare(), mesh.topology.dim
    x, normals = _midpoints_and_normals(mesh, facets)
    cells = np.arange(mesh.topology.index_map(dim).size_local, dtype=np.int32)
    everywhere = np.hstack([x, compute_midpoints(mesh, dim, cells).T])
    times = setting.times[np.linspace(0, len(setting.times) - 1, TRIED_TIMES).astype(int)]
    crossing, fastest = np.zeros(len(facets)), 0.0
    for piece in setting.advection:
        for t in times if "t" in piece.names else times[:1]:
            b = np.array([entry.at(everywhere, t) for entry in piece.entries])
            b = np.nan_to_num(b, posinf=0, neginf=0)
            fastest = np.abs(b).max(initial=fastest)
            across = (b[:, : len(facets)] * normals[: len(b)]).sum(axis=0)
            crossing = np.maximum(crossing, np.abs(across))
    leaks = crossing > GRAZING * mesh.comm.allreduce(fastest, op=MPI.MAX)
    if places := mesh.comm.allreduce(sorted(x.T[leaks].tolist())[:1]):
        warn(
            f"The flow crosses a face that has no condition, at "
            f"{describe(mesh, np.array(min(places)))}, and carries u through it. For a closed "
            "wall, set equation.conservative = true. For an open end, give it a [[boundary]] of "
            'type = "outflow".'
        )


def _midpoints_and_normals(mesh: Mesh, facets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return both as (3, facet), for outer facets."""
    dim = mesh.topology.dim
    if not len(facets):
        return np.zeros((3, 0)), np.zeros((3, 0))
    behind = mesh.topology.connectivity(dim - 1, dim)
    middles = compute_midpoints(mesh, dim - 1, facets)
    outward = middles - compute_midpoints(mesh, dim, behind.array[behind.offsets[facets]])
    if dim > 1:
        corners = mesh.geometry.x[entities_to_geometry(mesh, dim - 1, facets)[:, :dim]]
        along = np.linalg.qr((corners[:, 1:] - corners[:, :1]).swapaxes(1, 2))[0]
        outward -= np.einsum("fak,fbk,fb->fa", along, along, outward)
    return middles.T, outward.T / np.linalg.norm(outward, axis=1)
