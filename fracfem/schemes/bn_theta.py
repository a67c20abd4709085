"""The BN-θ family of second-order quadratures."""

from dataclasses import dataclass
from numbers import Real

from fracfem.errors import InputError
from fracfem.schemes.convolution import Convolution
from fracfem.schemes.series import Factor


@dataclass(frozen=True)
class BNTheta(Convolution):
    """ω(z) = (1 − z)^α (3/2 − z/2 − θ(1 − z))^α (1 + θα(1 − z)), on equal steps.

    It is BDF2 at θ = 0 and GNGF-2 at θ = 1/2 (Zhang et al., §4).
    """

    theta: float

    name = "bn-theta"

    def __post_init__(self) -> None:
        if not isinstance(self.theta, Real) or not 0 <= self.theta <= 0.5:
            raise InputError(f"`theta` must lie between 0 and 0.5, but is {self.theta!r}.")
        super().__post_init__()

    def regular(self, alpha: float) -> list[Factor]:
        theta = self.theta
        return [((1.5 - theta, theta - 0.5), alpha), ((1 + theta * alpha, -theta * alpha), 1)]
