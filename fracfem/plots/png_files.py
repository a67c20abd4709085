"""PNG plots. Those of a field are collective; the graphs are for rank 0 alone."""

import math
import os
import zipfile
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from dolfinx.fem import FunctionSpace
from dolfinx.mesh import Mesh

from fracfem.geometry.domain import bounding_box
from fracfem.parallel import together
from fracfem.plots.raster import Raster
from fracfem.plots.views import Panel, views
from fracfem.storage.whole_files import replacing, reporting

if TYPE_CHECKING:
    from matplotlib.axes import Axes

type Values = Sequence[float] | np.ndarray

PANELS = 6
SLICE_PIXELS, FIELD_PIXELS, SNAPSHOT_PIXELS = 348, 552, 312  # along the side of a square picture
SPIKE = 4  # times the later values, an early one is cut off
COLOURS = 10  # that Matplotlib has for curves, and so the most that a legend can tell apart


def plot_field(path: str | os.PathLike, V: FunctionSpace, array: np.ndarray, *, title: str) -> None:
    """Plot a field: a graph in 1D, a picture of a surface, or the middle slices of a solid."""
    panels = []
    for view in views(V.mesh, SLICE_PIXELS if V.mesh.topology.dim == 3 else FIELD_PIXELS):
        raster = Raster(V, view)
        panels.append(Panel(view, raster.image(array), raster.light, view.caption))
    _draw(path, V.mesh, panels, title, over_time=False)


class Snapshots:
    """Small pictures of a field over time, for one plot. Every call is collective."""

    def __init__(self, V: FunctionSpace) -> None:
        self._mesh = V.mesh
        self._raster = Raster(V, views(V.mesh, SNAPSHOT_PIXELS)[0])
        self._images: list[tuple[float, np.ndarray]] = []  # on rank 0

    def add(self, array: np.ndarray, t: float) -> None:
        """Keep a picture. Beyond a few dozen, the most crowded are dropped."""
        image = self._raster.image(array)
        if self._mesh.comm.rank == 0:
            self._images.append((float(t), image))
            self._images = _thinned(self._images, 4 * PANELS)

    def plot(self, path: str | os.PathLike) -> None:
        """Draw up to six of the pictures, the first and last among them, if there are any."""
        view, light = self._raster.view, self._raster.light
        chosen = _thinned(self._images, PANELS)
        captions = _captions([t for t, _ in chosen])
        panels = [Panel(view, shot[1], light, c) for shot, c in zip(chosen, captions, strict=True)]
        _draw(path, self._mesh, panels, view.caption and f"Slice at {view.caption}", over_time=True)

    def save(self, path: str | os.PathLike) -> None:
        """Keep the pictures for a resumed run."""
        with reporting(f"'{path}' could not be written"), together(self._mesh.comm):
            if self._mesh.comm.rank == 0:
                times, images = [t for t, _ in self._images], [i for _, i in self._images]
                with replacing(Path(path)) as file:
                    np.savez(file, times=times, images=images)

    def load(self, path: str | os.PathLike, until: float) -> None:
        """Take the saved pictures up to a time. A lost file costs only those panels."""
        if self._mesh.comm.rank > 0:
            return
        damage = (OSError, ValueError, KeyError, EOFError, RuntimeError, zipfile.BadZipFile)
        with suppress(*damage), open(path, "rb") as file, np.load(file) as saved:
            pairs = zip(saved["times"].tolist(), saved["images"], strict=True)
            shape = self._raster.view.shape
            self._images = [(t, image) for t, image in pairs if t <= until and image.shape == shape]


def plot_series(path: str | os.PathLike, times: Values, columns: Mapping[str, Values]) -> None:
    """Plot columns over time. One named "integral" has other units, and so a graph of its own."""
    from fracfem.plots import figures

    times = np.asarray(times, float)
    sets = [[n for n in columns if n != "integral"], [n for n in columns if n == "integral"]]
    sets = [names for names in sets if names] or [[]]
    with figures.graphs(path, len(sets), legend=max(map(len, columns), default=0)) as rows:
        for axes, names in zip(rows, sets, strict=True):
            for index, name in enumerate(names):
                style = {"min": ":", "max": "--"}.get(name)
                axes.plot(
                    times,
                    figures.drawable(columns[name]),
                    style or ("-" if len(times) > 1 else "o"),
                    color="0.45" if style and len(names) > 2 else f"C{index % COLOURS}",
                    label=figures.literal(name) if index < COLOURS else None,
                )
            if _settles_early(times, list(columns.values())):
                axes.set_xscale("log")
                axes.set_xlim(max(times[1], 1e-8 * times[-1]), times[-1])
            figures.level_off(axes)
        rows[-1].set_xlabel("t")


