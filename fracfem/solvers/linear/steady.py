"""Linear problems with no time in them, such as projections."""

from collections.abc import Sequence

import numpy as np
import ufl
from dolfinx import fem

from fracfem.assembly.constraints import Condition, Constraints
from fracfem.assembly.matrices import LocalMatrix, LocalVector, Pattern
from fracfem.assembly.numbering import Numbering
from fracfem.errors import InputError
from fracfem.solvers.failures import LinearFailure
from fracfem.solvers.linear.choices import methods_for
from fracfem.solvers.linear.solver import LinearSolver

REDUCTION = 1e-13


def solver_for(
    matrix: LocalMatrix,
    V: fem.FunctionSpace,
    numbering: Numbering,
    methods: list[str] | None = None,
) -> LinearSolver:
    pattern = Pattern([matrix.csr], numbering.length)
    solver, entries = (
        LinearSolver(V, numbering, pattern, methods=methods),
        np.zeros(len(pattern.rows)),
    )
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
    """a(u, v) = load(v), with the conditions at t = 0. An array is not yet summed between ranks."""
    V, matrix = u.function_space, LocalMatrix(a, final=True)
    constraints = Constraints(V, bcs, t)
    u.x.array[:] = 0.0
    constraints.impose(u.x.array, 0.0)
    matrix.assemble()
    if isinstance(load, ufl.Form):
        load = LocalVector(load).assemble() if load.arguments() else np.zeros_like(u.x.array)
    # For one solve, a few iterations on a mass matrix cost far less than a factorisation.
    methods = methods_for(V, constraints.numbering.total)
    if V.mesh.topology.dim > 1 and methods[0] != "jacobi":
        methods = ["jacobi", *methods]
    solver, correction = solver_for(matrix, V, constraints.numbering, methods), u.x.array.copy()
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
