"""Drawing with Matplotlib, on rank 0. This module is slow to import, so others import it late.

Figures are laid out by hand, in inches: automatic layout draws each one twice.
"""

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.ticker import ScalarFormatter

from fracfem.plots.views import Panel
from fracfem.storage.whole_files import replacing, reporting

DPI = 120
FAR = 1e4  # times its length from the origin, an axis has labels too long to fit
LEFT, BOTTOM = 0.9, 0.6  # inches of margin, for the ticks and labels
LARGEST = 1e150  # Matplotlib overflows on values beyond this
FLAT = 1e-7  # values that vary by less than this share of their size are drawn as constant
STYLE = {
    "font.size": 10,
    "axes.titlesize": 10,
    "axes.titley": 1.0,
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


@contextmanager
def figure(path: str | os.PathLike, width: float, height: float) -> Iterator[Figure]:
    """A figure that is saved at the end of the block. It leaves pyplot and its settings alone."""
    with matplotlib.rc_context(STYLE), np.errstate(all="ignore"):  # type: ignore[arg-type]
        drawing = Figure((width, height), DPI)
        canvas = FigureCanvasAgg(drawing)
        yield drawing
        with reporting(f"The plot '{path}' could not be written"), replacing(Path(path)) as file:
            canvas.print_png(file, pil_kwargs={"compress_level": 2})


@contextmanager
def graphs(path: str | os.PathLike, count: int = 1, *, legend: int = 0) -> Iterator[list[Axes]]:
    """Graphs one above another, with room at the right for a legend of so many letters."""
    tall, room = 3.3 if count == 1 else 2.2, 0.7 + 0.08 * legend if legend else 0.3
    with figure(path, 6.1 + room, BOTTOM + count * (tall + 0.4)) as drawing:
        rows = [place(drawing, LEFT, BOTTOM + n * (tall + 0.4), 5.2, tall) for n in range(count)]
        for axes in rows:
            axes.grid()
            axes.set_axisbelow(True)
        yield rows[::-1]
        for axes in rows:
            if legend and axes.get_legend_handles_labels()[0]:
                axes.legend(loc="upper left", bbox_to_anchor=(1, 1), handlelength=1.6)


def draw_profiles(path: str | os.PathLike, panels: Sequence[Panel], title: str) -> None:
    """Draw functions on a line as curves in one graph."""
    with graphs(path, legend=max(len(panel.caption) for panel in panels)) as (axes,):
        shades = matplotlib.colormaps["viridis"](np.linspace(0, 0.85, len(panels)))
        for (view, image, _, caption), shade in zip(panels, shades, strict=True):
            x = np.linspace(view.lower[0], view.upper[0], view.shape[1])
            axes.plot(x, drawable(image[0]), color=shade if caption else "C0", label=caption)
        axes.set(
            xlabel=view.labels and view.labels[0], ylabel="u", xlim=x[[0, -1]], title=literal(title)
        )
        count_from_nearby(axes.xaxis)
        level_off(axes)


def drawable(values: Sequence[float] | np.ndarray) -> np.ndarray:
    """Replace by NaN the huge values of a run that blew up."""
    values = np.asarray(values, float)
    return np.where(abs(values) < LARGEST, values, np.nan)


def literal(text: str) -> str:
    """Escape a user's text, so that a dollar sign in it does not start a formula."""
    return text.replace("$", r"\$")


def level_off(axes: Axes) -> None:
    """Draw what is constant up to the solver's tolerance as constant, not as magnified noise."""
    low, high = axes.get_ylim()
    if high - low < FLAT * abs(high):
        axes.set_ylim(high - 0.05 * abs(high), high + 0.05 * abs(high))


def count_from_nearby(axis: Axis) -> None:
    """Label an axis that lies far from the origin by an offset and short numbers."""
    low, high = axis.get_view_interval()
    if max(abs(low), abs(high)) > FAR * abs(high - low):
        axis.set_major_formatter(ScalarFormatter(useOffset=True))


def place(drawing: Figure, left: float, bottom: float, width: float, height: float) -> Axes:
    """Add axes at a position and of a size that are given in inches."""
    wide, tall = drawing.get_size_inches()
    return drawing.add_axes((left / wide, bottom / tall, width / wide, height / tall))
