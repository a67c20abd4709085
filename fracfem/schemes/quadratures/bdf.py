"""Convolution quadrature from the backward differentiation formulas."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

from fracfem.errors import InputError
from fracfem.frozen import store
from fracfem.schemes.convolution import Convolution
from fracfem.schemes.quadratures.series import Factor


@dataclass(frozen=True, init=False, repr=False)
class BDF(Convolution):
    """Convolution quadrature from a backward differentiation formula, on equal steps.

    With steps of size τ, Dᵅu at step n is τ^(−α) Σⱼ ωⱼ (uⁿ⁻ʲ − u⁰). The weights ωⱼ are the
    coefficients of ω(z) = (Σₖ (1 − z)ᵏ / k)^α, where k runs from 1 to `order`.

    Parameters
    ----------
    order : int
        The order of the formula and of convergence, from 1 to 6.
    corrections : "auto", "none" or list of float, default "auto"
        "auto" corrects the first steps, for the full order at positive times on linear problems
        whose data are smooth in time. "none" is the plain scheme. A list of exponents σ adds
        starting weights that make the scheme exact for each t^σ.
    start_substeps : int, optional
        With starting weights, find the first steps by steps this many times shorter, in place
        of solving them together.

    Raises
    ------
    InputError
        If an argument is out of range, or `start_substeps` is given without exponents.

    References
    ----------
    Jin, Li and Zhou, "Correction of high-order BDF convolution quadrature for fractional
    evolution equations".

    Examples
    --------
    With α = 1/2, the solution of Dᵅu + u = 0 from u = 1 is exp(t) erfc(√t): 0.42758 at t = 1.

    >>> import fracfem, ufl
    >>> from dolfinx import fem, mesh
    >>> from mpi4py import MPI
    >>> V = fem.functionspace(mesh.create_unit_interval(MPI.COMM_WORLD, 4), ("Lagrange", 1))
    >>> u, v = fem.Function(V), ufl.TestFunction(V)
    >>> u.x.array[:] = 1
    >>> problem = fracfem.Problem((fracfem.Caputo(u, 0.5) + u) * v * ufl.dx, u)
    >>> run = fracfem.solve(problem, fracfem.Uniform(1.0, 40), fracfem.BDF(4))
    >>> print(f"{u.x.array[0]:.4f}")
    0.4276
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
    """Return the coefficients of the polynomial Σ (1 − z)ʲ⁻¹ / j, for j from 1 to `levels`."""
    return [
        (-1) ** power * sum(math.comb(j - 1, power) / j for j in range(1, levels + 1))
        for power in range(levels)
    ]
