"""The Crank-Nicolson type of quadrature."""

from dataclasses import dataclass

from fracfem.schemes.banks import GeometricBank, LatticeBank
from fracfem.schemes.convolution import Convolution, ConvolutionRule
from fracfem.schemes.quadratures.series import Factor
from fracfem.schemes.rules import Bank


@dataclass(frozen=True)
class CrankNicolson(Convolution):
    """The Crank-Nicolson type of convolution quadrature, of order 2 on equal steps.

    It is as `BDF`, with ω(z) = (1 − z)^α / (1 − α/2 + αz/2). It takes one constant order.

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
    methods for time-fractional nonlinear subdiffusion equations", Example 4.5.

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
    >>> run = fracfem.solve(problem, fracfem.Uniform(1.0, 200), fracfem.CrankNicolson())
    >>> print(f"{u.x.array[0]:.4f}")
    0.4276
    """

    name = "crank-nicolson"
    two_level = True

    def regular(self, alpha: float) -> list[Factor]:
        return [((1 - alpha / 2, alpha / 2), -1)]

    def oscillating_bank(self, rule: ConvolutionRule, bank: LatticeBank, alpha: float) -> Bank:
        residue = (2 / alpha) ** (alpha - 1) / (1 - alpha / 2)
        return GeometricBank(alpha / (alpha - 2), residue * rule.size**-alpha)
