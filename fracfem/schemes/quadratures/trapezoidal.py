"""Convolution quadrature from the trapezoidal rule."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import exprel

from fracfem.schemes.banks import LatticeBank
from fracfem.schemes.convolution import FASTEST_DECAY, Convolution, ConvolutionRule
from fracfem.schemes.quadratures.series import Factor
from fracfem.schemes.rules import Bank


@dataclass(frozen=True)
class Trapezoidal(Convolution):
    """Convolution quadrature from the trapezoidal rule, of order 2 on equal steps.

    It is as `BDF`, with ω(z) = (2(1 − z) / (1 + z))^α. It takes one constant order. It does not
    damp, so rough initial data ring throughout the run, which then warns.

    Parameters
    ----------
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
    Zhang, Zeng, Jiang and Karniadakis, "Convergence analysis of the time-stepping numerical
    methods for time-fractional nonlinear subdiffusion equations", Example 4.6.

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
    >>> run = fracfem.solve(problem, fracfem.Uniform(1.0, 200), fracfem.Trapezoidal())
    >>> print(f"{u.x.array[0]:.4f}")
    0.4276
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
            x = np.minimum(poles * rule.size, FASTEST_DECAY)
            regular = 2**alpha * (1 + np.exp(x)) ** (alpha - 1)
            return (regular * exprel(x) ** -alpha * rule.size ** (1 - 2 * alpha))[None]

        return replace(bank, shape=shape, alternating=True)
