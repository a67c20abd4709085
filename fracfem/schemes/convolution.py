"""Convolution quadrature on equal steps: what all its schemes share.

A scheme is its generating function ω(z) = (1 − z)^α · regular(z). Acting on increments, its weights
are the coefficients of ω(z) / (1 − z). Far from the newest step they are the Laplace transform of
the jump of that function across z > 1, and so fit the same modes as the kernel itself.
"""

from abc import abstractmethod
from collections.abc import Sequence
from copy import copy
from dataclasses import KW_ONLY, dataclass
from typing import ClassVar, Literal

import numpy as np
from scipy.special import exprel, gamma

from fracfem.errors import InputError, warn
from fracfem.frozen import store
from fracfem.schemes.banks import LatticeBank
from fracfem.schemes.checks import require_count, require_positive
from fracfem.schemes.exponentials import Lattice
from fracfem.schemes.grids import Timeline, Uniform
from fracfem.schemes.kernels import Kernel
from fracfem.schemes.quadratures import corrections as correcting
from fracfem.schemes.quadratures.series import Factor, evaluate, expand
from fracfem.schemes.rules import Bank, Rule, Scheme

# The numbers of latest increments that a compressed history may keep, tried in this order.
WINDOWS = (1, 2, 4, 6, 8, 10, 12, 14, 16, 20, 24, 32, 40, 48, 64, 96, 128, 160, 192, 256, 384)
# A window is tried on a grid of so many steps, which holds twice the longest with room to spare.
PROBE_STEPS = 1024
# The rounding in a computed weight, as a share of the first.
WEIGHT_ROUNDING = 4e-15
# A mode whose pole times the step is larger is gone within a step. The cap keeps its factor finite.
FASTEST_DECAY = 30


@dataclass(frozen=True)
class Convolution(Scheme):
    """The base of all convolution quadratures. A subclass gives its `name` and `regular`.

    `corrections` is "auto", "none", or the exponents σ of starting weights.

    With starting weights the first steps are solved together, or, given `start_substeps`, found
    with steps so many times shorter.
    """

    _: KW_ONLY
    corrections: Literal["auto", "none"] | Sequence[float] = "auto"
    start_substeps: int | None = None

    uniform_only = True
    tempers = False
    damps: ClassVar[bool] = True

    def __post_init__(self) -> None:
        if isinstance(self.corrections, str) or not np.iterable(self.corrections):
            if self.corrections not in ("auto", "none"):
                raise InputError(
                    '`corrections` must be "auto", "none" or a list of exponents, '
                    f"but is {self.corrections!r}."
                )
        else:
            for exponent in self.corrections:
                require_positive("corrections", exponent)
            if not len(self.corrections) or len(set(self.corrections)) < len(self.corrections):
                raise InputError('`corrections` must list different exponents, or be "none".')
            store(self, corrections=tuple(sorted(map(float, self.corrections))))
        if self.start_substeps is not None:
            require_count("start_substeps", self.start_substeps)
            if not self.exponents:
                raise InputError("`start_substeps` needs a list of exponents as `corrections`.")

    @property
    def exponents(self) -> tuple[float, ...]:
        """The exponents of the starting weights, if there are any."""
        return () if isinstance(self.corrections, str) else tuple(self.corrections)

    @abstractmethod
    def regular(self, alpha: float) -> list[Factor]:
        """Return ω(z) / (1 − z)^α, as a product of powers of polynomials."""

    def order(self, alpha: float) -> float:
        return 2.0

    def grading(self, alpha: float) -> float:
        return 1.0

    def data_correction(self) -> np.ndarray:
        """Return the weights of the initial residual in the first steps, a row for each step."""
        return correcting.data_correction(round(self.order(1)))

    def oscillating_bank(
        self, rule: "ConvolutionRule", bank: LatticeBank, alpha: float
    ) -> Bank | None:
        """Return the modes for a singularity of the generating function at negative z."""
        return None

    def rule(self, timeline: Timeline, orders: Sequence[float]) -> Rule:
        if self.exponents:
            if len(self.exponents) > timeline.steps:
                raise InputError(
                    f"{len(self.exponents)} starting weights need at least as many steps, "
                    f"but there are {timeline.steps}."
                )
            condition = np.linalg.cond(correcting.starting_system(self.exponents))
            if condition > correcting.LARGEST_CONDITION:
                warn(
                    f"The system for the starting weights is ill-conditioned (condition number "
                    f"{condition:.1e}), so rounding may spoil them. Give fewer exponents in "
                    "`corrections`, further apart."
                )
        corrected = len(self.data_correction()) if self.corrections == "auto" else 0
        if corrected > 1 and timeline.steps < 3 * corrected and not self.two_level:
            warn(
                f"The first {corrected} steps of {self.name} carry its correction, and are far "
                f"from the solution. Take at least {3 * corrected} steps, or a lower order."
            )
        return ConvolutionRule(self, timeline, orders[0])


