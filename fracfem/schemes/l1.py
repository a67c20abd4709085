"""The L1 scheme: the exact derivative of the piecewise linear interpolant."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import exprel

from fracfem.schemes.banks import LatticeBank
from fracfem.schemes.exponentials import Lattice
from fracfem.schemes.grids import Timeline
from fracfem.schemes.kernels import Kernel
from fracfem.schemes.rules import Bank, Rule, Scheme


@dataclass(frozen=True)
class L1(Scheme):
    """The L1 scheme, which is the default: the exact derivative of u's linear interpolant in time.

    At t_n, Dᵅu is Σⱼ (uʲ − uʲ⁻¹) times the mean of (t_n − s)^(−α) / Γ(1 − α) over step j. Its
    order is 2 − α on steps graded with (2 − α)/α. It takes any grid and every kind of memory, and
    is the only scheme for `Adaptive` steps, waves and `RiemannLiouville`.

    References
    ----------
    Kopteva, "Error analysis for time-fractional semilinear parabolic equations using upper and
    lower solutions", §2.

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
    >>> scheme = fracfem.L1()
    >>> run = fracfem.solve(problem, fracfem.Graded(1.0, 500, scheme.grading(0.5)), scheme)
    >>> print(f"{u.x.array[0]:.4f}")
    0.4276
    """

    name = "l1"
    adapts = anchors = True

    def order(self, alpha: float) -> float:
        return 2 - alpha if alpha <= 1 else 3 - alpha

    def grading(self, alpha: float) -> float:
        return (2 - alpha) / alpha if alpha <= 1 else 1.0

    def rule(self, timeline: Timeline, orders: Sequence[float]) -> Rule:
        return LinearRule(timeline)


class LinearRule(Rule):
    """Gives the derivative of the piecewise linear u, at the fraction `place` of each step."""

    def __init__(self, timeline: Timeline, place: float = 1.0) -> None:
        super().__init__(timeline)
        self.place = place

    def fraction(self, step: int) -> float:
        return self.place

    def forgets(self, kernel: Kernel) -> bool:
        return kernel.local

    def weights(self, kernel: Kernel, steps: np.ndarray, first: int) -> np.ndarray:
        gap, length, share = self.pieces(steps, first)
        return kernel.mean(gap, length) * share

    def pieces(self, steps: np.ndarray, first: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return, by step and interval, the gap to it and the length and share of it now past."""
        times, now = self.timeline.times, steps[:, None]
        intervals = np.arange(first, steps[-1] + 1)
        gap = times[now - 1] - times[intervals] + self.place * self.timeline.sizes(now)
        share = (intervals < now) + self.place * (intervals == now)
        length = self.timeline.sizes(intervals) * np.where(intervals == now, self.place, 1.0)
        return np.where(intervals < now, gap, 0.0), length, share

    def banks(self, kernels: Sequence[Kernel], lattice: Lattice, window: int) -> list[Bank]:
        if all(kernel.local for kernel in kernels):
            return []
        tempering = kernels[0].tempering
        return [LatticeBank(self.timeline, lattice, tempering, window, self.absorb, self.emit)]

    def reading(self, bank: Bank) -> Bank:
        return replace(bank, emit=self.emit) if isinstance(bank, LatticeBank) else bank

    def absorb(self, poles: np.ndarray, base: int, later: int) -> np.ndarray:
        """Return the weights with which the increments after `base` enter the `later` modes."""
        times = self.timeline.times
        intervals = np.arange(base + 1, later + 1)
        rates = poles[:, None]
        decay = np.exp(rates * (times[intervals] - times[later]))
        return decay * exprel(-rates * self.timeline.sizes(intervals))

    def emit(self, poles: np.ndarray, base: int, steps: np.ndarray) -> np.ndarray:
        """Return how much of each mode at `base` is left when each of these steps reads it."""
        times = self.timeline.times
        ages = times[steps - 1] - times[base] + self.place * self.timeline.sizes(steps)
        return np.exp(-ages[:, None] * poles)
