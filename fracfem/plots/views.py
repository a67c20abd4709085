"""Where to look at a mesh from: along a line, onto a plane, through a slice, or obliquely."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from dolfinx.mesh import Mesh

from fracfem.geometry.domain import bounding_box
from fracfem.geometry.rounding import coordinate_noise, coordinate_text
from fracfem.geometry.sampling import owned_cells

# Azimuth and elevation in degrees. A later one is for a surface that the first sees edge on.
CAMERAS = ((-55, 28), (35, 28), (-55, 70))
SLENDER = 8  # a body longer than this many widths is drawn stretched
NUDGE = 1e-7  # of the body's extent: moves a slice off any plane of nodes
EDGE_ON = 0.55  # a camera that sees less than this share of what the best one sees is passed over


@dataclass(frozen=True, eq=False)
class View:
    """An orthographic picture. The centres of its outermost pixels lie on `lower` and `upper`."""

    axes: np.ndarray  # rows: to the right, upwards, and towards the eye
    lower: np.ndarray
    upper: np.ndarray
    shape: tuple[int, int]  # rows and columns; a graph over a line has one row
    labels: tuple[str, str] | None = None  # of the axes, unless the view is oblique
    level: float | None = None  # of a slice, along the third axis
    caption: str = ""

    @property
    def aspect(self) -> float:
        """Height over width, as drawn."""
        return self.shape[0] / self.shape[1]


class Panel(NamedTuple):
    """A field as one view shows it."""

    view: View
    image: np.ndarray  # a value for each pixel
    light: np.ndarray | None  # the shading of each pixel, in an oblique view
    caption: str


def views(mesh: Mesh, pixels: int) -> list[View]:
    """Choose one view, or the three middle slices of a solid, largest first. Collective."""
    lower, upper = bounding_box(mesh)
    span, dim = upper - lower, mesh.topology.dim
    noise = 1e-9 * span.max() + coordinate_noise(lower, upper)
    # However thin a body is, it has as many axes as its cells have.
    used = [axis for axis in range(3) if span[axis] > noise or span[axis] >= np.sort(span)[-dim]]
    if len(used) == 1:
        order = np.roll(range(3), -used[0])
        ends = np.array([lower[order[:2]], upper[order[:2]]])
        return [View(np.eye(3)[order], ends[0], ends[1], (1, 3 * pixels), ("xyz"[used[0]], "u"))]
    if dim < 3:
        if len(used) == 3:
            return [_oblique(mesh, lower, upper, pixels)]
        margin = 0.03 * span.max() if dim == 1 else 0.0  # curves are drawn as ribbons
        return [_flat(3 - sum(used), lower - margin, upper + margin, pixels)]
    normals = sorted((2, 1, 0), key=lambda axis: round(span[axis] / span.max(), 1))
    levels = _levels(mesh, (lower + upper) / 2, span)
    return [_flat(normal, lower, upper, pixels, levels[normal]) for normal in normals]


def _flat(
    normal: int, lower: np.ndarray, upper: np.ndarray, pixels: int, level: float | None = None
) -> View:
    """Look along the axis `normal`, at a plane mesh or at the slice of a solid at `level`."""
    right, up = (axis for axis in range(3) if axis != normal)
    low, high = lower[[right, up]], upper[[right, up]]
    caption = ""
    if level is not None:
        span = upper[normal] - lower[normal]
        shown = coordinate_text(level if abs(level) > 2e-3 * span else 0, span, 4)
        caption = f"{'xyz'[normal]} = {shown}"
        level += NUDGE * span
    labels = ("xyz"[right], "xyz"[up])
    shape = _shape(high - low, pixels)
    return View(np.eye(3)[[right, up, normal]], low, high, shape, labels, level, caption)


def _levels(mesh: Mesh, middle: np.ndarray, span: np.ndarray) -> np.ndarray:
    """Find where to slice each axis: in the middle, or in the nearest cell if that is a gap."""
    cells, levels = owned_cells(mesh), middle.copy()
    for axis, x in enumerate(mesh.geometry.x.T):
        above, offer = x > middle[axis] + NUDGE * span[axis], (np.inf, 0.0)
        if len(cells):
            first = above[cells[:, 0]]
            if any((above[column] != first).any() for column in cells.T[1:]):
                offer = (0.0, middle[axis])
            else:
                centres = sum(x[column] for column in cells.T) / cells.shape[1]
                offer = min(zip(abs(centres - middle[axis]), centres, strict=True))
        levels[axis] = min(mesh.comm.allgather(offer))[1]
    return levels


def _oblique(mesh: Mesh, lower: np.ndarray, upper: np.ndarray, pixels: int) -> View:
    """Look at a surface or a curve in space from the first camera that sees enough of it."""
    azimuth, elevation = np.radians(CAMERAS).T
    rights = np.column_stack([-np.sin(azimuth), np.cos(azimuth), 0 * azimuth])
    level = np.cross(rights, [0, 0, 1])
    eyes = level * np.cos(elevation)[:, None] + np.outer(np.sin(elevation), [0, 0, 1])
    best = 0
    if mesh.topology.dim == 2:
        a, b, c = mesh.geometry.x[owned_cells(mesh)[:, :3].T]
        areas = mesh.comm.allreduce(abs(np.cross(b - a, c - a) @ eyes.T).sum(axis=0))
        best = int(np.argmax(areas > EDGE_ON * areas.max()))
    axes = np.array([rights[best], np.cross(eyes[best], rights[best]), eyes[best]])
    centre, reach = axes[:2] @ (lower + upper) / 2, abs(axes[:2]) @ (upper - lower) / 2
    reach = reach.clip(min=reach.max() / 4) * 1.02
    return View(axes, centre - reach, centre + reach, _shape(reach, pixels))


def _shape(span: np.ndarray, pixels: int) -> tuple[int, int]:
    """Choose the rows and columns of a picture, which has `pixels` of each if it is square."""
    ratio = span[1] / span[0]
    if not 1 / SLENDER <= ratio <= SLENDER:
        ratio = 1 / 3 if ratio < 1 else 3
    stretch = np.sqrt(ratio).clip(2 / 3, 3 / 2)
    longest = pixels * max(stretch, 1 / stretch)
    return round(longest * min(ratio, 1)), round(longest * min(1 / ratio, 1))
