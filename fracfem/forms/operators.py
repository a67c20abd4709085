"""The operators that fracfem adds to UFL.

They are not registered with UFL, whose tables of types are frozen once any form is compiled. So
they rest on its private protocol for hashing and rebuilding a node, and UFL's version is bounded.
"""

import math
from collections.abc import Callable
from numbers import Real
from typing import Any

import ufl
from ufl.core.expr import Expr
from ufl.core.operator import Operator

from fracfem.errors import InputError
from fracfem.schemes.kernels import Orders


class TimeOperator(Operator):
    """A node with the shape of its first operand, which `Problem` replaces by functions."""

    options: tuple[Any, ...] = ()

    def __init__(self, *operands: Any) -> None:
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
    # Refuses any of some orders that is out of range. It may be told where they were found.
    check: Callable[..., None]

    def __init__(self, w: Expr, order: Any, tempering: float, projected: bool) -> None:
        name = type(self).__name__
        if isinstance(order, list | tuple):
            raise InputError(f"For several orders, give {name} `Orders(orders, weights)`.")
        if callable(order) and not isinstance(order, Expr):
            raise InputError(
                f"The order of {name} cannot be a Python function. Write it with "
                "`ufl.SpatialCoordinate(mesh)`, or interpolate it into a Function."
            )
        if not isinstance(tempering, Real):
            raise InputError(
                f"`tempering` must be a plain number, not a {type(tempering).__name__}."
            )
        if not 0 <= tempering < math.inf:
            raise InputError(f"`tempering` must be a number of at least 0, but is {tempering!r}.")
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
        self.options = (plain, float(tempering), bool(projected))

    @property
    def order(self) -> float | Orders | Expr:
        return self.ufl_operands[1] if self.options[0] is None else self.options[0]

    @property
    def tempering(self) -> float:
        return self.options[1]

    @property
    def projected(self) -> bool:
        return self.options[2]


class Caputo(Derivative):
    """The Caputo derivative in time of `w`, which is the unknown or a part of it.

    For 0 < α < 1 it is the convolution of w_t with exp(−tempering·t) t^(−α) / Γ(1 − α). At α = 1 it
    is w_t, and for 1 < α < 2 the derivative of order α − 1 of w_t.

    `alpha` is a number, a `Constant`, `Orders`, or an expression in space with values in (0, 1].
    An order that varies acts node by node, or, if `projected`, through the L2 projection.
    """

    def __init__(
        self,
        w: Expr,
        alpha: float | Orders | Expr,
        *,
        tempering: float = 0,
        projected: bool = False,
    ) -> None:
        super().__init__(w, alpha, tempering, projected)

    @staticmethod
    def check(orders: Any, where: str = "") -> None:
        for alpha in orders:
            if where and not 0 < alpha <= 1:
                raise InputError(
                    f"An `alpha` that varies in space must lie in (0, 1], but is {alpha:g}{where}."
                )
            if not 0 < alpha < 2:
                raise InputError(
                    f"`alpha` must lie in (0, 1], or in (1, 2) for a wave, but is {alpha:g}."
                )


class RiemannLiouville(Derivative):
    """d/dt of the convolution of `w` with t^(−order) / Γ(1 − order), for 0 ≤ order < 1.

    It is the Caputo derivative plus w(0) t^(−order) / Γ(1 − order). A form that holds it is
    averaged over each step. The arguments are as for `Caputo`.
    """

    def __init__(self, w: Expr, order: float | Orders | Expr, *, projected: bool = False) -> None:
        super().__init__(w, order, 0.0, projected)

    @staticmethod
    def check(orders: Any, where: str = "") -> None:
        for order in orders:
            if not 0 <= order < 1:
                raise InputError(
                    f"The order of RiemannLiouville must lie in [0, 1), so that alpha = 1 − order "
                    f"lies in (0, 1], but is {order:g}{where}."
                )


class Lagged(TimeOperator):
    """`g` with the unknown of the last step, which makes a step linear at first order."""

    def __init__(self, g: Expr) -> None:
        super().__init__(g)


class Extrapolated(TimeOperator):
    """`g` extrapolated from the unknowns of the last two steps, after a lagged first step."""

    def __init__(self, g: Expr) -> None:
        super().__init__(g)


class Interpolated(TimeOperator):
    """The interpolant of the scalar `g` in the unknown's space, which needs no quadrature."""

    def __init__(self, g: Expr) -> None:
        super().__init__(g)