class ConvolutionRule(Rule):
    """Gives the weights of a convolution quadrature on one grid of equal steps."""

    takes_new_orders = False

    def __init__(self, scheme: Convolution, timeline: Timeline, alpha: float) -> None:
        super().__init__(timeline)
        self.scheme, self.name, self.damps = scheme, scheme.name, scheme.damps
        self.size = timeline.size(1)
        self.coupled = len(scheme.exponents)
        self._alpha = alpha
        self.corrects_boundary = scheme.corrections == "auto"
        self._series: dict[Kernel, np.ndarray] = {}
        self._starting: dict[Kernel, np.ndarray] = {}
        self._corrections = np.zeros((0, 0))
        if scheme.corrections == "auto":
            self._corrections = scheme.data_correction()
        elif scheme.corrections == "none" and scheme.two_level:
            # B_n in (4.7) of Zhang et al., which makes the scheme exact for a constant force.
            series = self._unit_weights(Kernel((alpha,)), timeline.steps)[0]
            defect = correcting.power_defect(series, alpha, alpha)
            self._corrections = -defect[:, None] / gamma(1 + alpha)

    def correction(self, step: int) -> Sequence[tuple[float, float]]:
        if step > len(self._corrections):
            return ()
        return [(j * self.size, w) for j, w in enumerate(self._corrections[step - 1]) if w]

    def substepped(self) -> Rule | None:
        """Follow (2.8) of Zhang et al.: shorter steps, with the first starting weight alone."""
        substeps = self.scheme.start_substeps
        if not substeps:
            return None
        scheme = copy(self.scheme)
        store(scheme, corrections=scheme.exponents[:1], start_substeps=None)
        finer = Uniform(self.coupled * self.size, self.coupled * substeps)
        return scheme.rule(Timeline(finer), [self._alpha])

    def weights(self, kernel: Kernel, steps: np.ndarray, first: int) -> np.ndarray:
        lags = steps[:, None] - np.arange(first, steps[-1] + 1)
        series = self._unit_weights(kernel, steps[-1] - first + 1)
        return series[:, np.maximum(lags, 0)] * (lags >= 0) * self.size**-kernel.alpha

    def starting_weights(self, kernel: Kernel, steps: np.ndarray) -> np.ndarray:
        if not self.coupled:
            return super().starting_weights(kernel, steps)
        if kernel not in self._starting:
            exponents = self.scheme.exponents
            decay = kernel.tempering * self.size
            count = self.timeline.steps
            defects = [
                [
                    correcting.power_defect(series[:count], alpha, sigma, decay)
                    for sigma in exponents
                ]
                for alpha, series in zip(
                    kernel.orders, self._unit_weights(kernel, count), strict=True
                )
            ]
            solved = np.linalg.solve(correcting.starting_system(exponents), defects)
            self._starting[kernel] = solved.transpose(0, 2, 1) * self.size**-kernel.alpha
        return self._starting[kernel][:, steps - 1]

    def window(self, kernels: Sequence[Kernel], lattice: Lattice, tolerance: float) -> int:
        """Return the shortest window beyond which the modes are measured to be accurate."""
        timeline = Timeline(Uniform(PROBE_STEPS * self.size, PROBE_STEPS))
        probe = ConvolutionRule(self.scheme, timeline, kernels[0].orders[0])
        for window in WINDOWS:
            if all(probe._fits(kernel, lattice, window, tolerance) for kernel in kernels):
                return window
        raise InputError(
            f"No compressed history for {self.scheme.name} meets `history_tolerance` = "
            f"{tolerance:g}. Raise it, or choose the direct history."
        )

    def banks(self, kernels: Sequence[Kernel], lattice: Lattice, window: int) -> list[Bank]:
        tempering = kernels[0].tempering

        def absorb(poles: np.ndarray, base: int, later: int) -> np.ndarray:
            return np.exp(np.outer(poles, -self.size * np.arange(later - base - 1, -1, -1)))

        def emit(poles: np.ndarray, base: int, steps: np.ndarray) -> np.ndarray:
            return np.exp(np.outer(self.size * (base - steps), poles))

        def shape(orders: np.ndarray, poles: np.ndarray) -> np.ndarray:
            x = np.minimum(poles * self.size, FASTEST_DECAY)
            powers = orders - 1 if tempering else orders
            regular = np.array([evaluate(self.scheme.regular(a), np.exp(x)) for a in powers])
            if tempering:
                shift = min(tempering * self.size, FASTEST_DECAY)
                regular *= evaluate(self.scheme.regular(1), np.exp(x + shift))
            return regular * exprel(x) ** (orders[:, None] - 1)

        bank = LatticeBank(self.timeline, lattice, tempering, window, absorb, emit, shape)
        other = self.scheme.oscillating_bank(self, bank, kernels[0].orders[0])
        remembers = not all(kernel.local for kernel in kernels)
        banks: list[Bank] = [bank] if remembers else []
        return banks if other is None else [*banks, other]

    def _fits(self, kernel: Kernel, lattice: Lattice, window: int, tolerance: float) -> bool:
        """Tell whether the modes give the true weights just beyond this window."""
        lags = np.arange(window + 1, 2 * window + 64)
        series = self._unit_weights(kernel, lags[-1] + 2) * self.size ** -kernel.alpha[:, 0]
        error = series[:, lags].copy()
        for bank in self.banks([kernel], lattice, window):
            error -= bank.emission(kernel, 1, lags + 1) @ bank.transition(0, 1)[1][:, 0]
        size = np.maximum(np.abs(series[:, lags]), np.abs(series[:, lags + 1]))
        return bool((np.abs(error) <= tolerance * size + WEIGHT_ROUNDING * series[:, :1]).all())

    def _unit_weights(self, kernel: Kernel, count: int) -> np.ndarray:
        """Return at least so many weights for each order, for steps of size 1."""
        if kernel not in self._series or self._series[kernel].shape[1] < count:
            count = max(256, 1 << int(count - 1).bit_length())
            self._series[kernel] = np.array(
                [expand(self._factors(alpha, kernel.tempering), count) for alpha in kernel.orders]
            )
        return self._series[kernel]

    def _factors(self, alpha: float, tempering: float) -> list[Factor]:
        """Return the generating function of the weights of the increments."""
        if not tempering:
            return [*self.scheme.regular(alpha), ((1.0, -1.0), alpha - 1)]
        # The tempered integral of order 1 − α, applied to the scheme's own first derivative.
        shrink = np.exp(-min(tempering * self.size, 100))
        integral = [*self.scheme.regular(alpha - 1), ((1.0, -1.0), alpha - 1)]
        shrunk = [(c * shrink ** np.arange(len(c)), power) for c, power in integral]
        return [*self.scheme.regular(1), *shrunk]
