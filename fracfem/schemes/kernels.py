"""Memory kernels k(t) = exp(−λt) t^(−α) / Γ(1 − α), and their integrals.

K₀ = k, and Kₗ₊₁ is the integral of Kₗ from 0. Every result is scaled so that it is of the size of
t^(−α): nothing underflows on the first steps of a strong grading, and nothing cancels.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from typing import Self

import numpy as np
from numpy.polynomial.legendre import leggauss
from scipy.special import hyp1f1, rgamma

from fracfem.errors import InputError, warn
from fracfem.frozen import store

_NODES, _WEIGHTS = leggauss(10)
# Exact to rounding where an interval lies at least its own length away from the singularity.
GAUSS = list(zip((_NODES + 1) / 2, _WEIGHTS / 2, strict=True))
# The most orders that stand for a distribution on either side of 1.
DISTRIBUTION_NODES = 24
# A density is integrated on so many panels, and must give the same on the other number to a share.
PANELS, OTHER_PANELS, UNRESOLVED = 200, 173, 3e-3
# Intervals shorter than this share of their gap see the kernel at their middle. Their two means
# would cancel.
POINTLIKE = 1e-5


@dataclass(frozen=True)
class Orders:
    """A weighted sum of derivatives, Σ weightᵢ D^(orderᵢ), to stand in place of a single order.

    Parameters
    ----------
    orders : list of float
        The orders, each in the range of the operator that takes them.
    weights : list of float
        One weight for each order. None is negative, and not all are 0.

    Raises
    ------
    InputError
        If the lists differ in length or hold anything but numbers, or a weight is out of range.

    Examples
    --------
    By the Laplace transform, u_t + D^(1/2) u = 1 from u = 0 has u(1) = e·erfc(1) + 2/√π − 1, which
    is 0.55596.

    >>> import fracfem, ufl
    >>> from dolfinx import fem, mesh
    >>> from mpi4py import MPI
    >>> V = fem.functionspace(mesh.create_unit_interval(MPI.COMM_WORLD, 4), ("Lagrange", 1))
    >>> u, v = fem.Function(V), ufl.TestFunction(V)
    >>> F = (fracfem.Caputo(u, fracfem.Orders([1, 0.5], [1, 1])) - 1) * v * ufl.dx
    >>> run = fracfem.solve(fracfem.Problem(F, u), fracfem.Graded(1.0, 100, 2), fracfem.L2())
    >>> print(f"{u.x.array[0]:.3f}")
    0.556
    """

    orders: Sequence[float]
    weights: Sequence[float]

    def __post_init__(self) -> None:
        lists = (self.orders, self.weights)
        if not all(np.iterable(part) and all(isinstance(x, Real) for x in part) for part in lists):
            raise InputError(
                "`orders` and `weights` must be lists of plain numbers. For constants or "
                "expressions, write a sum of Caputo terms."
            )
        orders, weights = tuple(map(float, self.orders)), tuple(map(float, self.weights))
        if not orders or len(orders) != len(weights):
            raise InputError(
                f"Give one weight for each order: there are {len(orders)} orders "
                f"and {len(weights)} weights."
            )
        if not (all(0 <= weight < np.inf for weight in weights) and any(weights)):
            raise InputError(f"`weights` must be at least 0, and not all 0, but are {weights}.")
        store(self, orders=orders, weights=weights)

    @classmethod
    def distributed(
        cls, density: Callable[[float], float], lower: float = 0.0, upper: float = 1.0
    ) -> Self:
        """Return the derivative of distributed order, ∫ density(α) Dᵅ dα, as a sum of orders.

        The orders and weights are those of the Gauss rule of the density.

        Parameters
        ----------
        density : callable
            A Python function of one number, finite and at least 0 inside the range.
        lower, upper : float, default 0 and 1
            The range of α, with 0 ≤ lower < upper ≤ 2.

        Returns
        -------
        Orders
            What `Caputo` takes in place of an order.

        Raises
        ------
        InputError
            If the range is wrong, or the density is negative, not finite, or 0 throughout.

        Examples
        --------
        The density 2α has the mean ∫ 2α² dα = 2/3.

        >>> import fracfem, numpy
        >>> mixture = fracfem.Orders.distributed(lambda alpha: 2 * alpha)
        >>> print(f"{numpy.dot(mixture.weights, mixture.orders):.10f}")
        0.6666666667
        """
        if not 0 <= lower < upper <= 2:
            raise InputError(
                f"A distribution of alpha needs 0 ≤ lower < upper ≤ 2, not {lower} and {upper}."
            )
        if lower < 1 < upper:  # the initial rate enters only above 1, so the integrand jumps there
            parts = [_gauss_rule(density, lower, 1), _gauss_rule(density, 1, upper)]
        else:
            parts = [_gauss_rule(density, lower, upper)]
        orders, weights = np.concatenate(parts, axis=1)
        if not len(orders):
            raise InputError("The density of alpha is 0 throughout. Make it positive somewhere.")
        return cls(orders.tolist(), weights.tolist())


def _gauss_rule(density: Callable[[float], float], lower: float, upper: float) -> np.ndarray:
    """Return the nodes and the weights of the Gauss rule of a density, as two rows.

    They come from the Lanczos process on a fine rule, which also follows a jump.
    """
    places, masses = _fine_rule(density, lower, upper, PANELS)
    other = _fine_rule(density, lower, upper, OTHER_PANELS)[1].sum()
    if abs(masses.sum() - other) > UNRESOLVED * max(masses.sum(), other):
        warn(
            f"The density of alpha is too narrow or too rough to integrate: two rules give "
            f"{masses.sum():.4g} and {other:.4g}. Bring `lower` and `upper` close to where it "
            "lies, or give single orders with weights."
        )
    if not masses.any():
        return np.zeros((2, 0))
    basis = np.sqrt(masses / masses.sum())[None]
    while len(basis) < DISTRIBUTION_NODES:
        vector = places * basis[-1]
        for _ in range(2):
            vector -= (basis @ vector) @ basis
        if np.linalg.norm(vector) < 1e-8:
            break
        basis = np.vstack([basis, vector / np.linalg.norm(vector)])
    nodes, vectors = np.linalg.eigh((basis * places) @ basis.T)
    return np.array([lower + (upper - lower) * nodes, masses.sum() * vectors[0] ** 2])


def _fine_rule(
    density: Callable[[float], float], lower: float, upper: float, panels: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return places between 0 and 1, and the mass of the density at each."""
    edges = np.linspace(0, 1, panels + 1)
    ends = edges[1] * 4.0 ** -np.arange(1, 17)  # for a density that is singular at an end
    edges = np.unique(np.concatenate([edges, ends, 1 - ends]))
    places = (edges[:-1, None] + np.diff(edges)[:, None] * (_NODES + 1) / 2).ravel()
    values = np.array([float(density(lower + (upper - lower) * place)) for place in places])
    wrong = ~(np.isfinite(values) & (values >= 0))
    if wrong.any():
        raise InputError(
            f"The density of alpha must be finite and at least 0, but is {values[wrong][0]:g} "
            f"at alpha = {lower + (upper - lower) * places[wrong][0]:.3g}."
        )
    return places, values * np.outer(np.diff(edges), _WEIGHTS / 2).ravel() * (upper - lower)


