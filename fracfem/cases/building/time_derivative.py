"""The kind of memory: which derivative in time the equation takes."""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import ArrayLike
from ufl.core.expr import Expr

from fracfem.cases.building.data_checks import Checker
from fracfem.cases.building.merging import apart, total
from fracfem.cases.building.points import nodes_of, summed
from fracfem.cases.building.regions import Field, Region, Regions, at_time, region_of
from fracfem.cases.building.translation import Coefficients, confine
from fracfem.cases.case import Case, Distribution
from fracfem.errors import InputError, command, warn
from fracfem.expressions.tree import ONE, Node
from fracfem.forms.coefficients import FixedConstant, FixedFunction
from fracfem.forms.operators import Caputo
from fracfem.schemes.kernels import Orders

MANY_ORDERS = 8  # beyond so many regions, they share their histories
SAMPLED_ORDERS = 200  # at which the density of a distribution is checked and summed
ORDER_TIMES = 1025  # at which an order in t is checked


@dataclass(frozen=True, eq=False)
class Memory:
    """The order in each region, with the lowest and the highest of them all."""

    orders: Sequence[tuple[Region, float | Expr | Orders]]
    lowest: float
    highest: float
    tempering: float = 0.0
    # The orders and weights of a sum, or of a quadrature rule for a distribution.
    mixture: tuple[np.ndarray, np.ndarray] | None = None
    first: float | None = None  # the lowest order at t = 0, if the order depends on t

    def derivative(self, u: Expr) -> Expr:
        """Return Dᵅu, where u is the unknown or the amount stored."""
        parts = [
            (Caputo(u, order, tempering=self.tempering), region) for region, order in self.orders
        ]
        return total([confine(derivative, ONE, region) for derivative, region in parts])

    def lead(self, size: float) -> float:
        """The least weight that L1 gives the newest value, on a step of this size."""

        def weight(alpha: float) -> float:
            gamma = math.gamma(2 - alpha if alpha <= 1 else 3 - alpha)
            return max(size, 1e-150) ** -alpha / gamma

        if self.mixture is None:
            return min(weight(self.lowest), weight(self.highest))
        return sum(share * weight(alpha) for alpha, share in zip(*self.mixture, strict=True))


def order_times(end: float) -> np.ndarray:
    """Return the times at which to check an order, before the steps are known."""
    return np.linspace(0, end, ORDER_TIMES)


def memory_of(case: Case, regions: Regions, checker: Checker, coefficients: Coefficients) -> Memory:
    """Find the memory that an equation asks for, and check its orders. Collective."""
    equation = case.equation
    alpha, tempering, whole = equation.alpha, equation.tempering or 0.0, regions.everywhere
    if equation.alpha_distribution is not None:
        return _distributed(equation.alpha_distribution, whole, tempering)
    if isinstance(alpha, tuple):
        weights = np.array(equation.weights)
        orders, weights = np.array(alpha)[weights > 0], weights[weights > 0]
        mixed = Orders(tuple(orders.tolist()), tuple(weights.tolist()))
        return Memory([(whole, mixed)], orders.min(), orders.max(), tempering, (orders, weights))
    if isinstance(alpha, float):
        memory = Memory([(whole, alpha)], alpha, alpha, tempering)
    else:
        field, method = regions.split(alpha, "alpha"), coefficients.method
        ranges = {piece: checker.orders(piece) for piece in field}
        groups = [[piece] for piece in field]
        moves = any("t" in piece.names for piece in field)
        if moves and case.time.scheme not in (None, "l1", "l2", "alikhanov"):
            raise InputError(
                f"`equation.alpha` depends on t, which the scheme '{case.time.scheme}' does not "
                "take. Use 'l1', 'l2' or 'alikhanov'."
            )
        if len(field) > MANY_ORDERS and not moves and not case.legacy:
            groups = _shared_histories(field, method.V, case.time.scheme)
        parts = []
        for group in groups:
            low, high = min(ranges[p][0] for p in group), max(ranges[p][1] for p in group)
            if "t" in group[0].names:
                order = coefficients.nodal(group[0].tree)
                if len(field) > 1:  # outside its region it has no effect, but must be an order
                    least = FixedConstant(method.mesh, low / 2)
                    order = ufl.min_value(ufl.max_value(order, least), 1.0)
            elif low == high:
                order = low
            elif equation.kind == "fokker-planck" and not method.nodal:
                order = ufl.min_value(coefficients.integrated(group[0].tree), 1.0)
            else:
                order = _nodal_order(group, method.V, low, high)
            parts.append((region_of(group), order))
        extremes = [end for ends in ranges.values() for end in ends]
        memory = Memory(parts, min(extremes), max(extremes), tempering)
        if moves:
            memory = replace(memory, first=min(checker.orders(p)[0] for p in at_time(field, 0.0)))
    if equation.kind == "fokker-planck" and memory.lowest <= 0.5:
        warn(
            f"alpha falls to {memory.lowest:.3g}, and the theory of the Fokker-Planck method needs "
            f"alpha > 1/2 everywhere. Check the result with {command('study')}."
        )
    return memory


def _shared_histories(field: Field, V: fem.FunctionSpace, scheme: str | None) -> list[Field]:
    """Group many regions so that each group needs one derivative: by order, or else by place."""
    groups: dict[Node, Field] = defaultdict(list)
    for piece in field:
        groups[piece.tree].append(piece)
    one_order_only = scheme in ("crank-nicolson", "trapezoidal")
    return (
        list(groups.values()) if len(groups) <= MANY_ORDERS or one_order_only else apart(field, V)
    )


def _nodal_order(group: Field, V: fem.FunctionSpace, low: float, high: float) -> FixedFunction:
    """Give each node its order. Outside the regions it has no effect, but must still be one."""
    order, x = FixedFunction(V), nodes_of(V)
    order.x.array[:] = group[0].tree.at(x)
    if len(group) > 1:
        shares, counts = fem.Function(V), fem.Function(V)
        for piece in group:
            nodes = np.unique(V.dofmap.list[piece.region.cells])
            shares.x.array[nodes], counts.x.array[nodes] = piece.tree.at(x[:, nodes]), 1
        held = summed(counts) > 0
        order.x.array[held] = summed(shares)[held] / counts.x.array[held]
    order.x.array[:] = np.fmin(np.fmax(order.x.array, low), high)
    return order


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
