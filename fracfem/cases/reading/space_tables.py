"""The tables [mesh] and [space]."""

from pathlib import Path

from fracfem.cases.case import Mesh, Space
from fracfem.cases.reading.table import Table
from fracfem.errors import InputError
from fracfem.expressions.parser import DECIMAL_COMMA
from fracfem.expressions.tree import AXES

# The simplex of each shape, and its tensor cell.
CELLS = {
    "interval": ("interval", "interval"),
    "rectangle": ("triangle", "quadrilateral"),
    "box": ("tetrahedron", "hexahedron"),
}
MAX_DEGREE = 16
SYMMETRIES = ("none", "cylindrical", "spherical")


def read_space(table: Table, kind: str) -> Space:
    method = table.choice("method", ("galerkin", "lumped", "finite-difference"), "galerkin")
    degree = table.whole("degree", 1, 1)
    galerkin = method == "galerkin"
    if degree > MAX_DEGREE:
        raise table.error("degree", f"can be at most {MAX_DEGREE}, not {degree}.")
    if not galerkin:
        table.refuse("reaction", f"the {method} method always takes the source at the nodes")
        if degree != 1:
            raise table.error("degree", f"must be 1 for the {method} method. Or use 'galerkin'.")
    if kind == "space-fractional" and (not galerkin or degree != 1):
        raise table.error(
            "degree" if galerkin else "method",
            "does not go with the space-fractional equation, which takes 'galerkin' of degree 1.",
        )
    upwind = table.flag("upwind", False)
    if upwind and kind == "space-fractional":
        table.refuse("upwind", "the space-fractional equation has no advection")
    if upwind and galerkin and kind == "fokker-planck":
        raise table.error(
            "upwind", "needs method = 'lumped' or 'finite-difference' for fokker-planck."
        )
    projections, reactions = (
        ("l2", "ritz", "h1", "auto", "interpolate"),
        ("quadrature", "interpolated"),
    )
    return Space(
        method=method,
        degree=degree,
        projection=table.choice("projection", projections, "l2" if galerkin else "auto"),
        reaction=table.choice("reaction", reactions, "quadrature") if galerkin else None,
        upwind=upwind or None,
    )


def read_mesh(table: Table, folder: Path, method: str) -> Mesh:
    refine = table.whole("refine", 0, 0)
    axes = [table.as_choice("periodic", axis, AXES) for axis in table.listed("periodic", [])]
    periodic = tuple(sorted(set(axes)))
    named = table.choice("symmetry", SYMMETRIES, "none")
    symmetry = None if named == "none" else named
    if symmetry and "x" in periodic:
        raise table.error("periodic", "cannot hold x, which `symmetry` makes the radius.")
    if "file" in table:
        table.refuse("shape lower upper cells cell stretch", "the mesh comes from `file`")
        file = table.path("file", folder)
        if file.suffix.lower() != ".geo":
            table.refuse("size", "only a .geo file is meshed, and `refine` makes others finer")
        if method == "finite-difference":
            raise InputError(
                "The finite-difference method needs a built-in `shape`. On a mesh from a `file`, "
                "use its counterpart, method = 'lumped'."
            )
        size = table.positive("size") if "size" in table else None
        if file.suffix.lower() != ".xdmf":
            table.refuse(
                "facets", "it is for an .xdmf mesh, and gmsh's files hold their own groups"
            )
        facets = table.path("facets", folder) if "facets" in table else None
        return Mesh(
            file=file, facets=facets, size=size, refine=refine, periodic=periodic, symmetry=symmetry
        )
    if "shape" not in table:
        raise InputError(f"[mesh] needs a `shape` ({', '.join(CELLS)}) or a `file`.")
    table.refuse("size", "it is for a .geo file, and a shape takes `cells`")
    table.refuse("facets", "it is for an .xdmf file, and a shape has its sides")
    shape = table.choice("shape", CELLS)
    simplex, tensor = CELLS[shape]
    default = tensor if method == "finite-difference" else simplex
    cell = table.choice("cell", dict.fromkeys(CELLS[shape]), default)
    if method == "finite-difference" and cell != tensor:
        raise table.error("cell", f"must be '{tensor}' for the finite-difference method.")
    dim = list(CELLS).index(shape) + 1
    for axis in periodic:
        table.as_choice("periodic", axis, AXES[:dim])
    lower = _per_axis(table, "lower", table.numbers("lower", 0), dim)
    upper = _per_axis(table, "upper", table.numbers("upper", 1), dim)
    if not all(low < high for low, high in zip(lower, upper, strict=True)):
        raise table.error("upper", f"must exceed `lower` on each axis: {upper} against {lower}.")
    counts = tuple(table.as_whole("cells", count, 1) for count in table.listed("cells"))
    stretch = _per_axis(table, "stretch", table.numbers("stretch", 1), dim)
    if min(stretch) <= 0:
        raise table.error("stretch", f"must be positive, not {min(stretch):.15g}.")
    return Mesh(
        shape=shape,
        lower=lower,
        upper=upper,
        cells=_per_axis(table, "cells", counts, dim),
        cell=cell,
        refine=refine,
        periodic=periodic,
        symmetry=symmetry,
        stretch=None if set(stretch) == {1} else stretch,
    )


def _per_axis[T](table: Table, key: str, values: tuple[T, ...], dim: int) -> tuple[T, ...]:
    if len(values) not in (1, dim):
        hint = f" {DECIMAL_COMMA}" if len(values) > dim and key != "cells" else ""
        raise table.error(
            key, f"takes one value, or one per axis ({dim}), not {len(values)}.{hint}"
        )
    return values * (dim // len(values))
