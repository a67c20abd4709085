"""The exact derivatives of a piecewise polynomial, imposed at the end of each step.

An order α above 1 is the order α − 1 of the rates, which are the polynomials' slopes at their ends.
At whole orders these are the backward differentiation formulas for unequal steps.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from fracfem.schemes.exponentials import Lattice
from fracfem.schemes.grids import Timeline
from fracfem.schemes.kernels import Kernel
from fracfem.schemes.polynomial.bank import PieceBank
from fracfem.schemes.polynomial.moments import kernel_moments
from fracfem.schemes.polynomial.pieces import POWERS, TOP_DEGREE, WIDTH, Kind, Pieces
from fracfem.schemes.rules import Anchor, Bank, Rule, Scheme


@dataclass(frozen=True)
class Polynomials(Scheme):
    """The scheme of automatic steps. Its control gives each step a degree."""

    name = "automatic"
    adapts = anchors = True

    def order(self, alpha: float) -> float:
        return TOP_DEGREE

    def grading(self, alpha: float) -> float:
        return 2 / alpha

    def rule(self, timeline: Timeline, orders: Sequence[float]) -> "PolynomialRule":
        return PolynomialRule(Pieces(timeline))


class PolynomialRule(Rule):
    """Gives the derivatives of one `kind` of the `pieces`' polynomials."""

    name = Polynomials.name

    def __init__(self, pieces: Pieces, kind: Kind = Kind.OWN, *, estimates: bool = False) -> None:
        """With `estimates`, its histories serve the sharper rule too."""
        super().__init__(pieces.timeline)
        self.pieces, self._kind, self._is_sharper = pieces, kind, kind == Kind.SHARPER
        self._estimates = estimates

    def sharpened(self) -> "PolynomialRule":
        """Return the rule of one degree more, which reads the same histories."""
        return PolynomialRule(self.pieces, Kind.SHARPER)

    def for_errors(self) -> "PolynomialRule":
        """Return the rule that carries this one's error along.

        A faint ripple that the scheme keeps alive would, by the same formula, drive its own error
        in resonance, to thirty times its size. A wave's steps are limited so that it has none.
        """
        return self if self.pieces.waves else PolynomialRule(self.pieces, Kind.CALMER)

    def share_of_tolerance(self, step: int) -> float:
        # In a wave, an error in u is one in its rate, which lasts to the end.
        return self.timeline.size(step) / self.timeline.end if self.pieces.waves else 1.0

    def weights(self, kernel: Kernel, steps: np.ndarray, first: int) -> np.ndarray:
        (step,) = steps.tolist()  # the steps after it are not known
        if _parted(kernel)[1]:
            key = ("weights", kernel, step, first, self._kind)
            return self.pieces.shared(key, lambda: self._with_rates(kernel, step, first))

        def of_all_kinds() -> np.ndarray:
            moments = self._moments_of(kernel, step, first)
            return _through(moments, self.pieces.polynomials[first : step + 1])

        return self.pieces.shared(("weights", kernel, step, first), of_all_kinds)[
            self._kind, :, None
        ]

    def _with_rates(self, kernel: Kernel, step: int, first: int) -> np.ndarray:
        """Return the weights of a kernel that has orders above 1."""
        plain, of_rates = _parted(kernel)
        assert of_rates is not None
        weights = np.zeros((len(kernel.orders), step - first + 1))
        if plain:
            moments = self._moments_of(plain, step, first)
            weights[np.array(kernel.orders) <= 1] = self.gathered(moments, first)
        moments = self._moments_of(of_rates, step, first)
        weights[np.array(kernel.orders) > 1] = self.gathered(moments, first, rates=True)
        return weights[:, None]

    def gathered(self, moments: np.ndarray, first: int, *, rates: bool = False) -> np.ndarray:
        """Turn moments of the steps from `first` on into weights of those steps' increments.

        With `rates`, the moments are taken of the polynomials through the rates.
        """
        steps = slice(first, first + moments.shape[1])
        kinds, sizes = self.pieces.polynomials[steps], self.pieces.sizes[steps, None]
        of_increments = _through(moments, kinds)
        if not rates:
            return of_increments[self._kind]
        weights = _through_rates(of_increments[self._kind], self.pieces.slopes(steps))
        if self._is_sharper:
            # What sharpens the rates is an error, which like all errors takes the own formula.
            sharpening = POWERS @ (kinds[:, :, Kind.SHARPER] - kinds[:, :, Kind.OWN]) / sizes
            weights += _through_rates(of_increments[Kind.OWN], sharpening)
        return weights

    def anchor_weights(self, anchor: Anchor, kernel: Kernel, steps: np.ndarray) -> np.ndarray:
        times = self.timeline.times
        now = times[steps[:, None]]
        if anchor == "value":
            return kernel.scaled(0, now)
        # Only the first step's straight line holds the first rate.
        lowered = Kernel(tuple(order - 1 for order in kernel.orders), kernel.tempering)
        return -lowered.mean(now - times[1], times[1:2, None]) * (kernel.alpha > 1)

    def window(self, kernels: Sequence[Kernel], lattice: Lattice, tolerance: float) -> int:
        return 2 * WIDTH if any(_parted(kernel)[1] for kernel in kernels) else WIDTH

    def banks(self, kernels: Sequence[Kernel], lattice: Lattice, window: int) -> list[Bank]:
        banks = self.own_banks(kernels, lattice, window)
        sharper = self.sharpened().gathered
        return [*banks, *(replace(b, sharper=sharper, mute=True) for b in banks if self._estimates)]

    def own_banks(
        self, kernels: Sequence[Kernel], lattice: Lattice, window: int
    ) -> list[PieceBank]:
        """Return the modes that this rule itself reads."""
        # The orders 1 and 2 have no memory.
        kinds = {order > 1 for kernel in kernels for order in kernel.orders if order not in (1, 2)}
        return [
            PieceBank(self.pieces, lattice, kernels[0].tempering, window, rates, self.gathered)
            for rates in sorted(kinds)
        ]

    def reading(self, bank: Bank) -> Bank:
        assert isinstance(bank, PieceBank)
        return bank.heard if self._is_sharper else bank

    def _moments_of(self, kernel: Kernel, step: int, first: int) -> np.ndarray:
        """Return the moments of the steps from `first` on."""

        def find() -> np.ndarray:
            times = self.timeline.times
            gaps, sizes = times[step] - times[first : step + 1], self.pieces.sizes[first : step + 1]
            return kernel_moments(kernel, gaps, sizes)

        return self.pieces.shared(("moments", kernel, step, first), find)


