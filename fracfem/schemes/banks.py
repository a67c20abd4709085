"""Banks of modes: how increments enter them, how they decay, and how they are read."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from fracfem.schemes.exponentials import Lattice, Layout
from fracfem.schemes.grids import Timeline
from fracfem.schemes.kernels import Kernel


@dataclass(frozen=True)
class LatticeBank:
    """A `Bank` whose modes decay at the poles of a lattice, shifted by the tempering."""

    timeline: Timeline
    lattice: Lattice
    tempering: float
    window: int
    # (poles, base, later) → the weights with which the increments between enter the later modes
    absorb: Callable[[np.ndarray, int, int], np.ndarray]
    # (poles, base, steps) → how much of each mode at `base` each step sees
    emit: Callable[[np.ndarray, int, np.ndarray], np.ndarray]
    # (orders, unshifted poles) → the factor by which the scheme's density differs from the kernel's
    shape: Callable[[np.ndarray, np.ndarray], np.ndarray] | None = None
    # A bank for weights that change sign at every step and decay like those of order 1 − α.
    alternating: bool = False

    def size(self, base: int) -> int:
        return len(self.lattice.poles(self.layout(base))) if base else 0

    def transition(self, base: int, later: int) -> tuple[np.ndarray, np.ndarray]:
        layout = self.layout(later)
        times = self.timeline.times
        poles = self.lattice.poles(layout) + self.tempering
        entering = self.absorb(poles, base, later)
        if self.alternating:
            entering = entering * (-1.0) ** np.arange(later - base - 1, -1, -1)
        if not base:
            return np.zeros((len(poles), 0)), entering
        decay = np.exp(-poles * (times[later] - times[base]))
        if self.alternating:
            decay *= (-1) ** (later - base)
        return decay[:, None] * self.lattice.carry(self.layout(base), layout), entering

    def emission(self, kernel: Kernel, base: int, steps: np.ndarray) -> np.ndarray:
        layout = self.layout(base)
        orders = np.array(kernel.orders)
        poles, weights = self.lattice.quadrature(
            1 - orders if self.alternating else orders, layout, self.timeline.times[steps[-1]]
        )
        if self.shape is not None:
            weights = weights * self.shape(orders, poles)
        seen = self.emit(poles + self.tempering, base, steps)
        if self.alternating:
            seen = seen * (-1.0) ** (steps - base)[:, None]
        return self.lattice.gather(layout, weights[:, None] * seen)

    def layout(self, base: int) -> Layout:
        times = self.timeline.times
        return self.lattice.layout(times[base], times[base + self.window] - times[base])


@dataclass(frozen=True)
class GeometricBank:
    """A `Bank` of one mode, for weights that hold a term amplitude·ratio^(n − j)."""

    ratio: float
    amplitude: float

    def size(self, base: int) -> int:
        return min(base, 1)

    def layout(self, base: int) -> int:
        return self.size(base)

    def transition(self, base: int, later: int) -> tuple[np.ndarray, np.ndarray]:
        powers = self.ratio ** np.arange(later - base, -1, -1)[None]
        return powers[:, : self.size(base)], powers[:, 1:]

    def emission(self, kernel: Kernel, base: int, steps: np.ndarray) -> np.ndarray:
        return self.amplitude * self.ratio ** (steps - base)[None, :, None]
