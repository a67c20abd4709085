"""Faults of a mesh that would give a wrong answer with no error."""

from pathlib import Path

import numpy as np

from fracfem.errors import InputError
from fracfem.geometry import reference
from fracfem.geometry.meshes.overlaps import point_in_two_parts
from fracfem.geometry.meshes.raw_mesh import RawMesh, scramble
from fracfem.geometry.rounding import coordinate_noise, coordinate_text

BATCH = 50_000  # cells at a time, to bound the memory
FLAT = 1e-14  # the rounding of a cell's edge, relative to its length
FOLDED = 1e-8  # a Jacobian of the wrong sign counts from this share of that in the cell's middle
TOUCHING = 1e-11  # nodes within this share of the body's size are at one spot


def check_cells(raw: RawMesh, path: Path, notes: list[str]) -> None:
    """Refuse cells that have no size, and note those that fold over themselves."""
    if not np.isfinite(raw.points).all():
        raise InputError(f"The mesh '{path}' has coordinates that are not finite. Make it again.")
    element = reference.lagrange(raw.cell, raw.degree)
    samples = reference.middle(raw.cell)
    if raw.degree > 1 or raw.cell not in reference.SIMPLICES:
        samples = np.vstack([samples, element.points])
    slopes = element.tabulate(1, samples)[1:, :, :, 0].transpose(1, 0, 2)
    folded = []
    for start in range(0, len(raw.cells), BATCH):
        nodes = raw.points[raw.cells[start : start + BATCH]]
        tangents = slopes @ (nodes - nodes[:, :1])[:, None]  # (cell, sample, direction, axis)
        volumes = _signed_volumes(tangents)
        middle = np.linalg.norm(volumes[:, 0], axis=1)
        # Rounding moves each tangent, and so gives a flat cell this much volume.
        lengths = np.linalg.norm(tangents[:, 0], axis=2)
        slack = FLAT * lengths + coordinate_noise(1.0) * np.abs(nodes).max(axis=(1, 2))[:, None]
        others = np.where(np.eye(raw.dim, dtype=bool), 1, lengths[:, None]).prod(axis=2)
        flat = middle <= (slack * others).max(axis=1)
        if flat.any():
            raise InputError(
                f"The mesh '{path}' has a cell of zero size, at {_at(raw, nodes[flat][0])}. "
                "Merge repeated points (`Coherence;` in gmsh) and mesh it again."
            )
        turned = (volumes * volumes[:, :1]).sum(axis=2).min(axis=1) < -FOLDED * middle**2
        folded.extend(nodes[turned])
    if folded:
        notes.append(
            f"The mesh '{path}' has cells that fold over themselves ({len(folded)}, one at "
            f"{_at(raw, folded[0])}), and the answer is less accurate there. Use smaller cells, "
            "or `Mesh.HighOrderOptimize = 2;` in gmsh if they are curved."
        )


def check_facets(raw: RawMesh, path: Path, notes: list[str]) -> int:
    """Refuse cells that overlap, and note parts that touch but are not joined.

    Returns the most cells that share a facet.
    """
    _, first, counts = np.unique(raw.facet_keys, return_index=True, return_counts=True)
    sides = reference.facet_vertices(raw.cell)

    def nodes_of(chosen: np.ndarray) -> np.ndarray:
        cell, side = np.divmod(first[chosen], len(sides))
        return raw.cells[cell[:, None], sides[side]]

    if counts.max() > 2 and raw.dim == raw.points.shape[1]:
        raise _overlap(raw, path, raw.points[nodes_of(counts > 2)[0]])
    if (shared := point_in_two_parts(raw)) is not None:
        raise _overlap(raw, path, shared[None])
    outer = raw.points[np.unique(nodes_of(counts == 1))]
    spacing = max(TOUCHING * np.ptp(raw.points, axis=0).max(), 4 * coordinate_noise(raw.points))
    grid = np.rint((outer - raw.points.min(axis=0)) / spacing)
    spots = np.zeros(len(outer), np.uint64)
    for column in grid.T:
        spots = scramble(spots + column.astype(np.uint64))
    _, where, repeats = np.unique(spots, return_index=True, return_counts=True)
    if (repeats > 1).any():
        notes.append(
            f"Parts of the mesh '{path}' touch without sharing nodes, as at "
            f"{_at(raw, outer[where[repeats > 1][:1]])}, so nothing flows between them. "
            "Unless that is a crack, join them in gmsh with `BooleanFragments` or `Coherence;`."
        )
    return max(int(counts.max()), 2)


def _overlap(raw: RawMesh, path: Path, nodes: np.ndarray) -> InputError:
    return InputError(
        f"The mesh '{path}' has cells that overlap, at {_at(raw, nodes)}. In gmsh, cut the inner "
        "part out of the outer one, or join them with `BooleanFragments`."
    )


def _signed_volumes(tangents: np.ndarray) -> np.ndarray:
    """The determinant, or the normal of a surface, or the tangent of a curve, as a vector."""
    dim, gdim = tangents.shape[-2:]
    if dim == 1:
        return tangents[..., 0, :]
    a, b = tangents[..., 0, :], tangents[..., 1, :]
    if gdim == 2:
        return a[..., :1] * b[..., 1:] - a[..., 1:] * b[..., :1]
    normals = np.cross(a, b)
    return normals if dim == 2 else (normals * tangents[..., 2, :]).sum(axis=-1, keepdims=True)


def _at(raw: RawMesh, nodes: np.ndarray) -> str:
    texts = map(coordinate_text, nodes.mean(axis=0), np.ptp(raw.points, axis=0))
    return f"({', '.join(texts)})"
