"""Fields as terms of a weak form, each with the quadrature degree that it needs."""

from collections.abc import Callable, Sequence
from functools import cached_property

import basix
import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from ufl.core.expr import Expr

from fracfem.cases.building.merging import alike, merged, total
from fracfem.cases.building.points import positions, rule, thinned
from fracfem.cases.building.regions import Field, Region, region_of
from fracfem.cases.case import Tensor
from fracfem.errors import InputError
from fracfem.expressions.functions import SPECIAL
from fracfem.expressions.structure import polynomial_degree, whole
from fracfem.expressions.symbolic import Translator
from fracfem.expressions.tree import AXES, SPACE, ZERO, Expression, Node
from fracfem.models.integrand import Term
from fracfem.models.methods import Galerkin

# The degrees added, one after the other, until a coefficient's cell means settle to this share.
LADDER = (0, 4, 8, 16)
SETTLED = 1e-4
PROBED_POINTS = 200_000
PROBED_TIMES = (0.01, 0.4, 1)  # as shares of the run
# The share of a typical u at which to probe: no reaction is likely to vanish or switch just there.
OFF_SWITCHES = 0.618

type Treatment = Callable[[Expr], Expr]


def diffusion_entries(dim: int, scalar: bool, value: Tensor, key: str) -> list[Node]:
    """Flatten D: to one entry if all regions have a scalar, and otherwise to the matrix by rows."""
    if isinstance(value, Expression):
        if scalar:
            return [value.tree]
        value = (value,) * dim
    if len(value) != dim:
        raise InputError(f"`{key}` needs one entry for each of the {dim} axes, not {len(value)}.")
    rows: Sequence[Expression | tuple[Expression, ...]] = value
    return [
        row[j].tree if isinstance(row, tuple) else row.tree if i == j else ZERO
        for i, row in enumerate(rows)
        for j in range(dim)
    ]


def advection_entries(dim: int, value: Sequence[Expression], key: str) -> list[Node]:
    """Flatten b to one entry for each axis."""
    entries = [entry.tree for entry in value]
    if len(entries) < dim or any(entry != ZERO for entry in entries[dim:]):
        raise InputError(f"`{key}` needs one entry for each of the {dim} axes, not {len(value)}.")
    return entries[:dim]


