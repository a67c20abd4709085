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
# A parallel solve by MUMPS makes about a hundred collective calls. Below so many unknowns it is far
# quicker for every rank to factorise the whole.
MOST_REDUNDANT = 20_000
# The unknowns from which iterations are tried before a factorisation, whose fill grows with the
# dimension. A system waits longer: multigrid would need to know its null space or its blocks.
LARGE_PLANE, LARGE_SOLID, LARGE_SOLID_SYSTEM = 2_000_000, 2_000, 100_000


@cache
def pivoting_package(*, serial: bool) -> str | None:
    """Return the best package with a pivoting LU that this PETSc has, if it has any."""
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
    """Return the sturdiest factorisation that there is, for any number of ranks."""
    serial = V.mesh.comm.size == 1
    if pivoting_package(serial=serial):
        return ["pivoting"]
    return ["petsc" if serial else "redundant"]


def methods_for(V: fem.FunctionSpace, unknowns: int) -> list[str]:
    """Return the methods that suit this space, in the order in which they are tried."""
    dim = V.mesh.topology.dim
    serial = V.mesh.comm.size == 1
    tiny = not V.value_shape and unknowns < MOST_REDUNDANT
    quick = ["petsc"] if serial else ["redundant"] if tiny else []
    if V.value_shape:
        small = dim < 3 or unknowns < LARGE_SOLID_SYSTEM
    else:
        plane = LARGE_PLANE if serial else MOST_REDUNDANT
        small = unknowns < {1: math.inf, 2: plane, 3: LARGE_SOLID}[dim]
    first = quick if small else ["jacobi", "gamg"]
    return list(dict.fromkeys([*first, *direct_methods(V)]))
