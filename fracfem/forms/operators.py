"""The operators that fracfem adds to UFL.

They are not registered with UFL, whose tables of types are frozen once any form is compiled. So
they rest on its private protocol for hashing and rebuilding a node, and UFL's version is bounded.
"""

import math
from collections.abc import Callable, Iterable
from numbers import Real

import ufl
from ufl.core.expr import Expr
from ufl.core.operator import Operator

from fracfem.errors import InputError
from fracfem.forms.traversal import inputs
from fracfem.schemes.kernels import Orders


class TimeOperator(Operator):
    """A node with the shape of its first operand, which `Problem` replaces by functions."""

    # What tells two nodes apart beside their operands. A derivative has an order, if that is no
    # operand, its tempering, and whether it is projected.
    options: tuple[object, ...] = ()

    def __init__(self, *operands: Expr | float) -> None:
        try:
            Operator.__init__(self, tuple(ufl.as_ufl(operand) for operand in operands))
        except ValueError:
            raise InputError(
                f"{type(self).__name__} takes UFL expressions and numbers, but was given "
                f"{', '.join(type(operand).__name__ for operand in operands)}."
            ) from None

    @property
    def ufl_shape(self) -> tuple[int, ...]:
        return self.ufl_operands[0].ufl_shape

    @property
    def ufl_free_indices(self) -> tuple[int, ...]:
        return self.ufl_operands[0].ufl_free_indices

    @property
    def ufl_index_dimensions(self) -> tuple[int, ...]:
        return self.ufl_operands[0].ufl_index_dimensions

    def _ufl_expr_reconstruct_(self, *operands: Expr) -> "TimeOperator":
        node = object.__new__(type(self))
        TimeOperator.__init__(node, *operands)
        node.options = self.options
        return node

    def _ufl_compute_hash_(self) -> int:
        return hash((type(self).__name__, self.options, *map(hash, self.ufl_operands)))

    def _ufl_signature_data_(self, *_: object) -> object:
        return type(self).__name__, repr(self.options)

    def __str__(self) -> str:
        return f"{type(self).__name__}({', '.join(map(str, self.ufl_operands))})"

    def __repr__(self) -> str:
        return f"{type(self).__name__}{(*self.ufl_operands, *self.options)!r}"


class Derivative(TimeOperator):
    """The base of the derivatives in time, which checks and keeps their arguments."""

    options: tuple[float | Orders | None, float | ufl.Constant, bool]
    # Refuses any of some orders that is out of range. It may be told where they were found.
    check: Callable[..., None]

    def __init__(
        self,
        w: Expr,
        order: float | Orders | Expr,
        tempering: float | ufl.Constant,
        projected: bool,
    ) -> None:
        name = type(self).__name__
        if isinstance(order, list | tuple):
            raise InputError(f"For several orders, give {name} `Orders(orders, weights)`.")
        if callable(order) and not isinstance(order, Expr):
            raise InputError(
                f"The order of {name} cannot be a Python function. Write it with "
                "`ufl.SpatialCoordinate(mesh)`, or interpolate it into a Function."
            )
        if isinstance(tempering, Real):
            tempering = _checked_tempering(float(tempering))
        elif not isinstance(tempering, ufl.Constant) or tempering.ufl_shape:
            raise InputError(
                "`tempering` must be a plain number or a scalar Constant, not a "
                f"{type(tempering).__name__}."
            )
        plain = float(order) if isinstance(order, Real) else order
        if isinstance(plain, float | Orders):
            self.check(plain.orders if isinstance(plain, Orders) else (plain,))
            super().__init__(w)
        else:
            super().__init__(w, order)
            plain = None
            if self.ufl_operands[1].ufl_shape or self.ufl_operands[1].ufl_free_indices:
                raise InputError(
                    f"The order of {name} must be a scalar. For an order for each field, apply "
                    f"{name} to each part of `ufl.split(u)`."
                )
        self.options = (plain, tempering, bool(projected))

    @property
    def order(self) -> float | Orders | Expr:
        return self.ufl_operands[1] if self.options[0] is None else self.options[0]

    @property
    def tempering(self) -> float:
        return _checked_tempering(float(self.options[1]))

    @property
    def inputs(self) -> list[Expr]:
        """The functions and constants in the order and the tempering."""
        return inputs(*(part for part in (self.order, self.options[1]) if isinstance(part, Expr)))

    @property
    def projected(self) -> bool:
        return self.options[2]