def plot_measures(path: str | os.PathLike, times: Values, columns: Mapping[str, Values]) -> None:
    """Plot each measure over time in a graph of its own, since their units differ."""
    from fracfem.plots import figures

    times = np.asarray(times, float)
    across = math.ceil(math.sqrt(len(columns) / 2))
    down = math.ceil(len(columns) / across)
    wide, tall = (5.2, 3.3) if len(columns) == 1 else (4.4, 2.0)
    column, row = wide + figures.LEFT, tall + figures.BOTTOM + 0.25
    with figures.figure(path, across * column + 0.3, down * row + 0.15) as drawing:
        for index, (name, values) in enumerate(columns.items()):
            left, bottom = index % across * column, (down - 1 - index // across) * row
            axes = figures.place(drawing, left + figures.LEFT, bottom + figures.BOTTOM, wide, tall)
            values = figures.drawable(values)
            axes.plot(times, values, color=f"C{index % COLOURS}")
            axes.set(xlabel="t", title=figures.literal(name[:50]))
            axes.grid()
            _show_the_bulk(axes, times, values)
            figures.level_off(axes)


def _show_the_bulk(axes: "Axes", times: np.ndarray, values: np.ndarray) -> None:
    """Cut off a spike at the start, such as that of a flux, which would flatten all the rest."""
    known = np.isfinite(values)
    late = values[known & (times >= 0.01 * times[-1])]
    spread = np.ptp(late) if len(late) else 0.0
    if spread and np.abs(values[known]).max() > SPIKE * np.abs(late).max():
        low, high = values[known].min(), values[known].max()
        low, high = max(low, late.min() - spread), min(high, late.max() + spread)
        axes.set_ylim(low - 0.05 * spread, high + 0.05 * spread)
    elif _settles_early(times[known], [values[known]]):
        axes.set_xscale("log")
        axes.set_xlim(max(times[1], 1e-8 * times[-1]), times[-1])


def plot_steps(path: str | os.PathLike, times: Values) -> None:
    """Plot the size of each step against the time that it reached, on logarithmic scales."""
    from fracfem.plots import figures

    times = np.asarray(times, float)
    with figures.graphs(path) as (axes,):
        if len(times) > 1:
            axes.loglog(times[1:], np.diff(times), ".-", linewidth=0.8, markersize=4)
        axes.set(xlabel="t", ylabel="step size", title=f"Steps taken: {max(len(times) - 1, 0)}")


def plot_errors(path: str | os.PathLike, times: Values, errors: Values) -> None:
    """Plot the error at each time, on logarithmic scales unless it is 0 throughout."""
    from fracfem.plots import figures

    errors = figures.drawable(errors)
    with figures.graphs(path) as (axes,):
        if (errors > 0).any():
            axes.loglog(
                times, np.where(errors > 0, errors, np.nan), ".-", linewidth=0.8, markersize=4
            )
        else:
            axes.plot(times, errors)
        axes.set(xlabel="t", ylabel="largest nodal error")


def plot_study(
    path: str | os.PathLike,
    sizes: Values,
    errors: Mapping[str, Values],
    *,
    slope: float | None,
    label: str,
) -> None:
    """Plot errors against sizes named `label`, with a guide line for the expected order `slope`.

    The guide falls towards the last size, so sizes may be counts that grow or lengths that shrink.
    """
    from fracfem.plots import figures

    sizes = np.asarray(sizes, float)
    curves = {name: figures.drawable(values) for name, values in errors.items()}
    curves = {name: np.where(e > 0, e, np.nan) for name, e in curves.items() if (e > 0).any()}
    with figures.graphs(path, legend=max([10, *map(len, curves)])) as (axes,):
        axes.set_xscale("log")
        for index, (name, values) in enumerate(curves.items()):
            axes.loglog(
                sizes, values, "osD^v"[index % 5] + "-", markersize=5, label=figures.literal(name)
            )
        if slope and curves and len(sizes) > 1:
            guide = np.exp(abs(slope * np.log(sizes / sizes[-1])))
            guide *= 0.6 * np.nanmin(np.array(list(curves.values())) / guide)
            axes.loglog(sizes, guide, "--", color="0.4", lw=1.2, label=f"order {abs(slope):.3g}")
        counts = (sizes == sizes.round()).all() and sizes.max() < 1e7
        axes.set_xticks(sizes, [f"{size:.0f}" if counts else f"{size:.3g}" for size in sizes])
        axes.set_xticks([], minor=True)
        axes.set(xlabel=figures.literal(label), ylabel="error")


def _draw(
    path: str | os.PathLike, mesh: Mesh, panels: list[Panel], title: str, *, over_time: bool
) -> None:
    box = bounding_box(mesh)
    with together(mesh.comm):
        if mesh.comm.rank == 0 and panels:
            from fracfem.plots import figures, pictures

            if panels[0].view.shape[0] == 1:
                figures.draw_profiles(path, panels, title)
            else:
                draw = pictures.draw_history if over_time else pictures.draw_views
                draw(path, panels, title, box)


def _thinned(images: list[tuple[float, np.ndarray]], most: int) -> list[tuple[float, np.ndarray]]:
    """Drop the pictures whose neighbours are closest in time, until only so many are left."""
    images = list(images)
    while len(images) > most:
        times = np.array([t for t, _ in images])
        del images[1 + int(np.argmin(times[2:] - times[:-2]))]
    return images


def _captions(times: list[float]) -> list[str]:
    """Write the times with as few digits as tell them apart."""
    digits = next((n for n in range(3, 17) if len({f"{t:.{n}g}" for t in times}) == len(times)), 3)
    return [f"t = {t:.{digits}g}" for t in times]


def _settles_early(times: np.ndarray, columns: list[Values]) -> bool:
    """Whether nearly all change is over so soon that a linear time axis would hide it."""
    if len(times) < 10 or times[1] > 1e-4 * times[-1]:
        return False
    late = times >= 0.01 * times[-1]
    with np.errstate(all="ignore"):
        changes = [(np.ptp(np.asarray(c)[late]), np.ptp(c), np.abs(c).max()) for c in columns]
    moving = [after < 0.2 * whole for after, whole, size in changes if whole > 1e-6 * size]
    return bool(moving) and all(moving)
