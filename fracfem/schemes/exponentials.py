"""A power kernel as a sum of exponentials, with poles that do not depend on its order.

t^(−α) / Γ(1 − α) = (sin πα / π) ∫ s^α exp(−st) d(log s), and the trapezoid rule in log s converges
geometrically. Its nodes, the lattice, reach down to 0 without end. But the mode of a slow pole is
a smooth function of the pole, so a few Chebyshev nodes store all the slow ones.
"""

import math
from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy.special import gammainccinv, loggamma

from fracfem.errors import InputError

# The finest and the coarsest relative error that a compressed kernel may be asked for.
TOLERANCES = (1e-14, 1e-1)


@dataclass(frozen=True)
class Layout:
    """Says which poles are stored: the slow nodes, up to lattice place `low`, then up to `high`."""

    low: int
    high: int


class Lattice:
    """The poles, evenly spaced in their logarithm, of a sum of exponentials for power kernels.

    It serves orders up to `ceiling`, with a relative error of at most `tolerance` at every age.
    """

    def __init__(self, tolerance: float, ceiling: int) -> None:
        frequencies = np.arange(2, 40, 0.05)
        aliasing = 2 * np.exp(loggamma(ceiling + 1j * frequencies).real)
        self.spacing = 2 * np.pi / frequencies[np.argmax(aliasing < tolerance / 2)]
        self._reach = gammainccinv(ceiling, tolerance / 10)
        count = next(m for m in range(3, 20) if 4 ** (1 - m) / math.factorial(m) < tolerance / 10)
        self._nodes = np.sin(np.linspace(0, np.pi / 2, count)) ** 2
        self._depth = tolerance / 100
        # Rows: the pole 0, then lattice places from so far down that they equal it.
        places = np.exp(-self.spacing * np.arange(math.ceil(40 / self.spacing), -1, -1))
        self._below = self._lagrange(np.concatenate([[0.0], places]))

    def layout(self, age: float, gap: float) -> Layout:
        """Choose the poles for a past of this `age`, never again seen from nearer than `gap`."""
        low = math.floor(-math.log(age) / self.spacing)
        return Layout(low, max(low, math.ceil(math.log(self._reach / gap) / self.spacing)))

    def poles(self, layout: Layout) -> np.ndarray:
        places = np.exp(self.spacing * np.arange(layout.low, layout.high + 1))
        return np.concatenate([places[0] * self._nodes, places[1:]])

    def carry(self, old: Layout, new: Layout) -> np.ndarray:
        """Return the matrix that takes modes to a later layout. New fast poles start empty."""
        slow = len(self._nodes)
        if old == new:
            return np.eye(slow + new.high - new.low)
        poles = self.poles(new)
        matrix = np.zeros((len(poles), slow + old.high - old.low))
        inside = min(slow + old.low - new.low, len(poles))
        matrix[:inside, :slow] = self._lagrange(poles[:inside] / math.exp(self.spacing * old.low))
        kept = np.arange(max(min(old.high, new.high) - old.low, 0))
        matrix[inside + kept, slow + kept] = 1
        return matrix

    def quadrature(
        self, orders: np.ndarray, layout: Layout, horizon: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return poles, the first 0, and their weights by order, for ages up to `horizon`."""
        bottom = min(math.floor(math.log(self._depth / horizon) / self.spacing), layout.low)
        poles = np.exp(self.spacing * np.arange(bottom - 1, layout.high + 1))
        alpha, step = orders[:, None], orders * self.spacing
        powers = np.sinc(alpha) * (alpha != 1) * poles**alpha
        weights = powers * alpha * self.spacing
        # All that lies further down is a geometric series.
        safe = np.where(step > 0, step, 1e-300)
        weights[:, 0] = powers[:, 0] * safe / -np.expm1(-safe)
        poles[0] = 0.0
        return poles, weights

    def gather(self, layout: Layout, weights: np.ndarray) -> np.ndarray:
        """Move weights on the poles of `quadrature`, along the last axis, to the stored poles."""
        slow = weights.shape[-1] - (layout.high - layout.low)
        rows = np.maximum(np.arange(len(self._below) - slow, len(self._below)), 0)
        rows[0] = 0
        return np.concatenate([weights[..., :slow] @ self._below[rows], weights[..., slow:]], -1)

    def error(self, orders: np.ndarray) -> float:
        """Return the largest relative error of the kernels, measured over six decades of age."""
        ages, layout = np.geomspace(1e-6, 1, 500), self.layout(1.0, 1e-6)
        weights = self.gather(layout, self.quadrature(orders, layout, 1.0)[1])
        sums = weights @ np.exp(-np.outer(self.poles(layout), ages))
        exact = ages ** -orders[:, None] / np.array([[math.gamma(1 - a)] for a in orders])
        return float(np.abs(sums / exact - 1).max())

    def _lagrange(self, places: np.ndarray) -> np.ndarray:
        """Return the Lagrange polynomials of the slow nodes at these places, a row for each."""
        others = ~np.eye(len(self._nodes), dtype=bool)
        spans = np.where(others, self._nodes[:, None] - self._nodes, 1.0)
        return np.where(others, (places[:, None, None] - self._nodes) / spans, 1.0).prod(axis=2)


@cache
def checked_lattice(tolerance: float, ceiling: int) -> Lattice:
    """Return a lattice that has been measured to meet the tolerance, or refuse the tolerance."""
    if not TOLERANCES[0] <= tolerance <= TOLERANCES[1]:
        raise InputError(
            f"`history_tolerance` must lie between {TOLERANCES[0]:g} and {TOLERANCES[1]:g}, but is "
            f"{tolerance:g}. For a history with no error at all, choose the direct one."
        )
    lattice = Lattice(tolerance, ceiling)
    error = lattice.error(np.linspace(0.001, ceiling - 0.001, 20))
    if not error <= tolerance:
        raise InputError(
            f"The compressed history reaches a relative error of {error:.2g}, and not "
            f"`history_tolerance` = {tolerance:g}. Raise it, or choose the direct history."
        )
    return lattice
