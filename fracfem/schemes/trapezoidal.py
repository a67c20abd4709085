"""Convolution quadrature from the trapezoidal rule."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import exprel

from fracfem.schemes.banks import LatticeBank
from fracfem.schemes.convolution import Convolution, ConvolutionRule
from fracfem.schemes.rules import Bank
from fracfem.schemes.series import Factor


@dataclass(frozen=True)
class Trapezoidal(Convolution):
    """ω(z) = (2(1 − z) / (1 + z))^α, on equal steps (Zhang et al., Example 4.6).

    It does not damp, so rough initial data ring throughout the run.
    """

    name = "trapezoidal"
    two_level = True
    damps = False

    def regular(self, alpha: float) -> list[Factor]:
        return [((0.5, 0.5), -alpha)]

    def data_correction(self) -> np.ndarray:
        # At the second step, the correction also cancels the data's part in the undamped mode.
        return np.array([[0.0], [0.5]])

    def oscillating_bank(self, rule: ConvolutionRule, bank: LatticeBank, alpha: float) -> Bank:
        def shape(orders: np.ndarray, poles: np.ndarray) -> np.ndarray:
            x = np.minimum(poles * rule.size, 30)
            regular = 2**alpha * (1 + np.exp(x)) ** (alpha - 1)
            return (regular * exprel(x) ** -alpha * rule.size ** (1 - 2 * alpha))[None]

        return replace(bank, shape=shape, alternating=True)
