"""Parts of a mesh that lie inside one another, as when an inclusion was never cut out."""

import numpy as np

from fracfem.geometry import reference
from fracfem.geometry.meshes.raw_mesh import RawMesh

# Of the separate parts, so many of the smallest are tried, each at so many of its cells.
PARTS, SAMPLES = 32, 100
NEIGHBOURS = 200  # the nearest cells, among which one that holds a sample is sought


def point_in_two_parts(raw: RawMesh) -> np.ndarray | None:
    """Find a point that lies in two unconnected parts of the mesh, if sampling meets one."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    if raw.dim != raw.points.shape[1]:
        return None
    vertices = raw.corners
    ends = (np.repeat(vertices[:, 0], vertices.shape[1] - 1), vertices[:, 1:].ravel())
    links = coo_array((np.ones(len(ends[0]), dtype=bool), ends), (len(raw.points),) * 2)
    part_of = connected_components(links, directed=False)[1][vertices[:, 0]]
    parts, sizes = np.unique(part_of, return_counts=True)
    if len(parts) == 1:
        return None
    from scipy.spatial import KDTree

    # A simplex within each cell: its first vertex and that one's neighbours.
    corners = range(raw.dim + 1) if raw.cell in reference.SIMPLICES else (0, 1, 2, 4)[: raw.dim + 1]
    simplices = raw.points[vertices[:, list(corners)]]
    middles = simplices.mean(axis=1)
    tree = KDTree(middles)
    for part in parts[np.argsort(sizes)][:PARTS]:
        own = np.flatnonzero(part_of == part)
        points = middles[own[:: len(own) // SAMPLES + 1]]
        near = tree.query(points, k=np.arange(min(NEIGHBOURS, len(middles))) + 1)[1]
        edges = (simplices[near, 1:] - simplices[near, :1]).swapaxes(-1, -2)
        places = np.linalg.solve(edges, (points[:, None] - simplices[near, 0])[..., None])[..., 0]
        inside = (places.min(axis=2) > 0) & (places.sum(axis=2) < 1) & (part_of[near] != part)
        if inside.any():
            return points[inside.any(axis=1)][0]
    return None
