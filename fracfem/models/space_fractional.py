"""Dᵅu − D ∂ᵝu = f on an interval with zero ends, ∂ᵝ being the left Riemann-Liouville derivative.

Jin, Lazarov and Zhou, "An analysis of the L1 scheme for the subdiffusion equation with nonsmooth
data", §4. The term D (I^{2−β} u′, v′) is not local, so no UFL form can hold it.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import ufl
from dolfinx import fem

from fracfem.assembly.constraints import Condition
from fracfem.assembly.equations.fields import State
from fracfem.assembly.equations.parts import Product
from fracfem.assembly.equations.system import System
from fracfem.errors import InputError
from fracfem.schemes.kernels import GAUSS
from fracfem.solvers.linear.options import PetscOptions
from fracfem.solvers.linear.toeplitz import Toeplitz, ToeplitzSolver
from fracfem.stepping.posing.point_sources import PointSource
from fracfem.stepping.posing.problem import Problem
from fracfem.stepping.posing.terms import Term


@dataclass(frozen=True)
class NonlocalDiffusion(Term):
    """The term D (I^{2−β} u′, v′), whose matrix on equal cells is Toeplitz."""

    matrix: Toeplitz

    def parts(self, state: State, *, plain: bool) -> list[Product]:
        return [Product(self.matrix.written_out() if plain else self.matrix, state)]

    def solver(self, system: System, options: PetscOptions | None) -> ToeplitzSolver:
        if options:
            raise InputError("The space-fractional equation uses no PETSc solver, and no options.")
        return ToeplitzSolver(self.matrix, system.state, system.pattern)


@dataclass(frozen=True, eq=False)
class SpaceFractionalProblem(Problem):
    term: NonlocalDiffusion = field(kw_only=True)

    def _terms(self) -> Sequence[Term]:
        return [self.term, *self.sources]


def space_fractional(
    F: ufl.Form,
    u: fem.Function,
    bcs: Sequence[Condition],
    t: fem.Constant | None,
    *,
    beta: float,
    diffusion: float,
    sources: Sequence[PointSource] = (),
) -> Problem:
    """`F` has all the other terms, and `bcs` must hold both ends at zero."""
    V, name = u.function_space, "The space-fractional equation"
    if V.mesh.comm.size > 1:
        raise InputError(f"{name} runs on one rank only. Start it without mpiexec.")
    if V.mesh.geometry.dim != 1 or V.ufl_element().degree != 1:
        raise InputError(f"{name} needs linear elements on an interval.")
    if not 1 < beta <= 2:
        raise InputError(f"`beta` must lie in (1, 2], but is {beta:g}.")
    x = V.tabulate_dof_coordinates()[:, 0]
    sizes = np.diff(np.sort(x))
    if len(sizes) < 2 or np.ptp(sizes) > 1e-8 * sizes.mean():
        raise InputError(f'{name} needs at least 2 equal cells. Use shape = "interval".')
    diagonals = diffusion * sizes.mean() ** (1 - beta) * _stiffness(beta, len(sizes))
    term = NonlocalDiffusion(Toeplitz(np.argsort(x)[1:-1], diagonals, len(x)))
    return SpaceFractionalProblem(F, u, bcs, t, term=term, sources=sources)


def _stiffness(beta: float, count: int) -> np.ndarray:
    """For unit hats −1, 0, 1, … apart: a fourth difference of −x₊^(3−β) / Γ(4 − β)."""
    near = np.diff(np.maximum(np.arange(-3.0, 6), 0) ** (3 - beta), 4)
    # Further off the difference would cancel. It is the fourth derivative against a cubic spline.
    gaps, far = np.arange(4.0, count - 1), 0.0
    for node, weight in GAUSS:
        for offset, spline in ((node, 4 - 6 * node**2 + 3 * node**3), (1 + node, (1 - node) ** 3)):
            far += (
                weight
                * spline
                / 6
                * ((gaps + offset) ** (-1 - beta) + (gaps - offset) ** (-1 - beta))
            )
    far *= math.prod(k - beta for k in range(4))
    return -np.concatenate([near, far])[:count] / math.gamma(4 - beta)
