"""Convolution quadrature from the backward differentiation formulas."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

from fracfem.errors import InputError
from fracfem.frozen import store
from fracfem.schemes.convolution import Convolution
from fracfem.schemes.series import Factor


@dataclass(frozen=True, init=False, repr=False)
class BDF(Convolution):
    """ω(z) = (Σ (1 − z)ʲ / j)^α over j ≤ order, from 1 to 6. On equal steps.

    With the default correction it has that order at positive times, on linear problems whose data
    are smooth in time.
    """

    levels: int = 1

    tempers = True

    def __init__(
        self,
        order: int,
        *,
        corrections: Literal["auto", "none"] | Sequence[float] = "auto",
        start_substeps: int | None = None,
    ) -> None:
        if isinstance(order, bool) or order not in range(1, 7):
            raise InputError(f"BDF has the orders 1 to 6, and no order {order!r}.")
        store(self, levels=int(order))
        super().__init__(corrections=corrections, start_substeps=start_substeps)

    def __repr__(self) -> str:
        options = f"corrections={self.corrections!r}, start_substeps={self.start_substeps}"
        return f"BDF({self.levels}, {options})"

    @property
    def name(self) -> str:
        return f"bdf{self.levels}"

    def order(self, alpha: float) -> float:
        return float(self.levels)

    def regular(self, alpha: float) -> list[Factor]:
        return [(_coefficients(self.levels), alpha)]


def _coefficients(levels: int) -> list[float]:
    """Of Σ (1 − z)ʲ⁻¹ / j."""
    return [
        (-1) ** power * sum(math.comb(j - 1, power) / j for j in range(1, levels + 1))
        for power in range(levels)
    ]
