"""Drawing with Matplotlib, on rank 0. This module is slow to import, so others import it late.

Figures are laid out by hand, in inches: automatic layout draws each one twice.
"""

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import product
from pathlib import Path

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from fracfem.errors import RunError
from fracfem.files.views import View

DPI = 130
STYLE = {
    "font.size": 10,
    "axes.titlesize": 10,
    "axes.edgecolor": "0.35",
    "axes.linewidth": 0.7,
    "axes.formatter.limits": (-3, 4),
    "axes.formatter.useoffset": False,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "grid.color": "0.9",
    "legend.frameon": False,
    "lines.linewidth": 1.8,
    "text.usetex": False,
}
type Panel = tuple[View, np.ndarray, np.ndarray | None, str]  # view, values, light, caption


@contextmanager
def figure(path: str | os.PathLike, width: float, height: float) -> Iterator[Figure]:
    """A figure that is saved at the end of the block. It leaves pyplot and its settings alone."""
    with matplotlib.rc_context(STYLE), np.errstate(all="ignore"):  # type: ignore[arg-type]
        drawing = Figure((width, height), DPI)
        FigureCanvasAgg(drawing)
        yield drawing
        try:
            Path(path).parent.mkdir(parents=True, exist_ok=True)
            drawing.savefig(path, dpi=DPI)
        except OSError as error:
            raise RunError(
                f"The plot '{path}' could not be written: {error.strerror}. "
                "Free some space, or choose another folder."
            ) from None


@contextmanager
def graphs(path: str | os.PathLike, count: int = 1, *, legend: int = 0) -> Iterator[list[Axes]]:
    """Graphs one above another, with room at the right for a legend of so many letters."""
    tall, room = 3.3 if count == 1 else 2.2, 0.7 + 0.08 * legend if legend else 0.3
    with figure(path, 6.1 + room, 0.6 + count * (tall + 0.4)) as drawing:
        rows = [_place(drawing, 0.9, 0.6 + n * (tall + 0.4), 5.2, tall) for n in range(count)][::-1]
        for axes in rows:
            axes.grid()
            axes.set_axisbelow(True)
        yield rows
        for axes in rows:
            if legend and axes.get_legend_handles_labels()[0]:
                axes.legend(loc="upper left", bbox_to_anchor=(1, 1), handlelength=1.6)


def draw_profiles(path: str | os.PathLike, panels: Sequence[Panel], title: str) -> None:
    """Functions on a line, in one graph."""
    with graphs(path, legend=max(len(caption) for *_, caption in panels)) as (axes,):
        shades = matplotlib.colormaps["viridis"](np.linspace(0, 0.85, len(panels)))
        for (view, image, _, caption), shade in zip(panels, shades, strict=True):
            x = np.linspace(view.lower[0], view.upper[0], view.shape[1])
            axes.plot(x, drawable(image[0]), color=shade if caption else "C0", label=caption)
        axes.set(
            xlabel=view.labels and view.labels[0], ylabel="u", xlim=x[[0, -1]], title=literal(title)
        )
        level_off(axes)


