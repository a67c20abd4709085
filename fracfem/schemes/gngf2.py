"""The generalised Newton-Gregory formula of order 2."""

from dataclasses import dataclass

from fracfem.schemes.convolution import Convolution
from fracfem.schemes.series import Factor


@dataclass(frozen=True)
class GNGF2(Convolution):
    """ω(z) = (1 − z)^α (1 + α/2 − αz/2), on equal steps (Zhang et al., §4)."""

    name = "gngf2"

    def regular(self, alpha: float) -> list[Factor]:
        return [((1 + alpha / 2, -alpha / 2), 1)]
