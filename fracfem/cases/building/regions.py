"""Data that may differ from region to region of the mesh."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh

from fracfem.errors import InputError
from fracfem.expressions.tree import ZERO, Expression, Node, number
from fracfem.forms.coefficients import FixedFunction
from fracfem.geometry.domain import Domain


@dataclass(frozen=True, eq=False)
class Region:
    mesh: Mesh
    mask: np.ndarray  # over the local cells, ghosts too
    whole: bool = False

    @cached_property
    def cells(self) -> np.ndarray:
        """Those that this rank owns."""
        topology = self.mesh.topology
        return np.flatnonzero(self.mask[: topology.index_map(topology.dim).size_local])

    @cached_property
    def indicator(self) -> fem.Function:
        indicator = FixedFunction(fem.functionspace(self.mesh, ("DG", 0)))
        indicator.x.array[indicator.function_space.dofmap.list[:, 0]] = self.mask
        return indicator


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


# The regions of a field's pieces fill the mesh, and do not overlap.
type Field = list[Piece]


def at_time(field: Field, t: float) -> Field:
    return [piece.substitute("t", number(t)) for piece in field]


def values(field: Field, cells: np.ndarray, x: np.ndarray) -> np.ndarray:
    """A scalar field at t = 0, at points x of shape (3, cell, place)."""
    if len(field) == 1:
        return field[0].tree.at(x)
    result = np.empty(x.shape[1:])
    for piece in field:
        inside = piece.region.mask[cells]
        result[inside] = piece.tree.at(x[:, inside])
    return result


def _scalar(value: Expression, key: str) -> list[Node]:
    return [value.tree]


class Regions:
    """Splits the values of a case into fields. Every call is collective."""

    def __init__(self, domain: Domain, alpha: object) -> None:
        self._domain, mesh = domain, domain.mesh
        cells = mesh.topology.index_map(mesh.topology.dim)
        self.everywhere = Region(mesh, np.ones(cells.size_local + cells.num_ghosts, bool), True)
        self._orders = self.split(alpha, "alpha") if isinstance(alpha, dict) else []

    def split(self, value: object, key: str, entries: Callable[..., list[Node]] = _scalar) -> Field:
        """Return the field of an `[equation]` key. `entries` flattens a value that is no scalar."""
        key = f"equation.{key}"
        if isinstance(value, dict):
            parts = [
                (f"{key}.{n}", r, value[n]) for n, r in self._regions(list(value), key).items()
            ]
        else:
            parts = [(key, self.everywhere, value)]
        pieces = [Piece(name, region, tuple(entries(part, name))) for name, region, part in parts]
        return [self._flat(part) for piece in pieces for part in self._with_alpha(piece)]

    def _flat(self, piece: Piece) -> Piece:
        """A mesh lies at zero along the axes that it lacks."""
        for axis in "xyz"[self._domain.mesh.geometry.dim :]:
            piece = piece.substitute(axis, ZERO)
        return piece

    def _with_alpha(self, piece: Piece) -> Field:
        if "alpha" not in piece.names:
            return [piece]
        pieces = []
        for order in self._orders:
            shared = Region(self._domain.mesh, piece.region.mask & order.region.mask)
            if self._count(shared.mask):
                pieces.append(replace(piece.substitute("alpha", order.tree), region=shared))
        return pieces

    def _regions(self, names: list[str], key: str) -> dict[str, Region]:
        """Where one group lies within another, the inner one wins."""
        masks = np.zeros((len(names), len(self.everywhere.mask)), bool)
        for mask, name in zip(masks, names, strict=True):
            try:
                mask[self._domain.cells(name)] = True
            except InputError as error:
                raise InputError(f"In `{key}`: {error}") from None
        sizes = [self._count(mask) for mask in masks]
        owner = np.full(masks.shape[1], -1)
        for index in np.argsort(sizes, kind="stable")[::-1]:
            before = set().union(*self._domain.mesh.comm.allgather(set(owner[masks[index]])))
            other = max(before)
            if other >= 0 and (len(before) > 1 or sizes[other] == sizes[index]):
                raise InputError(
                    f"In `{key}`, the regions '{names[other]}' and '{names[index]}' overlap, and "
                    "neither lies within the other. Give their shared cells one value."
                )
            owner[masks[index]] = index
        if bare := self._count(owner < 0):
            groups = self._domain.regions
            left = [g for g in groups if self._count(owner < 0, self._domain.cells(g))]
            cure = f"Add {', '.join(map(repr, left))}" if left else "Put them in a physical group"
            raise InputError(f"`{key}` gives no value to {bare:,} cells of the mesh. {cure}.")
        used = [index for index in range(len(names)) if self._count(owner == index)]
        return {names[index]: Region(self._domain.mesh, owner == index) for index in used}

    def _count(self, mask: np.ndarray, among: np.ndarray | slice = slice(None)) -> int:
        owned = np.arange(len(mask))[among] < len(self.everywhere.cells)
        return self._domain.mesh.comm.allreduce(int((mask[among] & owned).sum()))
