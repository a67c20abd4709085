"""Sources at single points, such as wells."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import ufl
from dolfinx import fem
from ufl.core.expr import Expr

from fracfem.assembly.equations.fields import State
from fracfem.assembly.equations.parts import Load
from fracfem.assembly.matrices import GivenVector
from fracfem.assembly.nodal import components
from fracfem.assembly.subfields import leaves
from fracfem.errors import InputError
from fracfem.forms.blocked.joined import blocks_of
from fracfem.forms.pointwise import is_uniform, number_of
from fracfem.forms.traversal import fold, rebuilt
from fracfem.frozen import store
from fracfem.geometry.probes import Probes
from fracfem.stepping.posing.terms import Term


@dataclass(frozen=True, eq=False)
class PointSource(Term):
    """A source at one point, which subtracts rate·v(at) from the form.

    Parameters
    ----------
    at : list of float
        The coordinates of a point anywhere in the mesh.
    rate : float, UFL expression or list of them
        The whole amount for each unit of time. A positive rate feeds the body. It may hold t,
        constants and x, but no `Function`. For a vector, a mixed space or a list of unknowns, give
        one rate for each component; those that are not 0 need Lagrange elements.

    Raises
    ------
    InputError
        If `at` is no point, or `rate` no such expression. `march` raises it if the point is
        outside the mesh, or the rate does not fit the space.

    Examples
    --------
    A closed rod that is fed at the rate 3 holds 3t.

    >>> import fracfem, ufl
    >>> from dolfinx import fem, mesh
    >>> from mpi4py import MPI
    >>> V = fem.functionspace(mesh.create_unit_interval(MPI.COMM_WORLD, 4), ("Lagrange", 1))
    >>> u, v = fem.Function(V), ufl.TestFunction(V)
    >>> F = (fracfem.Caputo(u, 1) * v + ufl.inner(ufl.grad(u), ufl.grad(v))) * ufl.dx
    >>> problem = fracfem.Problem(F, u, sources=[fracfem.PointSource([0.3], 3)])
    >>> run = fracfem.solve(problem, fracfem.Uniform(2.0, 8))
    >>> print(f"{fem.assemble_scalar(fem.form(u * ufl.dx)):.6f}")
    6.000000
    """

    at: Sequence[float] | np.ndarray
    rate: Expr | float | Sequence[Expr | float]

    def __post_init__(self) -> None:
        try:
            at = np.atleast_1d(np.array(self.at, dtype=float))
            listed = isinstance(self.rate, list | tuple | np.ndarray) and np.ndim(self.rate)
            rate = (
                ufl.as_tensor(list(np.array(self.rate, object)))
                if listed
                else ufl.as_ufl(self.rate)
            )
        except (TypeError, ValueError):
            raise InputError(
                "PointSource takes a list of coordinates, and a rate that is a number or a UFL "
                f"expression. It was given {self.at!r} and a {type(self.rate).__name__}."
            ) from None
        store(self, at=at, rate=rate)
        if not all(is_uniform(entry) for entry in self.expressions()):
            raise InputError(
                "The rate of a PointSource may hold t, constants and x, but no Function, and so "
                "not u. Set a Constant in the loop, or write a term on a small region."
            )

    def expressions(self) -> list[Expr]:
        """Return the entries of the rate, with the point in place of x."""
        rate, at = ufl.as_ufl(self.rate), np.pad(np.ravel(self.at), (0, 3))

        def visit(node: Expr, operands: list[Expr]) -> Expr:
            if isinstance(node, ufl.SpatialCoordinate):
                return ufl.as_vector(at[: len(node)].tolist())
            return rebuilt(node, operands)

        placed = fold(rate, visit)
        return [placed[index] if index else placed for index in np.ndindex(rate.ufl_shape)]

    def parts(self, state: State, *, plain: bool) -> Iterator[Load]:
        V, entries = state.function.function_space, self.expressions()
        if len(entries) != V.value_size:
            raise InputError(
                f"The rate of a PointSource has {len(entries)} components, and u has "
                f"{V.value_size}. Give a list with one for each, and 0 where nothing is fed."
            )
        for block in blocks_of(V):
            own = [entries[index] for index in block.components]
            if all(isinstance(rate, ufl.classes.Zero) for rate in own):
                continue
            for space, rate in _by_subfield(block.space, own):
                if isinstance(rate, ufl.classes.Zero):
                    continue
                (part,) = components(space, "A PointSource")
                load, probe = (
                    np.zeros_like(state.array),
                    Probes(part.space, [self.at], "point source"),
                )
                load[block.dofs[part.dofs]] = -probe.weights(len(part.dofs))
                yield Load(GivenVector(load), factor=number_of(rate))


def _by_subfield(
    V: fem.FunctionSpace, entries: list[Expr]
) -> Iterator[tuple[fem.FunctionSpace, Expr]]:
    """Pair each scalar part of the space with its entry. An H(div) part takes several entries."""
    spaces = list(leaves(V))
    if sum(space.value_size for space in spaces) != len(entries):
        raise InputError("A PointSource does not apply to a symmetric tensor. Use a full one.")
    remaining = iter(entries)
    for space in spaces:
        yield from ((space, next(remaining)) for _ in range(space.value_size))
