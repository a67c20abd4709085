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
    # For the last base: by kernel, all the poles and the weights that they give to the modes.
    _readings: dict[tuple[int, Kernel], tuple[np.ndarray, np.ndarray]] = field(default_factory=dict)

    @cached_property
    def heard(self) -> "PieceBank":
        """The same modes, as a rule sees them that does read them."""
        return replace(self, mute=False)

    def size(self, base: int) -> int:
        return len(self.lattice.poles(self.layout(base))) if base else 0

    def layout(self, base: int) -> Layout:
        time = self._time(base)
        return self.lattice.layout(time, self.pieces.timeline.times[base + self.window] - time)

    def transition(self, base: int, later: int) -> tuple[np.ndarray, np.ndarray]:
        layout, steps = self.layout(later), slice(base + 1, later + self.window)
        poles = self.lattice.poles(layout)[:, None] + self.tempering
        decay = np.exp(poles * (self.pieces.timeline.times[steps] - self._time(later)))
        moments = decay[..., None] * exponential_moments(poles * self.pieces.sizes[steps])
        entering = self.gather(moments, base + 1, rates=self.rates)
        if self.sharper:
            entering = self.sharper(moments, base + 1, rates=self.rates) - entering
        carried = np.zeros((len(poles), 0))
        if base:
            carried = self.lattice.carry(self.layout(base), layout)
            carried = carried * np.exp(poles * (self._time(base) - self._time(later)))
        return carried, entering[:, : later - base]

    def emission(self, kernel: Kernel, base: int, steps: np.ndarray) -> np.ndarray:
        (step,) = steps.tolist()  # the steps after it are not known
        poles, weights = self._reading(kernel, base)
        if self.mute:
            return np.zeros((len(weights), 1, weights.shape[2]))

        def find() -> np.ndarray:
            return np.exp((self._time(base) - self.pieces.timeline.times[step]) * poles) @ weights

        # Banks that differ only in what they hold share their readings.
        key = ("emission", id(self._readings), base, kernel, step)
        return self.pieces.shared(key, find)[:, None]

    def _time(self, base: int) -> float:
        return self.pieces.timeline.times[base + self.window - 1]

    def _reading(self, kernel: Kernel, base: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the poles of the kernel, and by order and pole the weights of the modes."""
        if (base, kernel) not in self._readings:
            if len(self._readings) > len(kernel.orders) + 8:
                self._readings.clear()
            orders, layout = np.array(kernel.orders), self.layout(base)
            served = (orders > 1) == self.rates
            lowered = np.where(served, orders - self.rates, 1.0)  # order 1 has no weights
            poles, weights = self.lattice.quadrature(lowered, layout, self.pieces.timeline.end)
            stored = self.lattice.gather(layout, np.eye(len(poles)))
            self._readings[base, kernel] = poles + self.tempering, weights[..., None] * stored
        return self._readings[base, kernel]
