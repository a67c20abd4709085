"""Data that may differ from region to region of the mesh."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh
from numpy.typing import ArrayLike

from fracfem.errors import InputError
from fracfem.expressions.tree import ZERO, Expression, Node, apply, number
from fracfem.forms.coefficients import FixedFunction
from fracfem.geometry.domain import Domain


@dataclass(frozen=True, eq=False)
class Region:
    """A set of cells or, with `facets`, of outer faces. It takes room only for its own members."""

    mesh: Mesh
    cells: np.ndarray  # those that this rank owns, or the cell behind each face that it owns
    whole: bool = False
    facets: np.ndarray | None = None
    # The regions of one field share an array that gives each owned cell its region's `number`.
    owners: np.ndarray | None = None
    number: int = 0

    @cached_property
    def indicator(self) -> fem.Function:
        """The function that is 1 in the region's cells, and 0 in the others."""
        return by_cell(self.mesh, self.cells, 1.0, 0.0)


def by_cell(mesh: Mesh, cells: np.ndarray, values: ArrayLike, elsewhere: float) -> fem.Function:
    """Return a function that is constant on each cell, for forms on this rank's cells and faces."""
    function = FixedFunction(fem.functionspace(mesh, ("DG", 0)))
    function.x.array[:] = elsewhere
    function.x.array[function.function_space.dofmap.list[cells, 0]] = values
    return function


@dataclass(frozen=True, eq=False)
class Piece:
    """A key's value in one region: a scalar, or the entries of a vector or a matrix."""

    key: str
    region: Region
    entries: tuple[Node, ...]

    @property
    def tree(self) -> Node:
        return self.entries[0]

    @property
    def names(self) -> frozenset[str]:
        return frozenset().union(*(entry.names for entry in self.entries))

    def with_tree(self, tree: Node) -> "Piece":
        """Return another scalar under the same key, in the same region."""
        return Piece(self.key, self.region, (tree,))

    def substitute(self, name: str, replacement: Node) -> "Piece":
        entries = tuple(entry.substitute(name, replacement) for entry in self.entries)
        return Piece(self.key, self.region, entries)


# The regions of a field's pieces fill the mesh, and do not overlap. Each piece stands at its
# region's number. Functions that say so take some of the pieces, or pieces on faces, as well.
type Field = list[Piece]


def at_time(field: Field, t: float) -> Field:
    return [piece.substitute("t", number(t)) for piece in field]


def region_of(field: Field) -> Region:
    """Return the union of the regions of some pieces."""
    if len(field) == 1:
        return field[0].region
    facets = [piece.region.facets for piece in field if piece.region.facets is not None]
    cells = np.concatenate([piece.region.cells for piece in field])
    return Region(field[0].region.mesh, cells, facets=np.concatenate(facets) if facets else None)


