"""The solver packages and the BLAS that the PETSc at hand was built with."""

from functools import cache

from petsc4py import PETSc
from threadpoolctl import threadpool_info

FACTORISATIONS = ("lu", "cholesky")
MULTIGRID = ("hypre", "gamg")
ITERATIVE = ("jacobi", *MULTIGRID)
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
# The statuses by which MUMPS says that it may not have more memory. PETSc passes on only others.
MUMPS_MEMORY = (-5, -7, -17, -19, -20)


def has_package(name: str) -> bool:
    return bool(PETSc.Sys.hasExternalPackage(name))


@cache
def has_slow_blas() -> bool:
    """Tell whether BLIS is loaded, which is slow on the many small blocks of a sparse factor."""
    return any(library["internal_api"] == "blis" for library in threadpool_info())


@cache
def pivoting_package(*, serial: bool) -> str | None:
    """Return the best package with a pivoting LU that this PETSc has, if it has any."""
    for name, parallel in PIVOTING.items():
        if (serial or parallel) and has_package(name):
            return name
    return None


def ran_out_of_memory(pc: PETSc.PC) -> bool:
    """Tell whether a factorisation has failed for lack of memory, and not on a zero pivot."""
    reason = pc.getFailedReason()
    if reason == PETSc.PC.FailedReason.FACTOR_OTHER and pc.getType() in FACTORISATIONS:
        by_mumps = pc.getFactorSolverType() == "mumps"
        return by_mumps and pc.getFactorMatrix().getMumpsInfog(1) in MUMPS_MEMORY
    return bool(reason == PETSc.PC.FailedReason.FACTOR_OUTMEMORY)
