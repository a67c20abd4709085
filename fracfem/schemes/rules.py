"""What a scheme must provide. A scheme is a value; its rule is that scheme on one time grid.

A rule writes a derivative at step n as Σ weight(n, j) Δⱼ over the increments Δⱼ = uʲ − uʲ⁻¹, j ≤ n.
Arrays of weights have the axes (order, step, increment).
"""

from abc import ABC, abstractmethod
from collections.abc import Hashable, Sequence
from typing import ClassVar, Literal, Protocol

import numpy as np

from fracfem.schemes.exponentials import Lattice
from fracfem.schemes.grids import Timeline
from fracfem.schemes.kernels import Kernel

# The initial vector that joins a derivative: u(0) for Riemann-Liouville's, or u_t(0) for a wave.
type Anchor = Literal["value", "rate"]


class Bank(Protocol):
    """A family of modes, which stands for the increments up to the step `base`."""

    def size(self, base: int) -> int:
        """Return the number of modes."""

    def layout(self, base: int) -> Hashable:
        """Return a value that is equal for two bases if the same poles are stored at both."""

    def transition(self, base: int, later: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the matrices that give later modes from these, and from the increments between."""

    def emission(self, kernel: Kernel, base: int, steps: np.ndarray) -> np.ndarray:
        """Return the weights of the modes in the derivative at these steps."""


class Rule(ABC):
    """A scheme on one time grid: it gives the weights of the increments in each derivative.

    The defaults are those of a scheme that imposes the equation at the new time, unaided.
    """

    # So many first steps are solved together, and their increments kept for good.
    coupled = 0
    # What messages call the scheme.
    name = ""
    # Whether rough data die away, and whether an order may change during a run.
    damps = takes_new_orders = True
    # Whether moving boundary values, which act as a source, get the `correction` of one.
    corrects_boundary = False

    def __init__(self, timeline: Timeline) -> None:
        self.timeline = timeline

    def fraction(self, step: int) -> float:
        """Return how far through the step the equation is imposed."""
        return 1.0

    def data_rule(self, step: int) -> Sequence[tuple[float, float]]:
        """Return the fractions of the step, with weights, at which terms free of u are taken."""
        return ((self.fraction(step), 1.0),)

    def correction(self, step: int) -> Sequence[tuple[float, float]]:
        """Return the times, with weights, at which the initial data's residual joins this step."""
        return ()

    def share_of_tolerance(self, step: int) -> float:
        """Return how much of the solver's tolerance this step may use."""
        return 1.0

    def substepped(self) -> "Rule | None":
        """Return a rule whose shorter steps stand in for the coupled ones, if there is one."""
        return None

    def looks_elsewhere(self, step: int) -> bool:
        """Tell whether anything but the equation at the step's end goes into the step."""
        return list(self.data_rule(step)) != [(1.0, 1.0)] or bool(self.correction(step))

    @abstractmethod
    def weights(self, kernel: Kernel, steps: np.ndarray, first: int) -> np.ndarray:
        """Return the weights of the increments from `first` on, at these consecutive steps."""

    def starting_weights(self, kernel: Kernel, steps: np.ndarray) -> np.ndarray:
        """Return the further weights that the increments of the coupled steps get."""
        return np.zeros((len(kernel.orders), len(steps), 0))

    def anchor_weights(self, anchor: Anchor, kernel: Kernel, steps: np.ndarray) -> np.ndarray:
        """Return the weights of u(0) or of u_t(0), in a derivative that holds it."""
        return np.zeros((len(kernel.orders), len(steps), 1))

    def reading(self, bank: Bank) -> Bank:
        """Return the modes of another rule on the same grid, with this rule's weights for them."""
        return bank

    def window(self, kernels: Sequence[Kernel], lattice: Lattice, tolerance: float) -> int:
        """Return how many of the latest increments no mode can stand for."""
        return 1

    @abstractmethod
    def banks(self, kernels: Sequence[Kernel], lattice: Lattice, window: int) -> list[Bank]:
        """Return the modes for kernels of one tempering."""

    def forgets(self, kernel: Kernel) -> bool:
        """Tell whether the newest increment is the only one with a weight."""
        return False


class Scheme(ABC):
    """A way to discretise the derivatives. The defaults suit a scheme for any fixed grid."""

    uniform_only: ClassVar[bool] = False
    # Whether it takes adaptive steps, and whether it takes derivatives that have an `Anchor`.
    adapts: ClassVar[bool] = False
    anchors: ClassVar[bool] = False
    tempers: ClassVar[bool] = True
    # Whether it averages the equation over two times, which ties it to a single order.
    two_level: ClassVar[bool] = False

    @property
    @abstractmethod
    def name(self) -> str:
        """Its name, as a case file spells it."""

    @abstractmethod
    def order(self, alpha: float) -> float:
        """Return its order of convergence at positive times, on the grid that suits it."""

    @abstractmethod
    def grading(self, alpha: float) -> float:
        """Return the least exponent that gives this order at all times, or 1 for equal steps."""

    @abstractmethod
    def rule(self, timeline: Timeline, orders: Sequence[float]) -> Rule:
        """Return it on one grid. `orders` has the mean order of each derivative in the form."""