def grouped(labels: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
    """Yield each label that occurs, with the places where it does."""
    order = np.argsort(labels, kind="stable")
    found, starts = np.unique(labels[order], return_index=True)
    return zip(found.tolist(), np.split(order, starts[1:]), strict=False)


def pieces_at(field: Field, cells: np.ndarray) -> Iterator[tuple[Piece, np.ndarray | slice]]:
    """Yield the pieces of a whole field that hold some of these cells, each with their places."""
    if (owners := field[0].region.owners) is None:
        return iter([(field[0], slice(None))])
    return ((field[number], places) for number, places in grouped(owners[cells]))


def values(field: Field, cells: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Evaluate a scalar field at t = 0, at points x of shape (3, cell, place)."""
    if len(field) == 1:
        return field[0].tree.at(x)
    result = np.empty(x.shape[1:])
    for piece, inside in pieces_at(field, cells):
        result[inside] = piece.tree.at(x[:, inside])
    return result


def _scalar(value: Expression, key: str) -> list[Node]:
    return [value.tree]


class Regions:
    """Splits the values of a case into fields. Every call is collective."""

    def __init__(self, domain: Domain, alpha: object) -> None:
        self._domain, self._mesh = domain, domain.mesh
        self._owned = self._mesh.topology.index_map(self._mesh.topology.dim).size_local
        self.everywhere = Region(self._mesh, np.arange(self._owned), whole=True)
        self._orders = self.split(alpha, "alpha") if isinstance(alpha, dict) else []

    def split(self, value: object, key: str, entries: Callable[..., list[Node]] = _scalar) -> Field:
        """Return the field of an `[equation]` key. `entries` flattens a value that is no scalar."""
        key = f"equation.{key}"
        parts = (
            {f"{key}.{n}": v for n, v in value.items()} if isinstance(value, dict) else {key: value}
        )
        field = [Piece(name, self.everywhere, tuple(entries(p, name))) for name, p in parts.items()]
        owners = np.zeros(self._owned, np.int64)
        if isinstance(value, dict):
            owners = self._owners(list(value), key)
        if any("alpha" in piece.names for piece in field):
            # Each piece is divided among the regions of the order.
            count = len(self._orders)
            field = [
                replace(
                    field[pair // count].substitute("alpha", self._orders[pair % count].tree),
                    region=region,
                )
                for pair, region in self._divided(owners * count + self._orders[0].region.owners)
            ]
        elif isinstance(value, dict):
            field = [
                replace(field[index], region=region) for index, region in self._divided(owners)
            ]
        return [self._flat(piece) for piece in field]

    def product(self, first: Field, second: Field) -> Field:
        """Return the product of two scalar fields, under the keys of the first."""
        one, other = (0 if (o := f[0].region.owners) is None else o for f in (first, second))
        pairs = [(0, self.everywhere)]
        if len(first) * len(second) > 1:
            pairs = self._divided(np.asarray(one * len(second) + other))
        factors = [(first[n // len(second)], second[n % len(second)], part) for n, part in pairs]
        return [Piece(a.key, part, (apply("*", a.tree, b.tree),)) for a, b, part in factors]

    def _flat(self, piece: Piece) -> Piece:
        """A mesh lies at zero along the axes that it lacks."""
        for axis in "xyz"[self._domain.mesh.geometry.dim :]:
            piece = piece.substitute(axis, ZERO)
        return piece

    def _divided(self, labels: np.ndarray) -> list[tuple[int, Region]]:
        """Return each label that a cell of any rank has, with the region of those cells."""
        cells = dict(grouped(labels))
        used = sorted(set().union(*self._mesh.comm.allgather(set(cells))))
        owners, none = np.searchsorted(used, labels), np.empty(0, np.int64)
        return [
            (label, Region(self._mesh, cells.get(label, none), owners=owners, number=number))
            for number, label in enumerate(used)
        ]

    def _owners(self, names: list[str], key: str) -> np.ndarray:
        """Give each cell the index of its group. Where one lies within another, the inner wins."""
        comm = self._mesh.comm
        try:
            members = [self._cells(name) for name in names]
        except InputError as error:
            raise InputError(f"In `{key}`: {error}") from None
        sizes = comm.allreduce(np.array([len(cells) for cells in members]))
        owners = np.full(self._owned, -1)
        for index in np.argsort(sizes, kind="stable")[::-1]:
            before = set().union(*comm.allgather(set(np.unique(owners[members[index]]).tolist())))
            other = max(before)
            if other >= 0 and (len(before) > 1 or sizes[other] == sizes[index]):
                raise InputError(
                    f"In `{key}`, the regions '{names[other]}' and '{names[index]}' overlap, and "
                    "neither lies within the other. Give their shared cells one value."
                )
            owners[members[index]] = index
        if bare := comm.allreduce(int((owners < 0).sum())):
            groups = self._domain.regions
            left = [g for g in groups if comm.allreduce(int((owners[self._cells(g)] < 0).sum()))]
            cure = f"Add {', '.join(map(repr, left))}" if left else "Put them in a physical group"
            raise InputError(f"`{key}` gives no value to {bare:,} cells of the mesh. {cure}.")
        return owners

    def _cells(self, name: str) -> np.ndarray:
        cells = self._domain.cells(name)
        return cells[cells < self._owned]
