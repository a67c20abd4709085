"""Laying out and colouring pictures of a field, on rank 0. Slow to import, like `figures`."""

import math
import os
from collections.abc import Sequence
from itertools import product

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.ticker import MaxNLocator

from fracfem.geometry.rounding import coordinate_text
from fracfem.plots import figures
from fracfem.plots.figures import BOTTOM, FLAT, LEFT, drawable, figure, literal, place
from fracfem.plots.views import Panel, View

type Box = tuple[np.ndarray, np.ndarray]

# A field has both signs if, on either side, this share of the pixels is beyond this share of its
# largest value. A thin undershoot, as a projection leaves beside a jump, then does not count.
SIGNED_PIXELS, SIGNED_VALUE = 0.004, 0.2


def draw_views(path: str | os.PathLike, panels: Sequence[Panel], title: str, box: Box) -> None:
    """Draw views of one field side by side, on one colour scale."""
    sizes = [_size(panel.view, 4.6 if len(panels) == 1 else 2.9) for panel in panels]
    lefts = LEFT + np.cumsum([0, *(width + LEFT for width, _ in sizes)])
    tall = max(height for _, height in sizes)
    scale = _scale([panel.image for panel in panels])
    total = (lefts[-1] + 0.4, tall + (1.35 if panels[0].caption else 1.1))
    with figure(path, *total) as drawing:
        for panel, left, (width, height) in zip(panels, lefts, sizes, strict=False):
            axes = place(drawing, left, BOTTOM + (tall - height) / 2, width, height)
            _picture(axes, panel, scale, box)
            if labels := panel.view.labels:
                axes.set(xlabel=labels[0], ylabel=labels[1])
        drawing.colorbar(scale, place(drawing, lefts[-1] - 0.65, BOTTOM, 0.16, tall))
        drawing.text(0.5, 1 - 0.33 / total[1], literal(title), ha="center", size=12)


def draw_history(path: str | os.PathLike, panels: Sequence[Panel], title: str, box: Box) -> None:
    """Draw one view at several times, on one colour scale unless that would blank most."""
    view = panels[0].view
    columns = min(len(panels), 2 if view.aspect < 0.6 or len(panels) == 4 else 3)
    rows = math.ceil(len(panels) / columns)
    width, height = _size(view, 2.6)
    common = _scale([panel.image for panel in panels])
    scales = [_scale([panel.image]) for panel in panels]
    apart = (
        np.median([np.ptp(scale.get_clim()) for scale in scales]) < np.ptp(common.get_clim()) / 5
    )
    across, down = width + (1.1 if apart else 0.25), height + 0.45
    total = (columns * across + (0.9 if apart else 1.95), rows * down + (0.9 if title else 0.6))
    with figure(path, *total) as drawing:
        for index, panel in enumerate(panels):
            row, column = divmod(index, columns)
            left, bottom = LEFT + column * across, BOTTOM + (rows - 1 - row) * down
            axes = place(drawing, left, bottom, width, height)
            _picture(axes, panel, scales[index] if apart else common, box)
            # Ticks take most of the time of drawing, so only one panel has them.
            if view.labels and (row, column) == (rows - 1, 0):
                axes.set(xlabel=view.labels[0], ylabel=view.labels[1])
            else:
                axes.xaxis.set_visible(False)
                axes.yaxis.set_visible(False)
            if apart:
                bar = place(drawing, left + width + 0.1, bottom, 0.1, height)
                drawing.colorbar(scales[index], bar, ticks=MaxNLocator(3))
        if not apart:
            bar = place(drawing, LEFT + columns * across, BOTTOM, 0.16, rows * down - 0.45)
            drawing.colorbar(common, bar)
        drawing.text(0.5, 1 - 0.3 / total[1], literal(title), ha="center", size=12)


def _size(view: View, square: float) -> tuple[float, float]:
    """The width and height in inches of a view that would have this side if it were square."""
    width = min(square * min(view.aspect**-0.5, 1.5), 1.25 * square / view.aspect)
    return width, width * view.aspect


def _scale(images: Sequence[np.ndarray]) -> ScalarMappable:
    """Choose colours: blue and red about zero for values of both signs, or else dark to bright."""
    values = drawable(np.concatenate([image.ravel() for image in images]))
    values = values[~np.isnan(values)]
    low, high = (values.min(), values.max()) if len(values) else (0.0, 0.0)
    reach = max(-low, high)
    beyond = SIGNED_VALUE * reach
    if min((values < -beyond).sum(), (values > beyond).sum()) > SIGNED_PIXELS * len(values):
        return ScalarMappable(Normalize(-reach, reach), "RdBu_r")
    if high - low <= FLAT * reach:
        low, high = low - (0.05 * reach or 1), high + (0.05 * reach or 1)
    return ScalarMappable(Normalize(low, high), "viridis")


def _picture(axes: Axes, panel: Panel, scale: ScalarMappable, box: Box) -> None:
    view, image, light, caption = panel
    axes.set_title(caption)
    pixels = scale.to_rgba(drawable(image), bytes=True)
    if light is not None:
        pixels[..., :3] = pixels[..., :3] * np.nan_to_num(light)[..., None].clip(0, 1)
    (left, bottom), (right, top) = view.lower, view.upper
    extent = (left, right, bottom, top)
    axes.imshow(pixels, origin="lower", extent=extent, aspect="auto", interpolation="nearest")
    if view.labels:
        axes.set_facecolor("0.82")
        axes.spines[:].set_visible(True)
        for axis in (axes.xaxis, axes.yaxis):
            axis.set_major_locator(MaxNLocator(min(5, axis.get_tick_space()), steps=[1, 2, 5, 10]))
            figures.count_from_nearby(axis)
    else:
        axes.set_axis_off()
        _outline(axes, view, *box)


def _outline(axes: Axes, view: View, lower: np.ndarray, upper: np.ndarray) -> None:
    """Draw the bounding box behind an oblique view, with the range of each axis."""
    corners = np.array(list(product(*zip(lower, upper, strict=True))))
    centre = view.axes[:2] @ (lower + upper) / 2
    for axis, name in enumerate("xyz"):
        starts = corners[corners[:, axis] == lower[axis]]
        ends = starts + np.eye(3)[axis] * (upper - lower)
        edges = np.stack([starts, ends], axis=1) @ view.axes[:2].T
        for edge in edges:
            axes.plot(*edge.T, color="0.8", linewidth=0.7, zorder=-1, scalex=False, scaley=False)
        middles = edges.mean(axis=1)
        spot = middles[middles[:, 0 if name == "z" else 1].argmin()]
        dx, dy = edges[0, 1] - edges[0, 0]
        outward = np.array([-dy, dx]) / np.hypot(dx, dy)
        low, high = (coordinate_text(end[axis], (upper - lower)[axis], 3) for end in (lower, upper))
        axes.annotate(
            f"{name} from {low} to {high}",
            spot,
            10 * outward * np.sign(outward @ (spot - centre)),
            textcoords="offset points",
            rotation=90 if name == "z" else np.degrees(np.arctan(dy / dx)),
            rotation_mode="anchor",
            ha="center",
            va="center",
            size=8,
            color="0.35",
        )