def draw_pictures(
    path: str | os.PathLike,
    panels: Sequence[Panel],
    title: str,
    box: tuple[np.ndarray, np.ndarray],
    *,
    separately: bool = False,
) -> None:
    """Pictures in rows, on one colour scale unless `separately` and that would blank some."""
    aspect = max(view.aspect for view, *_ in panels)
    columns = min(len(panels), 1 if aspect < 0.3 else 2 if aspect < 0.6 and separately else 3)
    columns = 2 if len(panels) == 4 and columns == 3 else columns
    rows = -(-len(panels) // columns)
    size = 4.6 if len(panels) == 1 else 2.8
    width = min(size / aspect, 7.0 if columns == 1 else 4.0, size * max(aspect**-0.5, 1))
    width = 7.0 if aspect < 0.3 else width
    height = width * aspect
    scales = [_scale([image]) for _, image, *_ in panels]
    common = _scale([image for _, image, *_ in panels])
    faint = min(_breadth(scale) for scale in scales) < _breadth(common) / 8
    separately = separately and faint
    across, down, top = width + (1.7 if separately else 0.8), height + 0.85, 0.35 * bool(title)
    total = (columns * across + (0.2 if separately else 1.2), rows * down + top + 0.1)
    with figure(path, *total) as drawing:
        for index, (view, image, light, caption) in enumerate(panels):
            left, bottom = (
                0.8 + index % columns * across,
                0.55 + (rows - 1 - index // columns) * down,
            )
            axes = _place(drawing, left, bottom, width, height)
            scale = scales[index] if separately else common
            _picture(axes, view, scale.to_rgba(drawable(image)), light, box)
            axes.set_title(caption)
            if separately:
                drawing.colorbar(scale, _place(drawing, left + width + 0.12, bottom, 0.12, height))
        if not separately:
            bar = _place(drawing, columns * across + 0.2, 0.55, 0.16, (rows - 1) * down + height)
            drawing.colorbar(common, bar)
        above = 0.3 if panels[0][3] else 0.55
        drawing.text(0.5, 1 - above / total[1], literal(title), ha="center", size=12)


def drawable(values: Sequence[float] | np.ndarray) -> np.ndarray:
    """The values, less those of a run that blew up, on which Matplotlib would overflow."""
    values = np.asarray(values, float)
    return np.where(abs(values) < 1e150, values, np.nan)


def literal(text: str) -> str:
    """Names come from users, and a dollar sign in one does not start a formula."""
    return text.replace("$", r"\$")


def level_off(axes: Axes) -> None:
    """Draw what is constant up to the solver's tolerance as constant, not as magnified noise."""
    low, high = axes.get_ylim()
    if high - low < 1e-7 * abs(high):
        axes.set_ylim(high - 0.05 * abs(high), high + 0.05 * abs(high))


def _place(drawing: Figure, left: float, bottom: float, width: float, height: float) -> Axes:
    wide, tall = drawing.get_size_inches()
    return drawing.add_axes((left / wide, bottom / tall, width / wide, height / tall))


def _scale(images: Sequence[np.ndarray]) -> ScalarMappable:
    """Blue and red about zero for values of both signs, or else from dark to bright."""
    values = drawable(np.concatenate([image.ravel() for image in images]))
    values = values[~np.isnan(values)]
    low, high = (values.min(), values.max()) if len(values) else (0.0, 0.0)
    reach = max(-low, high)
    if min(-low, high) > 0.2 * reach:
        return ScalarMappable(Normalize(-reach, reach), "RdBu_r")
    if high - low <= 1e-7 * reach:
        low, high = low - (0.05 * reach or 1), high + (0.05 * reach or 1)
    return ScalarMappable(Normalize(low, high), "viridis")


def _breadth(scale: ScalarMappable) -> float:
    low, high = scale.get_clim()
    return high - low


def _picture(
    axes: Axes,
    view: View,
    colours: np.ndarray,
    light: np.ndarray | None,
    box: tuple[np.ndarray, np.ndarray],
) -> None:
    if light is not None:
        colours[..., :3] *= np.nan_to_num(light)[..., None].clip(0, 1)
    (left, bottom), (right, top) = view.lower, view.upper
    pixels = (255 * colours).round().astype(np.uint8)
    extent = (left, right, bottom, top)
    axes.imshow(pixels, origin="lower", extent=extent, aspect="auto", interpolation="bilinear")
    axes.set_box_aspect(view.aspect)
    if view.labels:
        axes.set(xlabel=view.labels[0], ylabel=view.labels[1], facecolor="0.93")
        axes.spines[:].set_visible(True)
        axes.xaxis.set_major_locator(MaxNLocator("auto", steps=[1, 2, 5, 10]))
        axes.yaxis.set_major_locator(MaxNLocator("auto", steps=[1, 2, 5, 10]))
    else:
        axes.set_axis_off()
        _outline(axes, view, *box)


def _outline(axes: Axes, view: View, lower: np.ndarray, upper: np.ndarray) -> None:
    """The bounding box behind an oblique view, with the range of each axis."""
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
        axes.annotate(
            f"{name} from {lower[axis]:.3g} to {upper[axis]:.3g}",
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
