"""The plot of a fit: each curve's data and models, with the residuals below."""

import math
import os
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

if TYPE_CHECKING:
    from matplotlib.axes import Axes

DPI = 200  # enough for print
MOST_COLUMNS = 3
# In inches: a panel's graph, its residuals, and the margins round them.
WIDE, TALL, STRIP, GAP, LEFT, RIGHT, BOTTOM, TOP = 5.2, 2.9, 1.0, 0.12, 0.9, 0.25, 0.55, 0.2
CROWDED = 0.08  # time goes on a logarithmic axis if half the data lie in this first share of it
STRAIGHT = 1e-3  # points that stray less than this share of their extent lie on a line
# If a rival's residuals are so many times the fit's, the strip spans only that many times those.
DWARFING, ZOOMED = 10, 2.5
MANY_POINTS, LONGEST_LABEL = 300, 40
STYLES = (("#1f5fa8", "-", "o"), ("#d1600f", "--", "x"))  # told apart in grey too


class Line(NamedTuple):
    """A model along the axis of its graph."""

    places: np.ndarray
    values: np.ndarray


class Prediction(NamedTuple):
    """One model of one curve: its values and residuals at the data, and perhaps a finer line."""

    label: str
    values: np.ndarray
    line: Line | None
    residuals: np.ndarray


class Comparison(NamedTuple):
    """One curve. `places` are its times, or for a profile its points, as (datum, axis)."""

    name: str
    quantity: str
    residual: str
    places: np.ndarray
    data: np.ndarray
    logarithmic: bool
    predictions: Sequence[Prediction]


def along_line(points: np.ndarray) -> int | None:
    """Return the axis along which points spread most, if they lie on one straight line."""
    sizes = np.linalg.svd(points - points.mean(axis=0), compute_uv=False)
    return None if (sizes[1:] > STRAIGHT * sizes[0]).any() else int(np.ptp(points, axis=0).argmax())


def plot_fit(path: str | os.PathLike, curves: Sequence[Comparison]) -> None:
    """Draw a panel for each curve, in rows of up to three."""
    from fracfem.plots.figures import figure, place

    columns = 2 if len(curves) == 4 else min(len(curves), MOST_COLUMNS)
    rows, wide = math.ceil(len(curves) / columns), WIDE if columns == 1 else 0.75 * WIDE
    width, height = LEFT + wide + RIGHT, BOTTOM + STRIP + GAP + TALL + TOP
    with figure(path, columns * width, rows * height) as drawing:
        drawing.set_dpi(DPI / max(1, rows / 4))
        for index, curve in enumerate(curves):
            left = LEFT + index % columns * width
            bottom = BOTTOM + (rows - 1 - index // columns) * height
            upper = place(drawing, left, bottom + STRIP + GAP, wide, TALL)
            lower = place(drawing, left, bottom, wide, STRIP)
            upper.sharex(lower)
            _draw(upper, lower, curve)


def _draw(upper: "Axes", lower: "Axes", curve: Comparison) -> None:
    from fracfem.plots.figures import count_from_nearby, drawable, literal

    x, label = _abscissa(curve)
    order, size = x.argsort(), 4.5 if len(x) < MANY_POINTS else 2
    spread = label == "t" and x.min() > 0 and np.median(x) < CROWDED * x.max()
    dots = {"linestyle": "", "markersize": size, "markeredgewidth": 0.9}
    # Matplotlib leaves a label that starts with an underscore out of the legend.
    name = literal(curve.name.lstrip("_"))
    upper.plot(x, curve.data, "o", color="0.1", fillstyle="none", label=name, zorder=3, **dots)  # type: ignore[arg-type]
    sizes = [np.abs(model.residuals).max() for model in curve.predictions]
    edge = ZOOMED * sizes[0] if max(sizes) > DWARFING * sizes[0] > 0 else math.inf
    lower.axhline(0, color="0.35", linewidth=0.7)
    for rank, (model, style) in enumerate(zip(curve.predictions, STYLES, strict=False)):
        (colour, dashes, marker), layer = style, 2.5 - rank / 10
        places, values = model.line or (x[order], model.values[order])
        if spread:
            values = np.where(places < x.min(), np.nan, values)
        upper.plot(places, drawable(values), dashes, color=colour, label=model.label, zorder=layer)
        sides = np.sign(model.residuals) * (np.abs(model.residuals) > edge)
        shown = drawable(model.residuals.clip(-edge, edge))
        for side, sign in ((0, marker), (1, "^"), (-1, "v")):  # arrows point off the scale
            here = sides == side
            lower.plot(x[here], shown[here], sign, color=colour, zorder=layer, **dots)  # type: ignore[arg-type]
    if spread:
        lower.set(xscale="log", xlim=(x.min() / 1.3, x.max() * 1.3))
    else:
        count_from_nearby(lower.xaxis)
    if curve.logarithmic:
        upper.set_yscale("log", nonpositive="mask")
        upper.set_ylim(curve.data.min() / 3, curve.data.max() * 3)
    reach = 1.15 * edge if edge < math.inf else max(map(abs, lower.get_ylim()))
    lower.set(xlabel=label, ylim=(-reach, reach))
    lower.set_ylabel(curve.residual, fontsize=9)
    upper.set_ylabel(literal(curve.quantity) if len(curve.quantity) < LONGEST_LABEL else name)
    upper.tick_params(labelbottom=False)
    upper.legend(loc="best")
    lower.figure.align_ylabels([upper, lower])


def _abscissa(curve: Comparison) -> tuple[np.ndarray, str]:
    """Return where to draw each datum, and the label of that axis."""
    if curve.places.ndim == 1:
        return curve.places, "t"
    if (axis := along_line(curve.places)) is not None:
        return curve.places[:, axis], "xyz"[axis]
    return curve.predictions[0].values.argsort().argsort() + 1.0, "points, in the order of the fit"
