"""Linear problems with no time in them, such as projections."""

from collections.abc import Sequence

import numpy as np
import ufl
from dolfinx import fem

from fracfem.assembly.constraints import Condition, Constraints
from fracfem.assembly.matrices import LocalMatrix, LocalVector
from fracfem.assembly.numbering import Numbering
from fracfem.assembly.pattern import Pattern
from fracfem.errors import InputError
from fracfem.solvers.failures import LinearFailure
from fracfem.solvers.linear.solver import LinearSolver

# Nothing checks these solves afterwards, so an iterative one goes on nearly to rounding.
REDUCTION = 1e-13


def solver_for(
    matrix: LocalMatrix,
    V: fem.FunctionSpace,
    numbering: Numbering,
    *,
    jacobi_first: bool = False,
) -> LinearSolver:
    """Return a solver that holds this assembled matrix. The caller closes it."""
    pattern = Pattern([matrix.csr], numbering.length)
    solver = LinearSolver(V, numbering, pattern, jacobi_first=jacobi_first)
    entries = np.zeros(len(pattern.columns))
    entries[pattern.places[0]] = matrix.csr.data
    solver.update(entries)
    return solver


def solve_linear(
    a: ufl.Form,
    load: ufl.Form | np.ndarray,
    u: fem.Function,
    bcs: Sequence[Condition] = (),
    t: fem.Constant | None = None,
) -> None:
    """Solve a(u, v) = load(v) for u, with the boundary conditions at t = 0. Collective.

    A `load` that is an array is not yet summed between ranks.
    """
    V = u.function_space
    matrix = LocalMatrix(a, final=True)
    constraints = Constraints(V, bcs, t)
    u.x.array[:] = 0.0
    constraints.impose(u.x.array, 0.0)
    matrix.assemble()
    if isinstance(load, ufl.Form):
        load = LocalVector(load).assemble() if load.arguments() else np.zeros_like(u.x.array)
    # For one solve, a few iterations on a mass matrix cost far less than a factorisation.
    solver = solver_for(matrix, V, constraints.numbering, jacobi_first=True)
    correction = u.x.array.copy()
    try:
        solver.solve(constraints.numbering.gather(load - matrix @ u.x.array), correction, REDUCTION)
    except LinearFailure as failure:
        raise InputError(
            f"The initial data cannot be projected: {failure}. Check that they and the boundary "
            "values are finite at t = 0, or interpolate them."
        ) from None
    finally:
        solver.close()
        constraints.numbering.close()
    u.x.array[:] += correction
