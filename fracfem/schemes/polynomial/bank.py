"""The modes of a piecewise polynomial.

An increment shapes the polynomials of several later steps. So the modes that stand for the
increments up to `base` are taken at the end of the last of those steps.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Protocol

import numpy as np

from fracfem.schemes.exponentials import Lattice, Layout
from fracfem.schemes.kernels import Kernel
from fracfem.schemes.polynomial.moments import exponential_moments
from fracfem.schemes.polynomial.pieces import Pieces


class Gather(Protocol):
    def __call__(self, moments: np.ndarray, first: int, *, rates: bool) -> np.ndarray:
        """Turn moments of the steps from `first` on into weights of their increments."""


@dataclass(frozen=True)
class PieceBank:
    """A `Bank` for the polynomials through u, or through its `rates`.

    With `sharper`, it holds what those polynomials add to the others. If `mute`, it adds nothing
    to a derivative.
    """

    pieces: Pieces
    lattice: Lattice
    tempering: float
    window: int
    rates: bool
    gather: Gather
    sharper: Gather | None = None
    mute: bool = False
    # For the last layouts: by kernel, all the poles and the weights that they give to the modes.
    _readings: dict[tuple[Layout, Kernel], tuple[np.ndarray, np.ndarray]] = field(
        default_factory=dict
    )
    _layouts: dict[int, Layout] = field(default_factory=dict)

    @cached_property
    def heard(self) -> "PieceBank":
        """The same modes, as a rule sees them that does read them."""
        return replace(self, mute=False)

    def size(self, base: int) -> int:
        return len(self.lattice.poles(self.layout(base))) if base else 0

    def layout(self, base: int) -> Layout:
        if base not in self._layouts:
            time, times = self._time(base), self.pieces.timeline.times
            self._layouts[base] = self.lattice.layout(time, times[base + self.window] - time)
        return self._layouts[base]

    def transition(self, base: int, later: int) -> tuple[np.ndarray, np.ndarray]:
        def find() -> tuple[np.ndarray, np.ndarray]:
            return self._carried(base, later), self._moments(base, later)

        # Banks that differ only in what they hold share their readings.
        carried, moments = self.pieces.shared(("transition", id(self._readings), base), find)
        entering = self.gather(moments, base + 1, rates=self.rates)
        if self.sharper:
            entering = self.sharper(moments, base + 1, rates=self.rates) - entering
        return carried, entering[:, : later - base]

    def emission(self, kernel: Kernel, base: int, steps: np.ndarray) -> np.ndarray:
        (step,) = steps.tolist()  # the steps after it are not known

        def find() -> np.ndarray:
            poles, weights = self._reading(kernel, base)
            age = self.pieces.timeline.times[step] - self._time(base)
            return (np.exp(-age * poles) @ weights)[:, None]

        weights = self.pieces.shared(("emission", id(self._readings), base, kernel, step), find)
        return np.zeros(weights.shape) if self.mute else weights

    def _poles(self, base: int) -> np.ndarray:
        return self.lattice.poles(self.layout(base))[:, None] + self.tempering

    def _carried(self, base: int, later: int) -> np.ndarray:
        """Return the matrix that takes the modes of one base to a later one."""
        poles = self._poles(later)
        if not base:
            return np.zeros((len(poles), 0))
        carried = self.lattice.carry(self.layout(base), self.layout(later))
        return carried * np.exp(poles * (self._time(base) - self._time(later)))

    def _moments(self, base: int, later: int) -> np.ndarray:
        """Return the moments that the steps after `base` give to the modes of a later base."""
        poles, steps = self._poles(later), slice(base + 1, later + self.window)
        decay = np.exp(poles * (self.pieces.timeline.times[steps] - self._time(later)))
        return decay[..., None] * exponential_moments(poles * self.pieces.sizes[steps])

    def _time(self, base: int) -> float:
        return self.pieces.timeline.times[base + self.window - 1]

    def _reading(self, kernel: Kernel, base: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the poles of the kernel, and by order and pole the weights of the modes."""
        layout = self.layout(base)
        if (layout, kernel) not in self._readings:
            if len(self._readings) > len(kernel.orders) + 8:
                self._readings.clear()
            orders = np.array(kernel.orders)
            served = (orders > 1) == self.rates
            lowered = np.where(served, orders - self.rates, 1.0)  # order 1 has no weights
            poles, weights = self.lattice.quadrature(lowered, layout, self.pieces.timeline.end)
            stored = self.lattice.gather(layout, np.eye(len(poles)))
            self._readings[layout, kernel] = poles + self.tempering, weights[..., None] * stored
        return self._readings[layout, kernel]
