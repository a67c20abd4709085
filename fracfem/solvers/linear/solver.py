"""The linear solver: chosen to suit the problem, and replaced by a sturdier one if it fails."""

import math

import numpy as np
from dolfinx import fem
from petsc4py import PETSc

from fracfem.assembly.matrices import Pattern
from fracfem.assembly.numbering import Numbering
from fracfem.assembly.subfields import Subfields
from fracfem.errors import InputError, RunError
from fracfem.solvers.failures import LinearFailure, Singular
from fracfem.solvers.linear.choices import (
    FACTORISATIONS,
    PACKAGE_OPTIONS,
    SYMMETRIC_PIVOTING,
    direct_methods,
    methods_for,
    pivoting_package,
    ran_out_of_memory,
)
from fracfem.solvers.linear.options import Options, PetscOptions, cause_of, name_of
from fracfem.solvers.linear.protocol import Solver
from fracfem.solvers.linear.scaling import Scaling

# Jacobi gives way to multigrid when it needs more iterations than this to gain a factor e, in
# more than so many solves.
SLOWEST_JACOBI, MOST_SLOW_SOLVES = 14, 2
# The iterations allowed. Jacobi gets fewer, unless the user chose it, since a better method waits.
MOST_ITERATIONS, MOST_JACOBI = 2000, 500
# The least and the most by which one iterative solve is asked to reduce a residual.
REDUCTIONS = (0.1, 1e-13)
# The extra workspace, in percent, that MUMPS is given in turn when its own estimate falls short.
WORKSPACES = (200, 2000)
# PETSc's own test for a zero pivot is absolute. The residual is the better judge.
ZERO_PIVOT = 1e-300
PETSC_OUT_OF_MEMORY = 55
NO_MEMORY = (
    "The linear solver ran out of memory. Use a coarser mesh, more nodes of a cluster, or an "
    'iterative solver, such as the PETSc option pc_type = "gamg".'
)


