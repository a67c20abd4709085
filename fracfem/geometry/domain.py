"""A mesh with its named regions and boundaries."""

import difflib
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

from mpi4py import MPI

import numpy as np
from dolfinx.mesh import Mesh, MeshTags, entities_to_geometry, exterior_facet_indices, meshtags

from fracfem.errors import InputError, suggest, warn

SIDES = ("xmin", "xmax", "ymin", "ymax", "zmin", "zmax")
KINDS = ("points", "curves", "surfaces", "volumes")
# A node lies in a side if it is within this share of the body's extent, or of its own coordinate.
SIDE_SHARE, SIDE_ROUNDING = 1e-9, 1e-14
MOST_CHOICES = 30  # names that a message lists


@dataclass(frozen=True, eq=False)
class Group:
    """A numbered set of cells or facets. One that has no name goes by its number."""

    dim: int
    number: int
    name: str
    members: np.ndarray  # local indices, sorted, ghosts too
    size: int  # on all ranks together
    strays: int = 0  # the elements that the file gives it, but that are no part of the mesh


@dataclass(frozen=True, eq=False)
class Domain:
    """A mesh with its named regions and boundaries, as `read_mesh` returns it.

    A region is a group of cells, and a boundary a group of facets. Groups may overlap. Every rank
    must make the same calls, and each gets its own share of the answer.

    Attributes
    ----------
    mesh : dolfinx.mesh.Mesh
        The mesh, with a layer of ghost cells.
    regions : tuple of str
        The names of the regions. One that has no name goes by its number.
    cell_tags, facet_tags : dolfinx.mesh.MeshTags or None
        The groups' numbers, as `subdomain_data` for UFL's measures. None if there are no groups.

    Examples
    --------
    >>> from pathlib import Path
    >>> import fracfem
    >>> _ = Path("rod.geo").write_text('''
    ... Point(1) = {0, 0, 0}; Point(2) = {1, 0, 0}; Line(1) = {1, 2};
    ... Physical Curve("steel", 7) = {1}; Physical Point("tip") = {2};
    ... ''')
    >>> domain = fracfem.read_mesh("rod.geo", size=0.25)
    >>> len(domain.cells("steel")), len(domain.facets(["xmin", "tip"]))
    (4, 2)
    >>> domain.cell_tags.values.tolist()
    [7, 7, 7, 7]
    """

    mesh: Mesh
    groups: tuple[Group, ...] = ()
    _periodic: dict[tuple[str, ...], np.ndarray] = field(
        default_factory=dict, init=False, repr=False
    )

    def __post_init__(self) -> None:
        topology = self.mesh.topology
        topology.create_connectivity(topology.dim - 1, topology.dim)

    @cached_property
    def cell_tags(self) -> MeshTags | None:
        """Group numbers for `dx`. A cell in several groups has the number of the smallest."""
        return self._tags(self.mesh.topology.dim, "cell_tags")

    @cached_property
    def facet_tags(self) -> MeshTags | None:
        """Group numbers for `ds` and `dS`. A facet in several has the number of the smallest."""
        return self._tags(self.mesh.topology.dim - 1, "facet_tags")

    @cached_property
    def regions(self) -> tuple[str, ...]:
        """The names of the groups of cells."""
        return self._names(self.mesh.topology.dim)

    def cells(self, region: str | int) -> np.ndarray:
        """Find this rank's cells in a region.

        Parameters
        ----------
        region : str or int
            The name or number of a group of cells.

        Returns
        -------
        numpy.ndarray
            The sorted local indices of the cells, ghosts too.

        Raises
        ------
        InputError
            If the mesh has no such region, or only a part of it.
        """
        members = self._members(region, self.mesh.topology.dim)
        if members is None:
            raise self._unknown(region, self.mesh.topology.dim, self.regions)
        return members

    def facets(
        self, on: str | int | Sequence[str | int], *, periodic: Sequence[str] = ()
    ) -> np.ndarray:
        """Find this rank's facets on a boundary.

        Parameters
        ----------
        on : str or int, or a sequence of these
            The name or number of a group of facets, a side of the bounding box from "xmin" to
            "zmax", or "all" for every outer face that is not periodic.
        periodic : sequence of str, optional
            The axes, such as "x", whose opposite sides are joined.

        Returns
        -------
        numpy.ndarray
            The sorted local indices of the facets, as `Dirichlet` takes them.

        Raises
        ------
        InputError
            If the mesh has no such boundary or only a part of it, or it lies on a periodic side.
        """
        joined = self._joined(tuple(periodic))
        words = [on] if isinstance(on, str | int | np.integer) else on
        return _union([self._boundary(word, joined) for word in words])

    def interior(self, facets: np.ndarray) -> bool:
        """Whether any of these facets, on any rank, lies inside the body."""
        topology = self.mesh.topology
        owned = facets[facets < topology.index_map(topology.dim - 1).size_local]
        return self._anywhere(owned[~self._is_outer[owned]])

    def _boundary(self, word: str | int, joined: np.ndarray) -> np.ndarray:
        dim = self.mesh.topology.dim - 1
        sides = SIDES[: 2 * self.mesh.geometry.dim]
        facets = None if word == "all" else self._members(word, dim)
        if facets is None:
            keyword = _plain(word)
            if keyword == "all":
                return self._outer[~joined[self._outer]]
            if keyword not in sides:
                raise self._unknown(word, dim, ("all", *self._names(dim), *sides))
            facets = self._side(keyword)
            if not self._anywhere(facets):
                raise InputError(
                    f"The mesh has no flat side at '{word}'. "
                    "Use 'all', or give that part of the boundary a physical group in gmsh."
                )
        if self._anywhere(facets[joined[facets]]):
            raise InputError(
                f"The boundary '{word}' lies on a periodic side, which takes no other condition. "
                "Remove the condition there, or take the axis out of `periodic`."
            )
        return facets

    @cached_property
    def _outer(self) -> np.ndarray:
        return exterior_facet_indices(self.mesh.topology)

    @cached_property
    def _is_outer(self) -> np.ndarray:
        facets = self.mesh.topology.index_map(self.mesh.topology.dim - 1)
        mask = np.zeros(facets.size_local + facets.num_ghosts, bool)
        mask[self._outer] = True
        return mask

    def _joined(self, axes: tuple[str, ...]) -> np.ndarray:
        """Mark the facets on both sides of these axes, once for any number of boundaries."""
        if axes not in self._periodic:
            mask = np.zeros_like(self._is_outer)
            mask[_union([self._side(axis + end) for axis in axes for end in ("min", "max")])] = True
            self._periodic[axes] = mask
        return self._periodic[axes]

    @cached_property
    def _index(self) -> dict[tuple[int, str, str], list[Group]]:
        """The groups by their dimension, a way to spell them, and that spelling."""
        index: dict[tuple[int, str, str], list[Group]] = {}
        for group in self.groups:
            for way, word in _spellings(group.name, group.number):
                index.setdefault((group.dim, way, word), []).append(group)
        return index

    def _side(self, side: str) -> np.ndarray:
        """The outer facets that lie in one face of the bounding box."""
        if side not in SIDES[: 2 * self.mesh.geometry.dim]:
            axes = "xyz"[: self.mesh.geometry.dim]
            raise InputError(f"The mesh has no axis '{side[:-3]}'. {suggest(side[:-3], axes)}")
        axis = "xyz".index(side[0])
        lower, upper = (corner[axis] for corner in bounding_box(self.mesh))
        nodes = entities_to_geometry(self.mesh, self.mesh.topology.dim - 1, self._outer)
        gap = np.abs(self.mesh.geometry.x[nodes, axis] - (lower if "min" in side else upper))
        tolerance = SIDE_SHARE * (upper - lower) + SIDE_ROUNDING * max(abs(lower), abs(upper))
        return self._outer[(gap <= tolerance).all(axis=1)]

    def _members(self, word: str | int, dim: int) -> np.ndarray | None:
        """Look a group up by its name, then by its number, then regardless of letter case."""
        matches = (self._index.get((dim, *spelling)) for spelling in _spellings(word, word))
        found = next(filter(None, matches), [])
        if len({group.name for group in found}) != 1:
            return None  # names that differ only in letter case must be spelt exactly
        if any(group.strays for group in found) or not any(group.size for group in found):
            raise InputError(self._not_whole(word, found))
        return _union([group.members for group in found])

    def _not_whole(self, word: str | int, groups: list[Group]) -> str:
        """Explain that a group has elements which the mesh has not, and what to do."""
        dim, top = groups[0].dim, self.mesh.topology.dim
        size, strays = sum(g.size for g in groups), sum(g.strays for g in groups)
        part, own, body = "cell" if dim == top else "face", KINDS[dim][:-1], KINDS[top][:-1]
        fault = f"The group '{word}' holds no {part} of the mesh."
        if size:
            fault = (
                f"The group '{word}' is not whole: {strays:,} of its {size + strays:,} elements "
                f"are no {part}s of the mesh."
            )
        if dim == top:
            return f"{fault} Check that its tags and its {own}s belong to this mesh."
        return (
            f"{fault} Its {own} may be a copy of an outer {'edge' if dim == 1 else own}: then the "
            f"body's own {own} belongs in the group, in place of the copy. Only a {own} that lies "
            f"inside the body is to be embedded, with `{own.title()}{{...}} In {body.title()}"
            f"{{...}};`. If it bounds a {body} that was not saved, give that a group. Tags in an "
            ".xdmf file must come from this same mesh."
        )

    def _unknown(self, word: str | int, dim: int, choices: Sequence[str]) -> InputError:
        role = "region" if dim == self.mesh.topology.dim else "boundary"
        message = f"The mesh has no {role} '{word}'. "
        for group in self.groups:
            if group.dim != dim and str(word) in (group.name, str(group.number)):
                message += f"That group holds {KINDS[group.dim]}, and a {role} holds {KINDS[dim]}. "
                break
        if not choices:
            return InputError(f"{message}Regions are the physical groups of a gmsh mesh.")
        if len(choices) > MOST_CHOICES:
            choices = difflib.get_close_matches(str(word), choices, MOST_CHOICES, cutoff=0)
        return InputError(message + suggest(str(word), choices))

    def _names(self, dim: int) -> tuple[str, ...]:
        return tuple(dict.fromkeys(g.name for g in self.groups if g.dim == dim and g.size))

    def _tags(self, dim: int, name: str) -> MeshTags | None:
        groups = sorted((g for g in self.groups if g.dim == dim), key=lambda group: group.size)
        if not groups:
            return None
        for group in groups:
            if group.strays:
                warn(f"`{name}` lacks a part of a group. {self._not_whole(group.name, [group])}")
        numbers = np.concatenate([np.full(len(g.members), g.number, np.int32) for g in groups])
        members, first = np.unique(np.concatenate([g.members for g in groups]), return_index=True)
        tags = meshtags(self.mesh, dim, members, numbers[first])
        tags.name = name  # two of one name would spoil an XDMF file that holds both
        return tags

    def _anywhere(self, entities: np.ndarray) -> bool:
        return self.mesh.comm.allreduce(len(entities)) > 0


def bounding_box(mesh: Mesh) -> tuple[np.ndarray, np.ndarray]:
    """The lower and upper corners, each of three coordinates, over all ranks."""
    x = mesh.geometry.x
    corners = np.array([-x.min(axis=0, initial=np.inf), x.max(axis=0, initial=-np.inf)])
    mesh.comm.Allreduce(MPI.IN_PLACE, corners, op=MPI.MAX)
    return 0.0 - corners[0], corners[1]


def _union(sets: Sequence[np.ndarray]) -> np.ndarray:
    return np.unique(np.concatenate([np.empty(0, np.int32), *sets]))


def _spellings(name: str | int, number: str | int) -> list[tuple[str, str]]:
    """The ways to find a group, in the order in which they are tried. A number is never a name."""
    exact = [("name", name)] if isinstance(name, str) else []
    return [*exact, ("number", str(number)), ("plain", _plain(name))]


def _plain(word: str | int) -> str:
    """Spell a name without regard to letter case, outer spaces or the encoding of accents."""
    return unicodedata.normalize("NFC", str(word)).strip().casefold()