@lru_cache(maxsize=64)
def _parted(kernel: Kernel) -> tuple[Kernel | None, Kernel | None]:
    """Return the kernels that act on u itself, and on its rates."""
    plain = tuple(order for order in kernel.orders if order <= 1)
    lowered = tuple(order - 1 for order in kernel.orders if order > 1)
    return (
        Kernel(plain, kernel.tempering) if plain else None,
        Kernel(lowered, kernel.tempering) if lowered else None,
    )


def _through(moments: np.ndarray, polynomials: np.ndarray) -> np.ndarray:
    """Return by kind and order the weights of the increments through which the polynomials go."""
    orders, steps = moments.shape[:2]
    by_step = moments.swapaxes(0, 1) @ polynomials.reshape(steps, WIDTH, -1)
    by_age = by_step.reshape(steps, -1, WIDTH).swapaxes(0, 1)
    return _spread(by_age).reshape(orders, -1, steps).swapaxes(0, 1)


def _through_rates(weights: np.ndarray, slopes: np.ndarray) -> np.ndarray:
    """Turn weights of the increments of rates, which have these `slopes`, into weights of u's."""
    of_rates = weights.copy()
    of_rates[:, :-1] -= weights[:, 1:]
    return _spread(of_rates[:, :, None] * slopes)


def _spread(by_age: np.ndarray) -> np.ndarray:
    """Sum weights that are given by step and by the age of an increment, for each increment."""
    count, steps = by_age.shape[:2]
    sums = np.bincount(_increments_of(count, steps), by_age.ravel(), count * steps + 1)
    return sums[:-1].reshape(count, steps)


@lru_cache(maxsize=128)
def _increments_of(count: int, steps: int) -> np.ndarray:
    """Return where each weight by step and age goes. Those of earlier increments go last."""
    places = np.arange(steps)[:, None] - np.arange(WIDTH)
    starts = steps * np.arange(count)[:, None, None]
    return np.where(places >= 0, starts + places, count * steps).ravel()
