"""The linear methods, the order in which they are tried, and how PETSc is told of each."""

import math
from functools import cache

from dolfinx import fem
from petsc4py import PETSc

FACTORISATIONS = ("lu", "cholesky")
# The packages whose LU pivots, which PETSc's own does not, and whether each runs on several ranks.
PIVOTING = {
    "mumps": True,
    "superlu_dist": True,
    "umfpack": False,
    "superlu": False,
    "mkl_pardiso": False,
}
# Those of them whose Cholesky factorisation also takes an indefinite matrix.
SYMMETRIC_PIVOTING = ("mumps",)
# SuperLU_DIST chooses its pivots beforehand. It must step round a zero, which iterations then mend.
PACKAGE_OPTIONS = {"superlu_dist": {"mat_superlu_dist_replacetinypivot": "true"}}
# The statuses by which MUMPS says that it may not have more memory. PETSc passes on only others.
MUMPS_MEMORY = (-5, -7, -17, -19, -20)


@cache
def pivoting_package(*, serial: bool) -> str | None:
    """The best one that this PETSc has."""
    for name, parallel in PIVOTING.items():
        if (serial or parallel) and PETSc.Sys.hasExternalPackage(name):
            return name
    return None


def ran_out_of_memory(pc: PETSc.PC) -> bool:
    """Tell whether a factorisation has failed for lack of memory, and not on a zero pivot."""
    reason = pc.getFailedReason()
    if reason == PETSc.PC.FailedReason.FACTOR_OTHER and pc.getType() in FACTORISATIONS:
        by_mumps = pc.getFactorSolverType() == "mumps"
        return by_mumps and pc.getFactorMatrix().getMumpsInfog(1) in MUMPS_MEMORY
    return bool(reason == PETSc.PC.FailedReason.FACTOR_OUTMEMORY)


def direct_methods(V: fem.FunctionSpace) -> list[str]:
    """The sturdiest factorisation that there is, for any number of ranks."""
    serial = V.mesh.comm.size == 1
    if pivoting_package(serial=serial):
        return ["pivoting"]
    return ["petsc" if serial else "redundant"]


def methods_for(V: fem.FunctionSpace, unknowns: int) -> list[str]:
    """The methods in the order in which they are tried."""
    dim, serial = V.mesh.topology.dim, V.mesh.comm.size == 1
    # A parallel solve by MUMPS makes about a hundred collective calls. On a small system it is far
    # quicker for every rank to factorise the whole.
    tiny = not V.value_shape and unknowns < 20_000
    quick = ["petsc"] if serial else ["redundant"] if tiny else []
    if V.value_shape:  # multigrid would need to know the system's null space or its blocks
        small = dim < 3 or unknowns < 100_000
    else:
        small = unknowns < {1: math.inf, 2: 2e6 if serial else 20_000, 3: 2_000}[dim]
    first = quick if small else ["jacobi", "gamg"]
    return list(dict.fromkeys([*first, *direct_methods(V)]))