def _checked_tempering(tempering: float) -> float:
    if not 0 <= tempering < math.inf:
        raise InputError(f"`tempering` must be a number of at least 0, but is {tempering!r}.")
    return tempering


class Caputo(Derivative):
    """The Caputo derivative in time, to stand in a UFL form wherever `w` could.

    For 0 < α < 1 it is ∫₀ᵗ exp(−λ(t − s)) (t − s)^(−α) w_t(s) ds / Γ(1 − α), with λ the
    tempering. At α = 1 it is w_t, and for 1 < α ≤ 2 the derivative of order α − 1 of w_t.

    Parameters
    ----------
    w : UFL expression
        The unknown, or an expression in it that is free of t. If that is not linear in u, the
        derivative must stand linearly in its term, with factors that are free of u and t.
    alpha : float, Constant, Orders or UFL expression
        The order, in (0, 2]. One that varies in space or with t lies in (0, 1]. The order at the
        time t weighs the whole past.
    tempering : float or Constant, default 0
        λ, the rate at which the memory is cut off. At least 0, and the same throughout a run.
    projected : bool, default False
        Whether an order that varies acts through the L2 projection, and not node by node.

    Raises
    ------
    InputError
        If the order or the tempering is out of range. `march` checks `w`, and a UFL order.

    Examples
    --------
    With α = 1/2, the solution of Dᵅu + u = 0 from u = 1 is exp(t) erfc(√t): 0.42758 at t = 1.

    >>> import fracfem, ufl
    >>> from dolfinx import fem, mesh
    >>> from mpi4py import MPI
    >>> V = fem.functionspace(mesh.create_unit_interval(MPI.COMM_WORLD, 4), ("Lagrange", 1))
    >>> u, v = fem.Function(V), ufl.TestFunction(V)
    >>> u.x.array[:] = 1
    >>> problem = fracfem.Problem((fracfem.Caputo(u, 0.5) + u) * v * ufl.dx, u)
    >>> run = fracfem.solve(problem, fracfem.Graded(1.0, 500, 3))
    >>> print(f"{u.x.array[0]:.4f}")
    0.4276
    """

    def __init__(
        self,
        w: Expr,
        alpha: float | Orders | Expr,
        *,
        tempering: float | ufl.Constant = 0,
        projected: bool = False,
    ) -> None:
        super().__init__(w, alpha, tempering, projected)

    @staticmethod
    def check(orders: Iterable[float], where: str = "") -> None:
        for alpha in orders:
            if where and not 0 < alpha <= 1:
                raise InputError(
                    f"An `alpha` that varies in space or time must lie in (0, 1], but is "
                    f"{alpha:g}{where}."
                )
            if not 0 < alpha <= 2:
                raise InputError(
                    f"`alpha` must lie in (0, 1], or in (1, 2] for a wave, but is {alpha:g}."
                )


class RiemannLiouville(Derivative):
    """The Riemann-Liouville derivative in time, d/dt ∫₀ᵗ (t − s)^(−β) w(s) ds / Γ(1 − β).

    It is the Caputo derivative plus w(0) t^(−β) / Γ(1 − β). A form that holds it is averaged over
    each step, and takes `L1` on a fixed grid.

    Parameters
    ----------
    w : UFL expression
        The unknown, or an expression in it that is free of t. If that is not linear in u, the
        derivative must stand linearly in its term, with factors that are free of u and t.
    order : float, Constant, Orders or UFL expression
        β, in [0, 1). It may vary in space.
    projected : bool, default False
        Whether an order that varies acts through the L2 projection, and not node by node.

    Raises
    ------
    InputError
        If the order is out of range. `march` checks `w`, and a UFL order.

    Examples
    --------
    The solution of u_t + D^(1/2) u = 0 from u = 1 is exp(t) erfc(√t): 0.42758 at t = 1.

    >>> import fracfem, ufl
    >>> from dolfinx import fem, mesh
    >>> from mpi4py import MPI
    >>> V = fem.functionspace(mesh.create_unit_interval(MPI.COMM_WORLD, 4), ("Lagrange", 1))
    >>> u, v = fem.Function(V), ufl.TestFunction(V)
    >>> u.x.array[:] = 1
    >>> F = (fracfem.Caputo(u, 1) + fracfem.RiemannLiouville(u, 0.5)) * v * ufl.dx
    >>> run = fracfem.solve(fracfem.Problem(F, u), fracfem.Graded(1.0, 200, 4))
    >>> print(f"{u.x.array[0]:.4f}")
    0.4276
    """

    def __init__(self, w: Expr, order: float | Orders | Expr, *, projected: bool = False) -> None:
        super().__init__(w, order, 0.0, projected)

    @staticmethod
    def check(orders: Iterable[float], where: str = "") -> None:
        for order in orders:
            if not 0 <= order < 1:
                raise InputError(
                    f"The order of RiemannLiouville must lie in [0, 1), so that alpha = 1 − order "
                    f"lies in (0, 1], but is {order:g}{where}."
                )