class Coefficients:
    """Turns the data of a case into UFL, and finds how finely each must be integrated."""

    def __init__(self, method: Galerkin, u: fem.Function, t: fem.Constant, end: float) -> None:
        self.method, self._end = method, end
        # A value that u takes, at which coefficients are probed. Without one, it is 1.
        self.typical_u: float | None = None
        # For what is read at the nodes, and for what is integrated.
        self.nodal = Translator(u, t, lambda: method.V)
        self.integrated = Translator(u, t, lambda: self._fine_space)

    def vector(self, field: Field) -> Term | None:
        """Return a vector coefficient, or None for an empty field."""
        return self._tensor(field, ufl.as_vector, lambda g: g) if field else None

    def matrix(self, field: Field, treat: Treatment = lambda g: g) -> Term:
        """Return a scalar or a matrix coefficient. Each entry in u goes through `treat`."""
        dim = self.method.mesh.geometry.dim

        def shape(entries: list[Expr]) -> Expr:
            rows = [entries[i : i + dim] for i in range(0, len(entries), dim)]
            return entries[0] if len(entries) == 1 else ufl.as_matrix(rows)

        return self._tensor(field, shape, treat)

    def degree(self, tree: Node, region: Region | None = None) -> int:
        """Return the polynomial degree to integrate a tree as. Collective if a region is given."""
        mesh, degree = self.method.mesh, self.method.degree
        degrees = dict.fromkeys(AXES, mesh.geometry.cmaps[0].degree) | {"u": degree}
        exact = polynomial_degree(tree, degrees)
        if exact is not None:
            return min(exact, 4 * degree + 8)
        least = degree + 2
        if not tree.names & SPACE:
            return least
        if region is None:
            return least + LADDER[2]
        if tree.jumps and mesh.basix_cell() == basix.CellType.tetrahedron:
            # FFCx's lower rules have negative weights or points on the faces: fatal at a jump.
            return max(least, 6)
        # The data may tell nothing of u's size, so the parts free of u are each probed too.
        parts = [tree] if self.typical_u is None else dict.fromkeys([tree, *_free_of_u(tree)])
        most = least + (LADDER[1] if tree.jumps else LADDER[-1])
        return max(self._settled_degree(part, region, least, most) for part in parts)

    def _settled_degree(self, tree: Node, region: Region, least: int, most: int) -> int:
        mesh = self.method.mesh
        cells = thinned(mesh, region.cells, PROBED_POINTS // len(rule(mesh, most + 2)[1]))
        best = self._means(tree, cells, most + 2)
        size = mesh.comm.allreduce(np.abs(best).sum())
        for trial in (least + extra for extra in LADDER if least + extra < most):
            gap = np.abs(self._means(tree, cells, trial) - best).sum()
            if mesh.comm.allreduce(gap) <= SETTLED * size:
                return trial
        return most

    def _tensor(self, field: Field, shape: Callable[[list[Expr]], Expr], treat: Treatment) -> Term:
        columns = list(zip(*(piece.entries for piece in field), strict=True))
        made: dict[tuple[Node, ...], Expr] = {}  # equal entries stay equal, so that symmetry shows
        degree = 0
        for trees in dict.fromkeys(columns):
            pieces = [p.with_tree(tree) for p, tree in zip(field, trees, strict=True)]
            pieces = [piece for piece in pieces if piece.tree != ZERO or len(columns) == 1]
            terms = []
            for group in alike(pieces):
                value = merged(group, self.integrated)
                value = treat(value) if "u" in group[0].names else value
                terms.append(confine(value, group[0].tree, region_of(group)))
            made[trees] = ufl.zero() + total(terms)
            degree = max([degree, *(self.degree(piece.tree, piece.region) for piece in pieces)])
        return Term(shape([made[trees] for trees in columns]), degree)

    def _means(self, tree: Node, cells: np.ndarray, degree: int) -> np.ndarray:
        """Return its mean over each cell, at a few times, with u at a typical value."""
        mesh = self.method.mesh
        places, weights = rule(mesh, degree)
        x = positions(mesh, cells, places)
        times = self._end * np.array(PROBED_TIMES if "t" in tree.names else [1])
        u = OFF_SWITCHES * (1.0 if self.typical_u is None else self.typical_u)
        values = tree.at(x, times[:, None, None], u)
        return np.where(np.isfinite(values), values, 0) @ weights

    @cached_property
    def _fine_space(self) -> fem.FunctionSpace:
        """The space for functions that UFL lacks, with nodes inside the cells, clear of jumps."""
        mesh, variant = self.method.mesh, basix.LagrangeVariant.gl_centroid
        degree = self.method.degree + 2
        element = basix.ufl.element("DG", mesh.basix_cell(), degree, lagrange_variant=variant)
        return fem.functionspace(mesh, element)


def confine(value: Expr, tree: Node, region: Region) -> Expr:
    """Return the value inside the region, and zero outside it, where it may even be undefined."""
    if region.whole:
        return value
    if any(map(_may_be_undefined, tree.walk())):
        return ufl.conditional(ufl.gt(region.indicator, 0.5), value, 0.0)
    return region.indicator * value


def _free_of_u(tree: Node) -> list[Node]:
    """Return the largest parts of a tree that vary in space, and do not hold u."""
    parts = [part for node in tree.walk() if "u" in node.names for part in node.operands] or [tree]
    return [part for part in parts if "u" not in part.names and part.names & SPACE]


def _may_be_undefined(node: Node) -> bool:
    if node.names <= {"t"} or not node.operands:
        return False
    if node.operation == "/":
        return not node.operands[1].names <= {"t"}
    if node.operation == "^":
        return (whole(node.operands[1]) or -1) < 0
    return node.operation in ("sqrt", "log", "log10", "exp", "mod", *SPECIAL)
