"""What a scheme must provide. A scheme is a value; its rule is that scheme on one time grid.

A rule writes a derivative at step n as Σ weight(n, j) Δⱼ over the increments Δⱼ = uʲ − uʲ⁻¹, j ≤ n.
Arrays of weights have the axes (order, step, increment).
"""

from abc import ABC, abstractmethod
from collections.abc import Hashable, Sequence
from typing import Protocol

import numpy as np

from fracfem.schemes.exponentials import Lattice
from fracfem.schemes.grids import Timeline
from fracfem.schemes.kernels import Kernel


class Bank(Protocol):
    """A family of modes, which stands for the increments up to the step `base`."""

    def size(self, base: int) -> int: ...

    def layout(self, base: int) -> Hashable:
        """Equal for two bases if the same poles are stored at both."""

    def transition(self, base: int, later: int) -> tuple[np.ndarray, np.ndarray]:
        """The modes at a later base, from those at `base` and from the increments between."""

    def emission(self, kernel: Kernel, base: int, steps: np.ndarray) -> np.ndarray:
        """The weights of the modes in the derivative at these steps."""


class Rule(ABC):
    """The defaults are those of a scheme that imposes the equation at the new time, unaided."""

    # So many first steps are solved together, and their increments kept for good.
    coupled = 0

    def __init__(self, timeline: Timeline) -> None:
        self.timeline = timeline

    def fraction(self, step: int) -> float:
        """How far through the step the equation is imposed."""
        return 1.0

    def data_rule(self, step: int) -> Sequence[tuple[float, float]]:
        """Fractions of the step, with weights, at which terms free of u are taken."""
        return ((self.fraction(step), 1.0),)

    def correction(self, step: int) -> Sequence[tuple[float, float]]:
        """Times, with weights, at which the residual of the initial data joins the equation."""
        return ()

    def looks_elsewhere(self, step: int) -> bool:
        """Whether anything but the equation at the step's end goes into the step."""
        return list(self.data_rule(step)) != [(1.0, 1.0)] or bool(self.correction(step))

    @abstractmethod
    def weights(self, kernel: Kernel, steps: np.ndarray, first: int) -> np.ndarray:
        """For the increments from `first` to the last of these consecutive steps."""

    def starting_weights(self, kernel: Kernel, steps: np.ndarray) -> np.ndarray:
        """What the increments of the coupled steps get besides."""
        return np.zeros((len(kernel.orders), len(steps), 0))

    def window(self, kernels: Sequence[Kernel], lattice: Lattice, tolerance: float) -> int:
        """How many of the latest increments no mode can stand for."""
        return 1

    @abstractmethod
    def banks(self, kernels: Sequence[Kernel], lattice: Lattice, window: int) -> list[Bank]:
        """The modes for kernels of one tempering."""

    def forgets(self, kernel: Kernel) -> bool:
        """Whether the newest increment is the only one with a weight."""
        return False


class Scheme(Protocol):
    @property
    def name(self) -> str:
        """As a case file spells it."""

    @property
    def uniform_only(self) -> bool: ...

    def order(self, alpha: float) -> float:
        """At positive times, on the grid that suits it."""

    def grading(self, alpha: float) -> float:
        """The least exponent that gives this order at all times, or 1 for equal steps only."""

    def rule(self, timeline: Timeline, orders: Sequence[float]) -> Rule:
        """`orders` has the mean order of each derivative in the form."""
