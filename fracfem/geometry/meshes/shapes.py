"""The built-in meshes: an interval, a rectangle and a box."""

import math
from collections.abc import Sequence

from mpi4py import MPI

import numpy as np

from fracfem.errors import InputError, suggest
from fracfem.geometry.domain import Domain
from fracfem.geometry.meshes.lattices import lattice_mesh
from fracfem.geometry.rounding import coordinate_noise
from fracfem.ram import require_memory

# The cell types of each shape, the default first, and how many of them fill one block of the grid.
SHAPES = {
    "interval": {"interval": 1},
    "rectangle": {"triangle": 2, "quadrilateral": 1},
    "box": {"tetrahedron": 6, "hexahedron": 1},
}
# What DOLFINx holds at its peak while it builds a mesh with its facets, rounded down.
BYTES_PER_CELL = {
    "interval": 150,
    "triangle": 200,
    "quadrilateral": 300,
    "tetrahedron": 300,
    "hexahedron": 600,
}
MOST_LEVELS = 100  # far more than any memory holds, yet the count of cells is still a finite number


def make_shape(
    comm: MPI.Comm,
    shape: str,
    *,
    lower: float | Sequence[float] = 0.0,
    upper: float | Sequence[float] = 1.0,
    cells: int | Sequence[int],
    cell: str | None = None,
    refine: int = 0,
    stretch: float | Sequence[float] = 1.0,
) -> Domain:
    """Make a mesh on a grid. Each refinement cuts every cell in two along every axis. Collective.

    `stretch` is the last cell's length over the first's, before any refinement.
    """
    if shape not in SHAPES:
        raise InputError(f"There is no shape '{shape}'. {suggest(shape, SHAPES)}")
    dim, types = list(SHAPES).index(shape) + 1, SHAPES[shape]
    cell = cell or next(iter(types))
    if cell not in types:
        raise InputError(f"The shape '{shape}' has no cell '{cell}'. {suggest(cell, types)}")
    low, high = _per_axis("lower", lower, dim), _per_axis("upper", upper, dim)
    if not all(a < b for a, b in zip(low, high, strict=True)):
        raise InputError(f"`upper` must exceed `lower` on every axis, but they are {high}, {low}.")
    given = _per_axis("cells", cells, dim)
    if any(count < 1 or count != int(count) for count in given):
        raise InputError(f"`cells` must be whole numbers of at least 1, not {cells}.")
    factor = refinement_factor(refine)
    total = types[cell] * math.prod(count * factor for count in given)
    require_cells(comm, total, cell, "Use fewer `cells`, a lower `refine`, or more nodes.")
    counts = [int(count * factor) for count in given]
    ratios = _per_axis("stretch", stretch, dim)
    growth = [
        math.log(ratio) / (count - 1) / factor if count > 1 else 0.0
        for ratio, count in zip(ratios, given, strict=True)
    ]
    if set(ratios) != {1} and not any(growth):
        raise InputError("`stretch` needs at least 2 `cells` along its axis.")
    for axis, start, end, count, rate in zip("xyz", low, high, counts, growth, strict=False):
        with np.errstate(over="ignore"):
            cuts = np.expm1(abs(rate) * count) / np.expm1(abs(rate)) if rate else count
        if (end - start) / cuts <= coordinate_noise(start, end):
            cure = (
                "Bring `stretch` nearer to 1." if rate else "Move the origin nearer to the shape."
            )
            raise InputError(
                f"Cells of length {(end - start) / cuts:.3g} are lost in the rounding of "
                f"coordinates near {axis} = {end:.3g}. {cure}"
            )
    return Domain(lattice_mesh(comm, cell, low, high, counts, growth))


def refinement_factor(refine: int) -> float:
    """Into how many parts the refinements cut an edge."""
    if isinstance(refine, bool) or not isinstance(refine, int | np.integer) or refine < 0:
        raise InputError(f"`refine` must be a whole number of at least 0, not {refine!r}.")
    return 2.0 ** min(refine, MOST_LEVELS)


def require_cells(comm: MPI.Comm, count: float, cell: str, cure: str) -> None:
    """Refuse a mesh that cannot fit in memory."""
    require_memory(comm, count * BYTES_PER_CELL[cell], f"A mesh of {count:.3g} cells", cure)


def _per_axis(key: str, value: float | Sequence[float], dim: int) -> list[float]:
    values = np.atleast_1d(np.asarray(value, dtype=float))
    if values.shape not in ((1,), (dim,)) or not np.isfinite(values).all():
        raise InputError(f"`{key}` takes one finite number, or one per axis ({dim}), not {value}.")
    return np.broadcast_to(values, dim).tolist()
