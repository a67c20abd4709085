"""Dirichlet and periodic conditions, as the values that they force on an array."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import cast

import numpy as np
import ufl
from dolfinx import fem
from ufl.core.expr import Expr
from ufl.domain import extract_domains

from fracfem.assembly.clock import Clock, timed_among
from fracfem.assembly.nodal import NodalValues, component_values, components, local_length
from fracfem.assembly.numbering import Numbering
from fracfem.assembly.periodic import Periodic
from fracfem.assembly.watching import Watch
from fracfem.errors import InputError
from fracfem.forms.blocked.joined import Block, JoinedSpace, blocks_of
from fracfem.forms.blocked.relocating import relocated
from fracfem.forms.operators import TimeOperator
from fracfem.forms.traversal import inputs, nodes
from fracfem.frozen import store
from fracfem.parallel import together

__all__ = ["Condition", "Constraints", "Dirichlet", "Periodic"]

type Formula = Callable[[np.ndarray], np.ndarray | float]


@dataclass(frozen=True, eq=False)
class Dirichlet:
    """The boundary condition u = value, at the nodes of some facets.

    Where two conditions meet, the later one holds. The elements must be Lagrange's: for others,
    and for a single point, give `Problem` a `dolfinx.fem.dirichletbc`.

    Parameters
    ----------
    value : float, UFL expression, list of them, or function
        It may hold x, t and coefficients, but not u. A scalar serves every component. A Python
        function takes x as for `Function.interpolate`, and is called once for each run.
    facets : array of int
        The local indices of the facets, as `facet_tags.find(number)` gives them.
    space : FunctionSpace, optional
        A part of a vector or mixed space, such as `V.sub(0)`, or the space of one of several
        unknowns. By default, the whole of u.

    Raises
    ------
    InputError
        If `value` is no number or expression, or `facets` are no indices. `march` raises it if
        the condition does not fit the space, or holds no unknown.

    Examples
    --------
    Between the values 1 and 2, diffusion ends in the straight line 1 + x.

    >>> import fracfem, ufl
    >>> from dolfinx import fem, mesh
    >>> from mpi4py import MPI
    >>> V = fem.functionspace(mesh.create_unit_interval(MPI.COMM_WORLD, 4), ("Lagrange", 1))
    >>> u, v = fem.Function(V), ufl.TestFunction(V)
    >>> ends = mesh.locate_entities_boundary(V.mesh, 0, lambda x: x[0] > -1)
    >>> condition = fracfem.Dirichlet(1 + ufl.SpatialCoordinate(V.mesh)[0], ends)
    >>> F = (fracfem.Caputo(u, 0.5) * v + ufl.inner(ufl.grad(u), ufl.grad(v))) * ufl.dx
    >>> run = fracfem.solve(fracfem.Problem(F, u, [condition]), fracfem.Graded(1e12, 10, 3))
    >>> print(sorted(u.x.array.round(4).tolist()))
    [1.0, 1.25, 1.5, 1.75, 2.0]
    """

    value: Expr | float | Sequence[Expr | float] | np.ndarray | Formula
    facets: np.ndarray | Sequence[int]
    space: fem.FunctionSpace | None = None

    def __post_init__(self) -> None:
        try:
            if isinstance(self.value, list | tuple | np.ndarray) and np.ndim(self.value):
                value = ufl.as_tensor(list(self.value))
            elif callable(self.value) and not isinstance(self.value, Expr):
                value = self.value
            else:
                value = ufl.as_ufl(self.value)
        except ValueError:
            raise InputError(
                "A Dirichlet value is a number, a UFL expression in `ufl.SpatialCoordinate(mesh)` "
                f"and t, or a function of x, and not a {type(self.value).__name__}."
            ) from None
        store(self, value=value)
        if any(isinstance(node, TimeOperator | ufl.Argument) for node in nodes(*self.expressions)):
            raise InputError("A Dirichlet value cannot hold a time derivative or a test function.")
        facets = np.asarray(self.facets)
        if facets.ndim != 1 or (facets.size and facets.dtype.kind not in "iu"):
            raise InputError(
                "Dirichlet takes the indices of facets, such as `facet_tags.find(number)`, "
                "`read_mesh(path).facets(name)` or `dolfinx.mesh.exterior_facet_indices` gives."
            )
        store(self, facets=np.unique(facets).astype(np.int32))

    @property
    def expressions(self) -> list[Expr]:
        """The value, unless it is a Python function."""
        return [self.value] if isinstance(self.value, Expr) else []


type Condition = Dirichlet | Periodic | fem.DirichletBC


class Constraints:
    """Finds the dofs that the boundary conditions hold, and gives their values at any time.

    `fixed` lists the local dofs, ghosts included, with given values. Making it is collective.
    """

    def __init__(
        self, V: fem.FunctionSpace, bcs: Sequence[Condition], t: fem.Constant | Clock | None
    ) -> None:
        self._clock = t if isinstance(t, Clock) else Clock(t)
        self._setters: list[tuple[np.ndarray, Callable[[], np.ndarray | float]]] = []
        self.expressions = [e for bc in bcs if isinstance(bc, Dirichlet) for e in bc.expressions]
        given = inputs(*self.expressions)
        self._timed = timed_among(given)
        # DOLFINx's own conditions hold values that the user may set at any time.
        self.declared = not any(isinstance(bc, fem.DirichletBC) for bc in bcs)
        for bc in bcs:
            if isinstance(bc, Dirichlet):
                self._add(V, bc)
            elif isinstance(bc, fem.DirichletBC):
                if (block := _block_with(V, bc.function_space)) is None:
                    raise InputError(
                        "A DirichletBC in `bcs` is for another space. Make it on the space of u, "
                        "or on a part of it."
                    )
                dofs = bc.dof_indices()[0]
                values = partial(_values_of, bc, dofs, np.zeros(len(block.dofs)))
                self._setters.append((block.dofs[dofs], values))
        held = np.zeros(local_length(V), dtype=bool)
        for dofs, _ in self._setters:
            held[dofs] = True
        self.fixed = np.flatnonzero(held)
        self._work = np.zeros(len(held))
        axes = {axis for bc in bcs if isinstance(bc, Periodic) for axis in bc.axes}
        self.numbering = Numbering(V, self.fixed, sorted(axes))
        self._steady: np.ndarray | None = None
        # The user may set only the owned values of a function, so its ghosts are filled here.
        read = [*Watch.among(given), *(bc.g for bc in bcs if isinstance(bc, fem.DirichletBC))]
        self._vectors = [part.x for part in read if hasattr(part, "x") and V.mesh.comm.size > 1]
        if self.declared and not self._timed and not Watch.among(given):
            with np.errstate(all="ignore"):
                self._steady = self.values(0.0)

    def values(self, time: float) -> np.ndarray:
        """Return the values of the dofs in `fixed` at this time. Collective."""
        if self._steady is not None:
            return self._steady
        self._clock.set(time, self._timed)
        for vector in self._vectors:
            vector.scatter_forward()
        for dofs, source in self._setters:
            self._work[dofs] = source()
        return self._work[self.fixed]

    def impose(self, array: np.ndarray, time: float) -> None:
        """Write the given values, and those of the periodic copies, into an array. Collective."""
        array[self.fixed] = self.values(time)
        array[self.numbering.copies] = self.numbering.images(array)

    def _add(self, V: fem.FunctionSpace, bc: Dirichlet) -> None:
        """Check a condition, and note the dofs and the values of each component. Collective."""
        space = V if bc.space is None else bc.space
        if isinstance(space, JoinedSpace):
            raise InputError(
                "With a list of unknowns, a Dirichlet condition must say whose it is: write "
                "`Dirichlet(value, facets, V)`, with the facets of V's own mesh."
            )
        block = _block_with(V, space._cpp_object) if isinstance(space, fem.FunctionSpace) else None
        if block is None:
            raise InputError(
                "The `space` of a Dirichlet condition must be an unknown's space V, or `V.sub(i)`."
            )
        topology, domain = space.mesh.topology, space.mesh.ufl_domain()
        value = bc.value if bc.expressions else _interpolant(cast(Formula, bc.value), space)
        value = relocated(value, domain)
        if any(other != domain for other in extract_domains(value)):
            raise InputError("A Dirichlet value is on another mesh. Write it on its unknown's.")
        topology.create_connectivity(topology.dim - 1, topology.dim)
        index_map = topology.index_map(topology.dim - 1)
        facets = np.asarray(bc.facets)
        with together(V.mesh.comm):
            if ((facets < 0) | (facets >= index_map.size_local + index_map.num_ghosts)).any():
                raise InputError(
                    "A Dirichlet condition names a facet that this mesh does not have."
                )
        parts = list(components(space, "fracfem.Dirichlet, unlike `dolfinx.fem.dirichletbc`,"))
        entries = component_values(value, space, "A Dirichlet value")
        for part, entry in zip(parts, entries, strict=True):
            found = fem.locate_dofs_topological(part.space, topology.dim - 1, facets)
            if not V.mesh.comm.allreduce(len(found)):
                raise InputError(
                    "A Dirichlet condition holds no unknown: its list of facets is empty, or the "
                    "elements are discontinuous. Check the tag or marker that found the facets."
                )
            values = NodalValues(entry, part, found)
            self._setters.append((block.dofs[part.dofs[found]], values))


def _block_with(V: fem.FunctionSpace, part: object) -> Block | None:
    """Return the block whose space is or contains a C++ space, if there is one."""
    found = [block for block in blocks_of(V) if block.space._cpp_object.contains(part)]
    if len(found) > 1:
        raise InputError(
            "A Dirichlet condition is for a space that two unknowns share, so it could be meant "
            "for either. Give each a space of its own, as `V.clone()` does."
        )
    return found[0] if found else None


def _values_of(bc: fem.DirichletBC, dofs: np.ndarray, work: np.ndarray) -> np.ndarray:
    bc.set(work)
    return work[dofs]


def _interpolant(formula: Formula, space: fem.FunctionSpace) -> Expr:
    """Return the values of a Python function as a scalar, or as a vector of them. Collective."""
    nodal = [part.space for part in components(space, "A Python function as a Dirichlet value")]
    functions = [fem.Function(part) for part in nodal]

    def entry(x: np.ndarray, index: int) -> np.ndarray:
        try:
            values = np.asarray(formula(x), dtype=float)
            return np.broadcast_to(values, (len(nodal), x.shape[1]))[index].copy()
        except Exception as error:  # the user's function may raise anything
            raise InputError(
                "The function given as a Dirichlet value must take x of shape (3, points), and "
                f"return {len(nodal)} row(s) of values. It gave {type(error).__name__}: {error}"
            ) from error

    with together(space.mesh.comm), np.errstate(all="ignore"):
        for index, function in enumerate(functions):
            function.interpolate(partial(entry, index=index))
    return functions[0] if len(functions) == 1 else ufl.as_vector(functions)
