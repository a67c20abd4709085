"""The L2 and Ritz projections, as in §2 and (4.5) of Jin, Lazarov and Zhou."""

import math
from collections.abc import Callable, Sequence

import numpy as np
import ufl
from dolfinx import fem

from fracfem.assembly.constraints import Condition
from fracfem.forms.coefficients import FixedConstant
from fracfem.models.integrand import Term
from fracfem.models.methods import Galerkin
from fracfem.solvers.linear.steady import solve_linear

# Each sweep of the Ritz projection shrinks its error by about this factor.
SHIFT = 1e-4
SWEEPS = 3
# The parts into which a cell is cut to take a fractional integral of the data.
PARTS = 64
# Data miss a zero end if, this share of a part away from it, they exceed this share of their size.
BESIDE_END, MISSES_END = 1e-6, 1e-3


def project_l2(
    u: fem.Function,
    method: Galerkin,
    load: np.ndarray,
    bcs: Sequence[Condition] = (),
    t: fem.Constant | None = None,
    capacity: Term | None = None,
) -> None:
    """Set u so that (u, v), or (capacity·u, v), equals a `load`, of which each rank has a share."""
    w, v = ufl.TrialFunction(method.V), ufl.TestFunction(method.V)
    amount = capacity * method.term(w) if capacity else method.term(w)
    solve_linear(method.mass(amount, v), load, u, bcs, t)


def project_ritz(
    u: fem.Function,
    method: Galerkin,
    data: fem.Function,
    diffusion: Term,
    slowest: float,
    bcs: Sequence[Condition] = (),
    t: fem.Constant | None = None,
) -> None:
    """Set u so that (D ∇u, ∇v) = (D ∇data, ∇v). `slowest` is about the least nonzero eigenvalue.

    That alone is singular on a closed body, or where D = 0. A small mass term, iterated away from
    the u that is passed in, leaves every such part with the mean that it had.
    """
    w, v = ufl.TrialFunction(method.V), ufl.TestFunction(method.V)
    shift, last = FixedConstant(method.mesh, SHIFT * slowest), fem.Function(method.V)
    degree = diffusion.degree + data.ufl_element().degree

    def energy(f: ufl.core.expr.Expr, kept: ufl.core.expr.Expr) -> ufl.Form:
        stiffness = method.flux(Term(diffusion.value * ufl.grad(f), degree), v)
        return stiffness + method.mass(method.term(shift * kept), v)

    for _ in range(SWEEPS):
        last.x.array[:] = u.x.array
        solve_linear(energy(w, w), energy(data, last), u, bcs, t)


def project_fractional_ritz(
    u: fem.Function, data: Callable[[np.ndarray], np.ndarray], beta: float
) -> None:
    """Set u to the projection in (I^{2−β} u′, v′), on an even interval with zero ends. One rank.

    Against a hat function that form is a second difference of I^{2−β} u. It is applied to the gap
    between the data and their interpolant, which is small, so that little is lost to cancellation.
    """
    from scipy.linalg import solve_toeplitz
    from scipy.signal import fftconvolve

    x = u.function_space.tabulate_dof_coordinates()[:, 0]
    cells, order = len(x) - 1, 2 - beta
    fine = np.linspace(x.min(), x.max(), cells * PARTS + 1)
    values = np.pad(data(fine[1:-1]), 1)
    nodal = values[::PARTS].copy()
    gap = values - np.interp(fine, fine[::PARTS], nodal)
    # Data that miss a zero end are bent to it within one cell, lest the mismatch spread.
    ends = data(fine[[0, -1]] + np.array([BESIDE_END, -BESIDE_END]) * (fine[1] - fine[0]))
    for end, cell in zip(ends, (gap[:PARTS], gap[-PARTS:]), strict=True):
        if abs(end) > MISSES_END * np.abs(values).max():
            cell[:] = 0
    integral = fftconvolve(gap, _hat_integrals(order, len(fine)))[: len(fine) : PARTS]
    column = np.diff(np.pad(_hat_integrals(order, cells), (2, 0)), 2)
    if cells > 1:
        row = np.pad(column[1::-1], (0, cells))[: cells - 1]
        nodal[1:-1] += solve_toeplitz((column[1:], row), np.diff(integral, 2) / PARTS**order)
    u.x.array[np.argsort(x)] = nodal


def _hat_integrals(order: float, count: int) -> np.ndarray:
    """The fractional integral of a hat function of unit half-width, 0, 1, 2, … past its peak."""
    power, k = order + 1, np.arange(2.0, max(count, 2))
    far = k**power * (np.expm1(power * np.log1p(1 / k)) + np.expm1(power * np.log1p(-1 / k)))
    return np.concatenate([[1, 2**power - 2], far])[:count] / math.gamma(order + 2)