class LinearSolver(Solver):
    """Solves by PETSc's KSP.

    A `plain` one does not look for symmetry, and factorises the unscaled matrix with pivoting.
    With `true_residual`, iterations reduce the residual itself, and not the preconditioned one.
    """

    def __init__(
        self,
        V: fem.FunctionSpace,
        numbering: Numbering,
        pattern: Pattern,
        options: PetscOptions | None = None,
        methods: list[str] | None = None,
        *,
        plain: bool = False,
        true_residual: bool = False,
    ) -> None:
        self._true_residual = true_residual
        self._numbering, self._plain = numbering, plain
        self._dim = V.mesh.topology.dim
        self.options = Options(options)
        self._subfields = Subfields(V)
        self.scaling = Scaling(pattern, self._subfields, numbering.comm)
        self._methods = self._permitted(V, methods or methods_for(V, numbering.total))
        self._rhs, self._solution = numbering.new_vector(), numbering.new_vector()
        self._symmetric = not plain
        self._slow_solves = 0
        self._workspaces = list(WORKSPACES)
        self.ksp = PETSc.KSP()
        self.direct = True
        # Whether PETSc gets the scaled matrix, and whether its tolerance is set for each solve.
        self._scales = self._tuned = False
        self._needs_setup = True
        self.matrix = _matrix_on(pattern, numbering)
        self._values = np.ones(len(pattern.rows) + len(numbering.idle))
        try:
            self.reset()
        except PETSc.Error as error:
            self.close()
            raise InputError(f"PETSc refused the solver options: {cause_of(error)}") from None

    @property
    def update_cost(self) -> float:
        if not self.direct:
            return 2 if self._methods[0] == "jacobi" else 6
        separator = self._numbering.total ** ((self._dim - 1) / self._dim)
        return max(3, separator / (16 if self._symmetric else 8))

    @property
    def row_factors(self) -> np.ndarray | float:
        return self._subfields.by_dof(self.scaling.rows)

    @property
    def column_factors(self) -> np.ndarray | float:
        return self._subfields.by_dof(self.scaling.columns)

    def update(self, entries: np.ndarray) -> None:
        scaled = self._values[: len(entries)]
        self.scaling.fit(entries)
        if self._scales:
            self.scaling.apply(entries, scaled)
        else:
            scaled[:] = entries
        self.matrix.setValuesCOO(self._values)
        self._needs_setup = True
        if self._symmetric and not self.scaling.is_symmetric(scaled):
            self._symmetric = False
            self.reset()

    def solve(
        self, rhs: np.ndarray, into: np.ndarray, reduction: float, *, transposed: bool = False
    ) -> None:
        before, after = (self.row_factors, self.column_factors) if self._scales else (1.0, 1.0)
        owned = self._numbering.owned
        if transposed:
            before, after = after, before
        factors = before[:owned] if isinstance(before, np.ndarray) else before
        np.multiply(rhs[:owned], factors, out=self._rhs.getArray())
        while not self._attempt(reduction, transposed):
            self._recover()
        self._numbering.distribute(self._solution, into, after)
        self.options.report_unused()

    def count_setup(self) -> None:
        """Count the set-up that `ksp` is about to make, if any. Call it before each solve."""
        if self._needs_setup:
            self._needs_setup = False
            if self.ksp.getPC().getType() not in ("jacobi", "none"):
                self.setups += 1

    def give_way(self) -> bool:
        if len(self._methods) == 1:
            return False
        self._methods = self._methods[1:]
        self.reset()
        return True

    def close(self) -> None:
        for made in (self.ksp, self.matrix):
            made.destroy()
        self.options.close()

    def _permitted(self, V: fem.FunctionSpace, methods: list[str]) -> list[str]:
        """Return those of the methods that the user's options leave open."""
        given = self.options.given
        if given.get("pc_type") in FACTORISATIONS:
            # Only a single field is sure to have no zero on the diagonal.
            own = V.mesh.comm.size == 1 and self._subfields.count == 1 and not self._plain
            methods = ["petsc", *direct_methods(V)] if own else direct_methods(V)
            return methods[:1] if self.options.has("pc_factor_mat_solver_type") else methods
        if self._plain:
            methods = direct_methods(V)
        if self.options.has("ksp_", "pc_", "mat_"):
            # They are meant for the solver itself, and not for one inside it.
            methods = [name for name in methods if name != "redundant"] or ["gamg"]
        return methods[:1] if self.options.has("pc_type", "ksp_type") else methods

    def _attempt(self, reduction: float, transposed: bool) -> bool:
        """Solve once by the present method, and tell whether that succeeded."""
        ksp = self.ksp
        reduction = max(min(reduction, REDUCTIONS[0]), REDUCTIONS[1])
        if self._tuned:
            ksp.setTolerances(rtol=reduction)
        self.count_setup()
        try:
            (ksp.solveTranspose if transposed else ksp.solve)(self._rhs, self._solution)
        except PETSc.Error as error:
            if error.ierr == PETSC_OUT_OF_MEMORY:
                raise RunError(NO_MEMORY) from None
            if not self.options.given:
                raise
            raise InputError(
                f"PETSc cannot solve with the given options: {cause_of(error)}"
            ) from None
        iterations = ksp.getIterationNumber()
        self.iterations += iterations
        reason = ksp.getConvergedReason()
        if reason == PETSc.KSP.ConvergedReason.DIVERGED_BREAKDOWN and self._true_residual:
            # GMRES says this when rounding stops it. Newton's method judges what it has reached.
            return math.isfinite(self._solution.norm())
        if reason < 0:
            return False
        if self._methods[:2] == ["jacobi", "gamg"] and not self.options.given:
            if iterations > SLOWEST_JACOBI * math.log(2 / reduction):
                self._slow_solves += 1
            if self._slow_solves > MOST_SLOW_SOLVES:
                self.give_way()
        return True

    def _recover(self) -> None:
        """Make ready for another try after a failed solve, or raise the cause."""
        reason = name_of(PETSc.KSP.ConvergedReason, self.ksp.getConvergedReason())
        lacks_memory = any(self._numbering.comm.allgather(ran_out_of_memory(self.ksp.getPC())))
        may_retry = lacks_memory and bool(self._workspaces)
        if may_retry:
            self.options.set_default("mat_mumps_icntl_14", self._workspaces.pop(0))
        self.reset()  # a failed factorisation would taint the next one
        if may_retry:
            return
        if lacks_memory:
            raise RunError(NO_MEMORY)
        if not math.isfinite(self._rhs.norm(PETSc.NormType.INFINITY)):
            raise LinearFailure("the residual is not finite")
        if self._numbering.anywhere(~np.isfinite(self._values)):
            raise LinearFailure("a coefficient is not finite")
        if self.give_way():
            return
        if "PC" in reason and self.direct:
            raise Singular
        raise LinearFailure(f"the linear solver ended with {reason}")

    def reset(self) -> None:
        """Make PETSc's solver anew, for the present method."""
        self.ksp.destroy()
        ksp = self.ksp = PETSc.KSP().create(self._numbering.comm)
        ksp.setOptionsPrefix(self.options.prefix)
        ksp.setOperators(self.matrix)
        method, chosen = self._methods[0], self.options.given.get("pc_type")
        if chosen in FACTORISATIONS or (chosen is None and method not in ("jacobi", "gamg")):
            self._factorise(method, chosen)
        else:
            self._iterate(str(chosen or method))
        ksp.setFromOptions()
        kind = ksp.getPC().getType()
        self.direct = ksp.getType() == "preonly" and kind in (*FACTORISATIONS, "redundant")
        self._scales = not (self._plain and self.direct)
        self._tuned = ksp.getType() != "preonly" and not self.options.has("ksp_rtol", "ksp_atol")
        self._needs_setup = True
        self._slow_solves = 0

    def _factorise(self, method: str, chosen: object) -> None:
        """Set `ksp` to a direct solve. `chosen` is the user's `pc_type`, if there is one."""
        pc, options = self.ksp.getPC(), self.options
        self.ksp.setType("preonly")
        package = None
        if method == "pivoting":
            package = pivoting_package(serial=self._numbering.comm.size == 1)
        halved = self._symmetric and package in (None, *SYMMETRIC_PIVOTING)
        kind = str(chosen or ("cholesky" if halved else "lu"))
        ordering = "nd" if self._dim > 1 else "rcm"
        if method == "redundant":
            pc.setType("redundant")
            options.set_default("redundant_pc_type", kind)
            options.set_default("redundant_pc_factor_mat_ordering_type", ordering)
            options.set_default("redundant_pc_factor_zeropivot", ZERO_PIVOT)
            return
        pc.setType(kind)
        if package:
            pc.setFactorSolverType(package)
            for name, value in PACKAGE_OPTIONS.get(package, {}).items():
                options.set_default(name, value)
        elif not options.has("pc_factor_mat_solver_type"):
            pc.setFactorOrdering(ordering)
            pc.setFactorPivot(zeropivot=ZERO_PIVOT)

    def _iterate(self, preconditioner: str) -> None:
        """Set `ksp` to CG or GMRES with this preconditioner."""
        ksp = self.ksp
        chosen = self.options.has("pc_type")
        conjugate = self._symmetric and preconditioner in ("jacobi", "gamg")
        ksp.setType("cg" if conjugate else "gmres")
        ksp.getPC().setType(preconditioner)
        if self._true_residual and not self.options.has("ksp_type", "ksp_norm", "ksp_pc_side"):
            ksp.setNormType(PETSc.KSP.NormType.UNPRECONDITIONED)
        most = MOST_ITERATIONS if chosen or preconditioner == "gamg" else MOST_JACOBI
        ksp.setTolerances(atol=0.0, max_it=most)


def _matrix_on(pattern: Pattern, numbering: Numbering) -> PETSc.Mat:
    """Return a PETSc matrix that is ready to take its entries as one array.

    Its entries are those of the pattern, and then the diagonal of the rows with no equation.
    """
    sizes = (numbering.owned, numbering.total)
    rows, idle = numbering.rows, numbering.idle
    matrix = PETSc.Mat().create(numbering.comm)
    matrix.setSizes((sizes, sizes), numbering.block)
    matrix.setType("aij")
    matrix.setPreallocationCOO(
        np.concatenate([rows[pattern.rows], idle]), np.concatenate([rows[pattern.columns], idle])
    )
    return matrix