@dataclass(frozen=True)
class Kernel:
    """The memory kernels of several orders with one tempering, evaluated all at once.

    The arguments of its methods have two axes, and the results a first one for the order.
    """

    orders: tuple[float, ...]
    tempering: float = 0.0

    @cached_property
    def alpha(self) -> np.ndarray:
        """The orders, along the first of three axes."""
        return np.array(self.orders)[:, None, None]

    @property
    def local(self) -> bool:
        """Whether it is the ordinary derivative, which has no memory."""
        return all(order == 1 for order in self.orders)

    def scaled(self, level: int | np.ndarray, t: np.ndarray) -> np.ndarray:
        """Return Kₗ(t) / tˡ for l = `level`, taken as 0 at t = 0."""
        return self.scaled_after_zero(level, np.where(t > 0, t, 1.0)) * (t > 0)

    def scaled_after_zero(self, level: int | np.ndarray, t: np.ndarray) -> np.ndarray:
        """Return what `scaled` does, for times that are all positive."""
        alpha = self.alpha
        values = t**-alpha * rgamma(level + 1 - alpha)
        if not self.tempering:
            return values
        if not np.any(level):
            return values * np.exp(-self.tempering * t)
        return values * hyp1f1(1 - alpha, level + 1 - alpha, -self.tempering * t)

    def mean(self, gap: np.ndarray, length: np.ndarray, level: int = 0) -> np.ndarray:
        """Return the mean of Kₗ over (gap, gap + length), divided by (gap + length)ˡ."""
        end = gap + length
        if not self.tempering:
            with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
                share = -np.expm1((self.alpha - level - 1) * np.log1p(length / gap))
            return self.scaled(level + 1, end) * (np.where(gap > 0, share, 1.0) * (end / length))
        whole = self.scaled(level + 1, end)
        near = (whole - (gap / end) ** (level + 1) * self.scaled(level + 1, gap)) * (
            end / np.maximum(length, gap)
        )
        points = [(gap + node * length, weight) for node, weight in GAUSS]
        far = sum(weight * self.scaled(level, t) * (t / end) ** level for t, weight in points)
        return np.where(gap < length, near, far)

    def moment(self, gap: np.ndarray, length: np.ndarray) -> np.ndarray:
        """Return the first moment about an interval's middle, ∫₀¹ k(gap + y·length)(1 − 2y) dy."""
        start = np.minimum(gap, length) / length

        def primitive(place: np.ndarray, sign: int) -> np.ndarray:
            t = place * length
            return place * (2 * sign * place * self.scaled(2, t) - self.scaled(1, t))

        far = sum(w * (1 - 2 * y) * self.scaled(0, gap + y * length) for y, w in GAUSS)
        return np.where(gap < length, primitive(start + 1, 1) + primitive(start, -1), far)

    def double_mean(self, gap: np.ndarray, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """Return the mean of k(t − s) over two intervals of these lengths, a `gap` apart."""
        short, long = np.minimum(first, second), np.maximum(first, second)
        upper = self.mean(gap + long, short, 1) * ((gap + long + short) / long)
        lower = self.mean(gap, short, 1) * ((gap + short) / long)
        middle = self.scaled(0, gap + (first + second) / 2)
        return np.where(long < POINTLIKE * gap, middle, upper - lower) * (self.alpha != 1)
