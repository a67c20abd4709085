"""Dirichlet and periodic conditions, as the values that they force on an array."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.domain import extract_domains

from fracfem.assembly.clock import Clock, timed_among
from fracfem.assembly.nodal import NodalValues, component_values, components, local_length
from fracfem.assembly.numbering import Numbering
from fracfem.assembly.periodic import Periodic
from fracfem.assembly.watching import Watch
from fracfem.errors import InputError
from fracfem.forms.operators import TimeOperator
from fracfem.forms.traversal import inputs, nodes
from fracfem.frozen import store
from fracfem.parallel import together

__all__ = ["Condition", "Constraints", "Dirichlet", "Periodic"]


@dataclass(frozen=True, eq=False)
class Dirichlet:
    """u = value on these facets, where `value` is a number or a UFL expression in x and t.

    `space` picks a part of a vector or mixed space, as in `V.sub(0)`. A scalar value serves every
    component. Where two conditions meet, the later one holds.
    """

    value: Any
    facets: np.ndarray | Sequence[int]
    space: fem.FunctionSpace | None = None

    def __post_init__(self) -> None:
        try:
            listed = isinstance(self.value, list | tuple | np.ndarray) and np.ndim(self.value)
            value = ufl.as_tensor(list(self.value)) if listed else ufl.as_ufl(self.value)
        except ValueError:
            raise InputError(
                "A Dirichlet value is a number or a UFL expression in `ufl.SpatialCoordinate(mesh)`"
                f" and t, and not a {type(self.value).__name__}."
            ) from None
        if any(isinstance(node, TimeOperator | ufl.Argument) for node in nodes(value)):
            raise InputError("A Dirichlet value cannot hold a time derivative or a test function.")
        facets = np.asarray(self.facets)
        if facets.ndim != 1 or (facets.size and facets.dtype.kind not in "iu"):
            raise InputError(
                "Dirichlet takes the indices of facets, such as `facet_tags.find(number)`, "
                "`read_mesh(path).facets(name)` or `dolfinx.mesh.exterior_facet_indices` gives."
            )
        store(self, value=value, facets=np.unique(facets).astype(np.int32))


type Condition = Dirichlet | Periodic | fem.DirichletBC


class Constraints:
    """Collective to make. `fixed` lists the local dofs, ghosts included, with given values."""

    def __init__(
        self, V: fem.FunctionSpace, bcs: Sequence[Condition], t: fem.Constant | Clock | None
    ) -> None:
        self._clock = t if isinstance(t, Clock) else Clock(t)
        self._setters: list[tuple[np.ndarray, Any]] = []
        self.expressions = [bc.value for bc in bcs if isinstance(bc, Dirichlet)]
        self._timed = timed_among(inputs(*self.expressions))
        # DOLFINx's own conditions hold values that the user may set at any time.
        self.declared = not any(isinstance(bc, fem.DirichletBC) for bc in bcs)
        for bc in bcs:
            if isinstance(bc, Dirichlet):
                self._add(V, bc)
            elif isinstance(bc, fem.DirichletBC):
                if not V._cpp_object.contains(bc.function_space):
                    raise InputError(
                        "A DirichletBC in `bcs` is for another space. Make it on the space of u, "
                        "or on a part of it."
                    )
                self._setters.append((bc.dof_indices()[0], bc))
        held = np.zeros(local_length(V), dtype=bool)
        for dofs, _ in self._setters:
            held[dofs] = True
        self.fixed, self._work = np.flatnonzero(held), np.zeros(len(held))
        axes = {axis for bc in bcs if isinstance(bc, Periodic) for axis in bc.axes}
        self.numbering = Numbering(V, self.fixed, sorted(axes))
        self._steady: np.ndarray | None = None
        given = inputs(*self.expressions)
        # The user may set only the owned values of a function, so its ghosts are filled here.
        read = [*Watch.among(given), *(bc.g for bc in bcs if isinstance(bc, fem.DirichletBC))]
        self._vectors = [part.x for part in read if hasattr(part, "x") and V.mesh.comm.size > 1]
        if self.declared and not self._timed and not Watch.among(given):
            with np.errstate(all="ignore"):
                self._steady = self.values(0.0)

    def values(self, time: float) -> np.ndarray:
        """Those of the dofs in `fixed`. Collective."""
        if self._steady is not None:
            return self._steady
        self._clock.set(time, self._timed)
        for vector in self._vectors:
            vector.scatter_forward()
        for dofs, source in self._setters:
            if isinstance(source, NodalValues):
                self._work[dofs] = source()
            else:
                source.set(self._work)
        return self._work[self.fixed]

    def impose(self, array: np.ndarray, time: float) -> None:
        array[self.fixed] = self.values(time)
        array[self.numbering.copies] = self.numbering.images(array)

    def _add(self, V: fem.FunctionSpace, bc: Dirichlet) -> None:
        space, topology = V if bc.space is None else bc.space, V.mesh.topology
        if not isinstance(space, fem.FunctionSpace) or not V.contains(space):
            raise InputError(
                "The `space` of a Dirichlet condition must be `V.sub(i)` of u's space."
            )
        if any(domain != V.mesh.ufl_domain() for domain in extract_domains(bc.value)):
            raise InputError("A Dirichlet value is on another mesh. Write it on the mesh of u.")
        topology.create_connectivity(topology.dim - 1, topology.dim)
        index_map, facets = topology.index_map(topology.dim - 1), np.asarray(bc.facets)
        with together(V.mesh.comm):
            if ((facets < 0) | (facets >= index_map.size_local + index_map.num_ghosts)).any():
                raise InputError(
                    "A Dirichlet condition names a facet that this mesh does not have."
                )
        parts = list(components(space, "fracfem.Dirichlet, unlike `dolfinx.fem.dirichletbc`,"))
        entries = component_values(bc.value, space, "A Dirichlet value")
        for part, entry in zip(parts, entries, strict=True):
            found = fem.locate_dofs_topological(part.space, topology.dim - 1, facets)
            if not V.mesh.comm.allreduce(len(found)):
                raise InputError(
                    "A Dirichlet condition holds no unknown: its list of facets is empty, or the "
                    "elements are discontinuous. Check the tag or marker that found the facets."
                )
            values = NodalValues(entry, part, found)
            self._setters.append((part.dofs[found], values))
