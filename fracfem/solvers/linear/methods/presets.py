"""How PETSc is told of each linear method. The user's options win over all of these."""

from petsc4py import PETSc

from fracfem.solvers.linear.methods.costs import Shape, uses_metis
from fracfem.solvers.linear.methods.packages import SYMMETRIC_PIVOTING, pivoting_package
from fracfem.solvers.linear.options import Options, OptionValue

# PETSc's own test for a zero pivot is absolute. The residual is the better judge.
ZERO_PIVOT = 1e-300
PACKAGE_OPTIONS: dict[str, dict[str, OptionValue]] = {
    # It chooses its pivots beforehand, and must step round a zero, which iterations then mend.
    "superlu_dist": {"mat_superlu_dist_replacetinypivot": "true"},
    # It would print a warning of an indefinite matrix, which merely passes to the next method.
    "cholmod": {"mat_cholmod_print": 0},
}
# A step needs few digits beyond its guess, so light cycles and quick set-ups pay. hypre's own
# defaults take four times as long in 3D. The two sweeps mirror each other, as CG needs.
MULTIGRID_OPTIONS: dict[str, dict[str, OptionValue]] = {
    "hypre": {
        "pc_hypre_boomeramg_coarsen_type": "HMIS",
        "pc_hypre_boomeramg_interp_type": "ext+i",
        "pc_hypre_boomeramg_P_max": 4,
        "pc_hypre_boomeramg_agg_nl": 1,
        "pc_hypre_boomeramg_agg_num_paths": 2,
        "pc_hypre_boomeramg_no_CF": "true",
        "pc_hypre_boomeramg_relax_type_down": "l1-Gauss-Seidel",
        "pc_hypre_boomeramg_relax_type_up": "backward-l1-Gauss-Seidel",
    },
    "gamg": {"mg_levels_ksp_max_it": 1},
}


def factorise(
    ksp: PETSc.KSP, options: Options, method: str, shape: Shape, *, symmetric: bool
) -> None:
    """Set `ksp` to a direct solve by this method."""
    pc, chosen = ksp.getPC(), options.given.get("pc_type")
    ksp.setType("preonly")
    package = "cholmod" if method == "cholmod" else None
    if method == "pivoting":
        package = pivoting_package(serial=shape.ranks == 1)
    halved = symmetric and package in (None, "cholmod", *SYMMETRIC_PIVOTING)
    kind = str(chosen or ("cholesky" if halved else "lu"))
    ordering = "metisnd" if uses_metis(shape) else "nd" if shape.dim > 1 else "rcm"
    if method == "redundant":
        pc.setType("redundant")
        options.set_default("redundant_pc_type", kind)
        options.set_default("redundant_pc_factor_mat_solver_type", "petsc")
        options.set_default("redundant_pc_factor_mat_ordering_type", ordering)
        options.set_default("redundant_pc_factor_zeropivot", ZERO_PIVOT)
        return
    pc.setType(kind)
    if package:
        pc.setFactorSolverType(package)
        # In the plane, CHOLMOD's own ordering is as good, and takes a fraction of the time.
        if package == "cholmod" and shape.dim > 2 and uses_metis(shape):
            pc.setFactorOrdering(ordering)
        for name, value in PACKAGE_OPTIONS.get(package, {}).items():
            options.set_default(name, value)
    elif not options.has("pc_factor_mat_solver_type"):
        pc.setFactorOrdering(ordering)
        pc.setFactorPivot(zeropivot=ZERO_PIVOT)


def iterate(
    ksp: PETSc.KSP, options: Options, method: str, *, symmetric: bool, true_residual: bool
) -> None:
    """Set `ksp` to CG or GMRES, with this method as preconditioner unless the user chose one."""
    chosen = options.given.get("pc_type")
    conjugate = symmetric and chosen in (None, "jacobi", "gamg")
    ksp.setType("cg" if conjugate else "gmres")
    ksp.getPC().setType(str(chosen or method))
    if true_residual and not options.has("ksp_type", "ksp_norm", "ksp_pc_side"):
        ksp.setNormType(PETSc.KSP.NormType.UNPRECONDITIONED)
    if not options.steers:
        for name, value in MULTIGRID_OPTIONS.get(method, {}).items():
            options.set_default(name, value)