class Lagged(TimeOperator):
    """An expression taken with the unknown of the last step, g(uⁿ⁻¹), and the present t.

    It makes a nonlinear term explicit, so that a step is one linear solve, of order 1 in time.

    Parameters
    ----------
    g : UFL expression
        Any expression in u. `march` raises `InputError` if it holds a time derivative.

    Examples
    --------
    For u_t + u = 0 this is Euler's explicit method, and two steps of 1/4 give (3/4)².

    >>> import fracfem, ufl
    >>> from dolfinx import fem, mesh
    >>> from mpi4py import MPI
    >>> V = fem.functionspace(mesh.create_unit_interval(MPI.COMM_WORLD, 4), ("Lagrange", 1))
    >>> u, v = fem.Function(V), ufl.TestFunction(V)
    >>> u.x.array[:] = 1
    >>> F = (fracfem.Caputo(u, 1) + fracfem.Lagged(u)) * v * ufl.dx
    >>> run = fracfem.solve(fracfem.Problem(F, u), [0.25, 0.5])
    >>> print(f"{u.x.array[0]:.4f}")
    0.5625
    """

    def __init__(self, g: Expr) -> None:
        super().__init__(g)


class Extrapolated(TimeOperator):
    """An expression extrapolated from the last two steps: 2g(uⁿ⁻¹) − g(uⁿ⁻²) on equal ones.

    It makes a nonlinear term explicit, at an order of up to 2 in time. The first step is lagged.

    Parameters
    ----------
    g : UFL expression
        Any expression in u. `march` raises `InputError` if it holds a time derivative.

    Examples
    --------
    For u_t + u = 0, two steps of 1/4 give 3/4, and then 3/4 − (2·3/4 − 1)/4.

    >>> import fracfem, ufl
    >>> from dolfinx import fem, mesh
    >>> from mpi4py import MPI
    >>> V = fem.functionspace(mesh.create_unit_interval(MPI.COMM_WORLD, 4), ("Lagrange", 1))
    >>> u, v = fem.Function(V), ufl.TestFunction(V)
    >>> u.x.array[:] = 1
    >>> F = (fracfem.Caputo(u, 1) + fracfem.Extrapolated(u)) * v * ufl.dx
    >>> run = fracfem.solve(fracfem.Problem(F, u), [0.25, 0.5])
    >>> print(f"{u.x.array[0]:.4f}")
    0.6250
    """

    def __init__(self, g: Expr) -> None:
        super().__init__(g)


class Interpolated(TimeOperator):
    """The interpolant Σᵢ g(uᵢ) φᵢ in the space of the unknown, which needs no quadrature.

    Parameters
    ----------
    g : UFL expression
        A scalar. `march` raises `InputError` if it holds a gradient of u, a time derivative or the
        test function, or if the unknown is not a scalar in a Lagrange space.

    Examples
    --------
    Each node then follows u_t + u² = 0 by itself, and goes from x to x/(1 + xt).

    >>> import fracfem, ufl
    >>> from dolfinx import fem, mesh
    >>> from mpi4py import MPI
    >>> V = fem.functionspace(mesh.create_unit_interval(MPI.COMM_WORLD, 4), ("Lagrange", 1))
    >>> u, v = fem.Function(V), ufl.TestFunction(V)
    >>> u.interpolate(lambda x: x[0])
    >>> F = (fracfem.Caputo(u, 1) + fracfem.Interpolated(u**2)) * v * ufl.dx
    >>> run = fracfem.solve(fracfem.Problem(F, u), fracfem.Uniform(1.0, 100), fracfem.L2())
    >>> print(sorted(abs(u.x.array).round(3).tolist()))
    [0.0, 0.2, 0.333, 0.429, 0.5]
    """

    def __init__(self, g: Expr) -> None:
        super().__init__(g)
