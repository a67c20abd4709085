"""The problem: a weak form, its unknown and its boundary conditions."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass

import ufl
from dolfinx import fem
from dolfinx.mesh import EntityMap
from ufl.core.expr import Expr

from fracfem.assembly.constraints import Condition, Dirichlet, Periodic
from fracfem.errors import InputError
from fracfem.forms.traversal import inputs
from fracfem.frozen import store
from fracfem.stack import check_stack
from fracfem.stepping.posing.point_sources import PointSource
from fracfem.stepping.posing.requirements import check_forms, check_unknowns, null_parts
from fracfem.stepping.posing.terms import Term

type Rate = fem.Function | Expr | float | None


@dataclass(frozen=True, eq=False)
class Problem[Unknown: fem.Function | Sequence[fem.Function]]:
    """The problem of finding u with F(u; v) = 0 for every test function v, at all times.

    Its arguments are also its attributes. `solve` and `march` run it.

    Parameters
    ----------
    F : ufl.Form, or list of them
        The residual. It is linear in one `TestFunction` from the space of u, and holds a time
        derivative, such as `Caputo(u, alpha)`. A list has a form for each unknown, as
        `ufl.extract_blocks` gives them, of which at least one holds a time derivative.
    u : Function, or list of them
        The unknown, in a linear problem too. It holds the initial data, and later the solution.
    bcs : list, optional
        `Dirichlet` and `Periodic` conditions, and those that `dolfinx.fem.dirichletbc` makes.
    t : Constant, optional
        The scalar that stands for time in `F` and `bcs`. fracfem sets it.
    initial_rate : Function, UFL expression or float, optional
        u_t(0), for an order above 1. By default it is 0. For a list of unknowns, a list.
    nullspace : list of Function, optional
        Functions in the space of u that the equations cannot see, such as a constant pressure.
        With a list of unknowns, each is in the space of one, or is a list with a part for each.
    sources : list of PointSource, optional
        Each subtracts rate·v(at) from `F`.
    entity_maps : list of EntityMap, optional
        As in DOLFINx: the map of each submesh on which an unknown or a coefficient lives.

    Raises
    ------
    InputError
        If an argument is not of this kind. `march` makes further checks as it compiles the form.

    Examples
    --------
    The solution of D^(1/2) u = t from u = 0 is t^(3/2) / Γ(5/2): 0.75225 at t = 1.

    >>> import fracfem, ufl
    >>> from dolfinx import fem, mesh
    >>> from mpi4py import MPI
    >>> V = fem.functionspace(mesh.create_unit_interval(MPI.COMM_WORLD, 4), ("Lagrange", 1))
    >>> u, v = fem.Function(V), ufl.TestFunction(V)
    >>> t = fem.Constant(V.mesh, 0.0)
    >>> problem = fracfem.Problem((fracfem.Caputo(u, 0.5) - t) * v * ufl.dx, u, t=t)
    >>> run = fracfem.solve(problem, fracfem.Uniform(1.0, 40), fracfem.BDF(3))
    >>> print(f"{u.x.array[0]:.3f}")
    0.752
    """

    F: ufl.Form | Sequence[ufl.Form]
    u: Unknown
    bcs: Sequence[Condition] = ()
    t: fem.Constant | None = None
    _: KW_ONLY
    initial_rate: Rate | Sequence[Rate] = None
    nullspace: Sequence[fem.Function | Sequence[fem.Function | None]] = ()
    sources: Sequence[PointSource] = ()
    entity_maps: Sequence[EntityMap] = ()

    def __post_init__(self) -> None:
        check_stack()
        store(self, bcs=_as_tuple(self.bcs), nullspace=_as_tuple(self.nullspace))
        store(self, sources=_as_tuple(self.sources), entity_maps=_as_tuple(self.entity_maps))
        if not all(isinstance(source, PointSource) for source in self.sources):
            raise InputError("`sources` takes a list of `fracfem.PointSource(at, rate)`.")
        if not all(isinstance(entity_map, EntityMap) for entity_map in self.entity_maps):
            raise InputError(
                "`entity_maps` takes a list of EntityMaps. `dolfinx.mesh.create_submesh` returns "
                "one as its second result."
            )
        check_unknowns(self._unknowns)
        if self.t is not None and (not isinstance(self.t, fem.Constant) or self.t.ufl_shape):
            raise InputError("`t` must be a scalar constant: `dolfinx.fem.Constant(mesh, 0.0)`.")
        for bc in self.bcs:
            if not isinstance(bc, Dirichlet | Periodic | fem.DirichletBC):
                raise InputError(
                    "`bcs` takes fracfem.Dirichlet, fracfem.Periodic and what "
                    f"`dolfinx.fem.dirichletbc` makes, but holds a {type(bc).__name__}."
                )
            if isinstance(bc, Dirichlet) and set(self._unknowns) & set(inputs(*bc.expressions)):
                raise InputError("A Dirichlet value cannot depend on u. Use a term on `ds`.")
        for entry in self.nullspace:
            null_parts(entry, self._unknowns)
        check_forms(self._forms, self._unknowns)
        if len(self._rates) != len(self._unknowns):
            raise InputError(
                f"`initial_rate` needs an entry for each of the {len(self._unknowns)} unknown(s). "
                "Give a list, with None where the rate is 0."
            )

    @property
    def _forms(self) -> tuple[ufl.Form, ...]:
        return _as_tuple(self.F)

    @property
    def _unknowns(self) -> tuple[fem.Function, ...]:
        return _as_tuple(self.u)

    @property
    def _rates(self) -> tuple[object, ...]:
        """The initial rate of each unknown. Only with a list of unknowns is a list one of rates."""
        if not isinstance(self.u, list | tuple):
            return (self.initial_rate,)
        return _as_tuple(self.initial_rate) or (None,) * len(self.u)

    def _terms(self) -> Sequence[Term]:
        """Return the terms of the equation that stand beside the form."""
        return self.sources


def _as_tuple(given: object) -> tuple[object, ...]:
    """Return a list, a single item or None as a tuple."""
    if isinstance(given, list | tuple):
        return tuple(given)
    return () if given is None else (given,)
