"""The BN-θ family of second-order quadratures."""

from dataclasses import dataclass
from numbers import Real

from fracfem.errors import InputError
from fracfem.schemes.convolution import Convolution
from fracfem.schemes.quadratures.series import Factor


@dataclass(frozen=True)
class BNTheta(Convolution):
    """The BN-θ family of convolution quadratures, of order 2 on equal steps.

    It is as `BDF`, with ω(z) = (1 − z)^α (3/2 − z/2 − θ(1 − z))^α (1 + θα(1 − z)).

    Parameters
    ----------
    theta : float
        θ, from 0, which gives BDF2, to 1/2, which gives GNGF-2.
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
    methods for time-fractional nonlinear subdiffusion equations", §4.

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
    >>> run = fracfem.solve(problem, fracfem.Uniform(1.0, 200), fracfem.BNTheta(0.25))
    >>> print(f"{u.x.array[0]:.4f}")
    0.4276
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
