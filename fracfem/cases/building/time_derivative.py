"""The kind of memory: which derivative in time the equation takes."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import ArrayLike
from ufl.core.expr import Expr

from fracfem.cases.building.data_checks import Checker
from fracfem.cases.building.points import nodes_of
from fracfem.cases.building.regions import Region, Regions
from fracfem.cases.building.translation import Coefficients, confine
from fracfem.cases.case import Distribution, Equation
from fracfem.errors import InputError, warn
from fracfem.expressions.tree import ONE
from fracfem.forms.coefficients import FixedFunction
from fracfem.forms.operators import Caputo
from fracfem.schemes.kernels import Orders

SAMPLED_ORDERS = 200  # at which the density of a distribution is checked and summed


@dataclass(frozen=True, eq=False)
class Memory:
    """The order in each region, with the lowest and the highest of them all."""

    orders: Sequence[tuple[Region, float | Expr | Orders]]
    lowest: float
    highest: float
    tempering: float = 0.0
    # The orders and weights of a sum, or of a quadrature rule for a distribution.
    mixture: tuple[np.ndarray, np.ndarray] | None = None

    def derivative(self, u: fem.Function) -> Expr:
        """Return Dᵅu."""
        return sum(
            confine(Caputo(u, order, tempering=self.tempering), ONE, region)
            for region, order in self.orders
        )

    def lead(self, size: float) -> float:
        """The least weight that L1 gives the newest value, on a step of this size."""

        def weight(alpha: float) -> float:
            gamma = math.gamma(2 - alpha if alpha <= 1 else 3 - alpha)
            return max(size, 1e-150) ** -alpha / gamma

        if self.mixture is None:
            return min(weight(self.lowest), weight(self.highest))
        return sum(share * weight(alpha) for alpha, share in zip(*self.mixture, strict=True))


def memory_of(
    equation: Equation, regions: Regions, checker: Checker, coefficients: Coefficients
) -> Memory:
    """Find the memory that an equation asks for, and check its orders. Collective."""
    alpha, tempering, whole = equation.alpha, equation.tempering or 0.0, regions.everywhere
    if equation.alpha_distribution is not None:
        return _distributed(equation.alpha_distribution, whole, tempering)
    if isinstance(alpha, tuple):
        weights = np.array(equation.weights)
        orders, weights = np.array(alpha)[weights > 0], weights[weights > 0]
        order = Orders(tuple(orders.tolist()), tuple(weights.tolist()))
        return Memory([(whole, order)], orders.min(), orders.max(), tempering, (orders, weights))
    if isinstance(alpha, float):
        memory = Memory([(whole, alpha)], alpha, alpha, tempering)
    else:
        method, parts, extremes = coefficients.method, [], []
        for piece in regions.split(alpha, "alpha"):
            low, high = checker.orders(piece)
            extremes += [low, high]
            if low == high:
                varying = low
            elif equation.kind == "fokker-planck" and not method.nodal:
                varying = ufl.min_value(coefficients.integrated(piece.tree), 1.0)
            else:
                # Outside its region the order has no effect, but it must still be one.
                varying = FixedFunction(method.V)
                varying.x.array[:] = np.fmin(np.fmax(piece.tree.at(nodes_of(method.V)), low), high)
            parts.append((piece.region, varying))
        memory = Memory(parts, min(extremes), max(extremes), tempering)
    if equation.kind == "fokker-planck" and memory.lowest <= 0.5:
        warn(
            f"alpha falls to {memory.lowest:.3g}, and the theory of the Fokker-Planck method needs "
            "alpha > 1/2 everywhere. Check the result with `fracfem study`."
        )
    return memory


def _distributed(distribution: Distribution, whole: Region, tempering: float) -> Memory:
    lower, upper, tree = distribution.lower, distribution.upper, distribution.density.tree

    def density(alpha: ArrayLike) -> Any:  # a number for a number, and an array for an array
        return tree.evaluate(alpha=alpha) + np.zeros(np.shape(alpha))

    orders = lower + (upper - lower) * (np.arange(SAMPLED_ORDERS) + 0.5) / SAMPLED_ORDERS
    values = density(orders)
    wrong = ~(np.isfinite(values) & (values >= 0))
    if wrong.any() or not values.any():
        raise InputError(
            f"`{distribution.density.key}` must be finite, at least 0 and somewhere positive, "
            f"but is {values[wrong.argmax()]:.6g} at alpha = {orders[wrong.argmax()]:.3g}."
        )
    mixture = (orders, values * (upper - lower) / len(orders))
    return Memory(
        [(whole, Orders.distributed(density, lower, upper))], lower, upper, tempering, mixture
    )
