"""The problem: a weak form, its unknown and its boundary conditions."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass

import numpy as np
import ufl
from dolfinx import fem
from ufl.core.expr import Expr

from fracfem.assembly.constraints import Condition, Dirichlet, Periodic
from fracfem.errors import InputError
from fracfem.forms.operators import Derivative
from fracfem.forms.traversal import inputs, integrands, nodes
from fracfem.frozen import store
from fracfem.stack import check_stack
from fracfem.stepping.posing.point_sources import PointSource
from fracfem.stepping.posing.terms import Term


@dataclass(frozen=True, eq=False)
class Problem:
    """The problem of finding u with F(u; v) = 0 for every test function v, at all times.

    Its arguments are also its attributes. `solve` and `march` run it.

    Parameters
    ----------
    F : ufl.Form
        The residual. It is linear in one `TestFunction` from the space of u, and holds a time
        derivative, such as `Caputo(u, alpha)`.
    u : Function
        The unknown, in a linear problem too. It holds the initial data, and later the solution.
    bcs : list, optional
        `Dirichlet` and `Periodic` conditions, and those that `dolfinx.fem.dirichletbc` makes.
    t : Constant, optional
        The scalar that stands for time in `F` and `bcs`. fracfem sets it.
    initial_rate : Function, UFL expression or float, optional
        u_t(0), for an order above 1. By default it is 0.
    nullspace : list of Function, optional
        Functions in the space of u that the equations cannot see, such as a constant pressure.
    sources : list of PointSource, optional
        Each subtracts rate·v(at) from `F`.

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

    F: ufl.Form
    u: fem.Function
    bcs: Sequence[Condition] = ()
    t: fem.Constant | None = None
    _: KW_ONLY
    initial_rate: fem.Function | Expr | float | None = None
    nullspace: Sequence[fem.Function] = ()
    sources: Sequence[PointSource] = ()

    def __post_init__(self) -> None:
        check_stack()
        store(self, bcs=_as_tuple(self.bcs), nullspace=_as_tuple(self.nullspace))
        store(self, sources=_as_tuple(self.sources))
        if not all(isinstance(source, PointSource) for source in self.sources):
            raise InputError("`sources` takes a list of `fracfem.PointSource(at, rate)`.")
        if not isinstance(self.u, fem.Function) or len(self.u.function_space.component()):
            raise InputError(
                "`u` must be a whole `dolfinx.fem.Function`, holding the initial data. "
                "For several fields, use one function on a `basix.ufl.mixed_element`."
            )
        if self.u.x.array.dtype != np.float64:
            raise InputError(f"fracfem works in float64, and `u` is {self.u.x.array.dtype}.")
        if self.t is not None and (not isinstance(self.t, fem.Constant) or self.t.ufl_shape):
            raise InputError("`t` must be a scalar constant: `dolfinx.fem.Constant(mesh, 0.0)`.")
        for bc in self.bcs:
            if not isinstance(bc, Dirichlet | Periodic | fem.DirichletBC):
                raise InputError(
                    "`bcs` takes fracfem.Dirichlet, fracfem.Periodic and what "
                    f"`dolfinx.fem.dirichletbc` makes, but holds a {type(bc).__name__}."
                )
            if isinstance(bc, Dirichlet) and any(
                part is self.u for part in inputs(*bc.expressions)
            ):
                raise InputError("A Dirichlet value cannot depend on u. Use a term on `ds`.")
        self._check_nullspace()
        self._check_form()

    def _check_nullspace(self) -> None:
        for function in self.nullspace:
            if (
                not isinstance(function, fem.Function)
                or function.function_space != self.u.function_space
            ):
                raise InputError(
                    "`nullspace` takes a list of `dolfinx.fem.Function`s in the whole space of u. "
                    "For a constant pressure, make `f = Function(W)` and interpolate 1 into "
                    "`f.sub(1)`."
                )

    def _check_form(self) -> None:
        if not isinstance(self.F, ufl.Form):
            raise InputError(
                f"`F` must be a UFL form, but has the type {type(self.F).__name__}. Write one "
                "residual, with no `== 0`, and each term times a measure such as `ufl.dx`."
            )
        for integral in self.F.integrals():
            if integral.subdomain_id() != "everywhere" and integral.subdomain_data() is None:
                raise InputError(
                    f"The form integrates over the part {integral.subdomain_id()} of a measure "
                    "that has no tags. Make it as `ufl.Measure(..., subdomain_data=tags)`."
                )
        parts = list(nodes(*integrands(self.F.integrals())))
        arguments = {part for part in parts if isinstance(part, ufl.Argument)}
        if any(argument.number() > 0 for argument in arguments):
            raise InputError("The form holds a TrialFunction. Write the Function u in its place.")
        if [argument.ufl_function_space() for argument in arguments] != [self.u.function_space]:
            raise InputError("The form needs one TestFunction, from the same space as u.")
        if not any(isinstance(part, Derivative) for part in parts):
            raise InputError(
                "The form has no time derivative. Add `Caputo(u, alpha)` or "
                "`RiemannLiouville(u, order)`; `Caputo(u, 1)` is the ordinary one."
            )
        for part in parts:
            if part is self.u or not isinstance(part, fem.Function):
                continue
            if part.x._cpp_object is self.u.x._cpp_object:
                raise InputError("The form holds `u.sub(i)` or `u.split()`. Use `ufl.split(u)`.")

    def _terms(self) -> Sequence[Term]:
        """Return the terms of the equation that stand beside the form."""
        return self.sources


def _as_tuple(given: object) -> tuple[object, ...]:
    """Return a list, a single item or None as a tuple."""
    if isinstance(given, list | tuple):
        return tuple(given)
    return () if given is None else (given,)
