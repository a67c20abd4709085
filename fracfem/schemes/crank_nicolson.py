"""The Crank-Nicolson type of quadrature."""

from dataclasses import dataclass

from fracfem.schemes.banks import GeometricBank, LatticeBank
from fracfem.schemes.convolution import Convolution, ConvolutionRule
from fracfem.schemes.rules import Bank
from fracfem.schemes.series import Factor


@dataclass(frozen=True)
class CrankNicolson(Convolution):
    """ω(z) = (1 − z)^α / (1 − α/2 + αz/2), on equal steps (Zhang et al., Example 4.5)."""

    name = "crank-nicolson"
    two_level = True

    def regular(self, alpha: float) -> list[Factor]:
        return [((1 - alpha / 2, alpha / 2), -1)]

    def oscillating_bank(self, rule: ConvolutionRule, bank: LatticeBank, alpha: float) -> Bank:
        residue = (2 / alpha) ** (alpha - 1) / (1 - alpha / 2)
        return GeometricBank(alpha / (alpha - 2), residue * rule.size**-alpha)
