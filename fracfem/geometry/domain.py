"""A mesh with its named regions and boundaries."""

import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

from mpi4py import MPI

import numpy as np
from dolfinx.mesh import Mesh, MeshTags, entities_to_geometry, exterior_facet_indices, meshtags

from fracfem.errors import InputError, suggest

SIDES = ("xmin", "xmax", "ymin", "ymax", "zmin", "zmax")
KINDS = ("points", "curves", "surfaces", "volumes")


@dataclass(frozen=True, eq=False)
class Group:
    """A numbered set of cells or facets. One that has no name goes by its number."""

    dim: int
    number: int
    name: str
    members: np.ndarray  # local indices, sorted, ghosts too
    size: int  # on all ranks together


@dataclass(frozen=True, eq=False)
class Domain:
    """A mesh and its groups, which may overlap. Every rank must make the same calls."""

    mesh: Mesh
    groups: tuple[Group, ...] = ()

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

    @property
    def regions(self) -> tuple[str, ...]:
        """The names of the groups of cells."""
        return self._names(self.mesh.topology.dim)

    def cells(self, region: str | int) -> np.ndarray:
        """The local cells, ghosts too, of the group with this name or number."""
        members = self._members(region, self.mesh.topology.dim)
        if members is None:
            raise self._unknown(region, "region", self.regions)
        return members

    def facets(
        self, on: str | int | Sequence[str | int], *, periodic: Sequence[str] = ()
    ) -> np.ndarray:
        """The local facets of "all", a side such as "xmin", a group, or a list of these.

        "all" is every outer face but the sides of the `periodic` axes, and so may be empty.
        """
        sides = [self._side(axis + end) for axis in periodic for end in ("min", "max")]
        joined = _union(sides)
        words = [on] if isinstance(on, str | int | np.integer) else on
        return _union([self._boundary(word, joined) for word in words])

    def interior(self, facets: np.ndarray) -> bool:
        """Whether any of these facets, on any rank, lies inside the body."""
        topology = self.mesh.topology
        owned = facets[facets < topology.index_map(topology.dim - 1).size_local]
        return self._anywhere(np.setdiff1d(owned, self._outer))

    def _boundary(self, word: str | int, joined: np.ndarray) -> np.ndarray:
        dim = self.mesh.topology.dim - 1
        sides = SIDES[: 2 * self.mesh.geometry.dim]
        facets = None if word == "all" else self._members(word, dim)
        if facets is None:
            keyword = _plain(word)
            if keyword == "all":
                return np.setdiff1d(self._outer, joined)
            if keyword not in sides:
                raise self._unknown(word, "boundary", ("all", *self._names(dim), *sides))
            facets = self._side(keyword)
            if not self._anywhere(facets):
                raise InputError(
                    f"The mesh has no flat side at '{word}'. "
                    "Use 'all', or give that part of the boundary a physical group in gmsh."
                )
        if self._anywhere(np.intersect1d(facets, joined)):
            raise InputError(
                f"The boundary '{word}' lies on a periodic side, which takes no other condition. "
                "Remove the condition there, or take the axis out of `periodic`."
            )
        return facets

    @cached_property
    def _outer(self) -> np.ndarray:
        return exterior_facet_indices(self.mesh.topology)

    def _side(self, side: str) -> np.ndarray:
        """The outer facets that lie in one face of the bounding box."""
        if side not in SIDES[: 2 * self.mesh.geometry.dim]:
            axes = "xyz"[: self.mesh.geometry.dim]
            raise InputError(f"The mesh has no axis '{side[:-3]}'. {suggest(side[:-3], axes)}")
        axis = "xyz".index(side[0])
        lower, upper = (corner[axis] for corner in bounding_box(self.mesh))
        nodes = entities_to_geometry(self.mesh, self.mesh.topology.dim - 1, self._outer)
        gap = np.abs(self.mesh.geometry.x[nodes, axis] - (lower if "min" in side else upper))
        tolerance = 1e-9 * (upper - lower) + 1e-14 * max(abs(lower), abs(upper))
        return self._outer[(gap <= tolerance).all(axis=1)]

    def _members(self, word: str | int, dim: int) -> np.ndarray | None:
        groups = [group for group in self.groups if group.dim == dim]
        found = (
            [group for group in groups if group.name == word]
            or [group for group in groups if str(group.number) == str(word)]
            or [group for group in groups if _plain(group.name) == _plain(word)]
        )
        if not found:
            return None
        if len({group.name for group in found}) > 1:
            return None  # names that differ only in letter case must be spelt exactly
        if not any(group.size for group in found):
            raise InputError(
                f"The group '{word}' holds no {'cell' if dim == self.mesh.topology.dim else 'face'}"
                " of the mesh. In gmsh, a curve or surface inside the body must be embedded in it "
                "(`Curve{...} In Surface{...}`, or `BooleanFragments`)."
            )
        return _union([group.members for group in found])

    def _unknown(self, word: str | int, role: str, choices: Sequence[str]) -> InputError:
        dim = self.mesh.topology.dim - (role == "boundary")
        message = f"The mesh has no {role} '{word}'. "
        for group in self.groups:
            if group.dim != dim and str(word) in (group.name, str(group.number)):
                message += f"That group holds {KINDS[group.dim]}, and a {role} holds {KINDS[dim]}. "
                break
        if not choices:
            return InputError(f"{message}Regions are the physical groups of a gmsh mesh.")
        return InputError(message + suggest(str(word), choices))

    def _names(self, dim: int) -> tuple[str, ...]:
        return tuple(dict.fromkeys(g.name for g in self.groups if g.dim == dim and g.size))

    def _tags(self, dim: int, name: str) -> MeshTags | None:
        groups = sorted((g for g in self.groups if g.dim == dim), key=lambda group: group.size)
        if not groups:
            return None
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


def _plain(word: str | int) -> str:
    return unicodedata.normalize("NFC", str(word)).strip().casefold()
