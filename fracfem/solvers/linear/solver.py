"""The linear solver: chosen to suit the problem, and replaced by a sturdier one if it fails."""

import math

import numpy as np
from dolfinx import fem
from petsc4py import PETSc

from fracfem.assembly.numbering import Numbering
from fracfem.assembly.pattern import Pattern
from fracfem.assembly.subfields import Subfields
from fracfem.errors import InputError, RunError
from fracfem.solvers.failures import LinearFailure, Singular
from fracfem.solvers.linear.global_matrix import GlobalMatrix
from fracfem.solvers.linear.methods.candidates import selection_for
from fracfem.solvers.linear.methods.costs import CALL, Shape
from fracfem.solvers.linear.methods.multigrid import Ageing, give_rigid_motions, keep_hierarchy
from fracfem.solvers.linear.methods.packages import (
    FACTORISATIONS,
    ITERATIVE,
    MULTIGRID,
    ran_out_of_memory,
)
from fracfem.solvers.linear.methods.presets import factorise, iterate
from fracfem.solvers.linear.methods.selection import Workload
from fracfem.solvers.linear.options import Options, PetscOptions, cause_of, name_of
from fracfem.solvers.linear.protocol import Solver
from fracfem.solvers.linear.scaling import Scaling

# The iterations allowed. Jacobi gets fewer, unless the user chose it, since a better method waits.
MOST_ITERATIONS, MOST_JACOBI = 2000, 500
# A solve gets at least so many iterations, however cheap a rival method may look.
FEWEST_ITERATIONS = 60
# Beside its solve, an iteration of Newton's method costs about so many products and calls. A new
# matrix costs the third number of products, beside its set-up.
RESIDUAL_PRODUCTS, RESIDUAL_CALLS, MATRIX_PRODUCTS = 5, 30, 20
# The least and the most by which one iterative solve is asked to reduce a residual.
REDUCTIONS = (0.1, 1e-13)
# The extra workspace, in percent, that MUMPS is given in turn when its own estimate falls short.
WORKSPACES = (200, 2000)
PETSC_OUT_OF_MEMORY = 55
NO_MEMORY = (
    "The linear solver ran out of memory. Use a coarser mesh, more nodes of a cluster, or an "
    'iterative solver, such as the PETSc option pc_type = "gamg".'
)


class LinearSolver(Solver):
    """Solves by PETSc's KSP.

    A `plain` one does not look for symmetry, and factorises the unscaled matrix with pivoting.
    With `true_residual`, iterations reduce the residual itself, and not the preconditioned one.
    `jacobi_first` suits a mass matrix, on which a few iterations cost less than any set-up.
    """

    def __init__(
        self,
        V: fem.FunctionSpace,
        numbering: Numbering,
        pattern: Pattern,
        options: PetscOptions | None = None,
        workload: Workload | None = None,
        *,
        plain: bool = False,
        true_residual: bool = False,
        jacobi_first: bool = False,
    ) -> None:
        self._true_residual = true_residual
        self._numbering, self._plain = numbering, plain
        self._space, self._diagonal = V, pattern.diagonal
        self._shape = Shape.of(pattern, numbering, V.mesh.topology.dim)
        self.options = Options(options)
        self._subfields = Subfields(V)
        self.scaling = Scaling(pattern, self._subfields, numbering.comm)
        self._selection = selection_for(
            self._shape,
            numbering,
            self._subfields.count,
            self.options,
            workload or Workload(),
            plain=plain,
            jacobi_first=jacobi_first,
        )
        self._rhs, self._solution = numbering.new_vector(), numbering.new_vector()
        self.symmetric = not plain
        # It is None unless a multigrid hierarchy is kept while the matrix changes.
        self._ageing: Ageing | None = None
        self._workspaces = list(WORKSPACES)
        self.ksp = PETSc.KSP()
        self.direct = True
        # Whether PETSc gets the scaled matrix, and whether its tolerance is set for each solve.
        self._scales = self._tuned = False
        self._needs_setup = True
        self._global = GlobalMatrix(pattern, numbering)
        self.matrix = self._global.mat
        try:
            self.reset()
        except PETSc.Error as error:
            self.close()
            raise InputError(f"PETSc refused the solver options: {cause_of(error)}") from None

    @property
    def method(self) -> str:
        """The name of the present method, which the user's options may have overruled."""
        return self._selection.method

    @property
    def update_cost(self) -> float:
        if not self.direct:
            return 2 if self.method == "jacobi" or self._ageing else 6
        cost, product = self._selection.cost, self._shape.product
        iteration = cost.solve + RESIDUAL_PRODUCTS * product + RESIDUAL_CALLS * CALL
        return max(3, (cost.set_up + MATRIX_PRODUCTS * product) / iteration)

    @property
    def solve_cost(self) -> float:
        return self._selection.cost.solve

    @property
    def may_give_way(self) -> bool:
        return bool(self._selection.sturdier)

    @property
    def row_factors(self) -> np.ndarray | float:
        return self._subfields.by_dof(self.scaling.rows)

    @property
    def column_factors(self) -> np.ndarray | float:
        return self._subfields.by_dof(self.scaling.columns)

    def update(self, entries: np.ndarray) -> None:
        self.scaling.fit(entries)
        scaled, factor = self.scaling.apply(entries) if self._scales else (entries, 1.0)
        self._global.fill(scaled, factor)
        self._selection.note_matrix()
        if self._ageing and not self._needs_setup:
            self._ageing.is_old = True
        else:
            self._needs_setup = True
        was = self.method, self.symmetric
        self.symmetric = self.symmetric and self.scaling.is_symmetric(scaled)
        if not self.symmetric or (self.method == "cholmod" and not self._is_positive(scaled)):
            self._selection.rule_out_cholmod(symmetric=self.symmetric)
        if was != (self.method, self.symmetric):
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
        if changed := self._selection.give_way():
            self.reset()
        return changed

    def expect_no_mass(self) -> None:
        if self.method == "jacobi" and not self.options.steers:
            self.give_way()

    def reconsider(self) -> bool:
        if changed := self._selection.reconsider():
            self.reset()
        return changed

    def close(self) -> None:
        for made in (self.ksp, self.matrix):
            made.destroy()
        self.options.close()

    def _is_positive(self, scaled: np.ndarray) -> bool:
        """Tell whether the diagonal is positive, on a single rank."""
        return bool((scaled[self._diagonal][self._numbering.free] > 0).all())

    def _attempt(self, reduction: float, transposed: bool) -> bool:
        """Solve once by the present method, and tell whether that succeeded."""
        reduction = max(min(reduction, REDUCTIONS[0]), REDUCTIONS[1])
        if not self.direct:
            self._prepare_iterations(reduction)
        ksp = self.ksp
        self.count_setup()
        try:
            (ksp.solveTranspose if transposed else ksp.solve)(self._rhs, self._solution)
        except PETSc.Error as error:
            if self.method == "cholmod":  # it raises where the others report a failure
                return False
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
        self._selection.note_solve(iterations, reduction)
        if self._ageing:
            self._ageing.note(iterations, reduction)
        return True

    def _prepare_iterations(self, reduction: float) -> None:
        """Set the limits of an iterative solve, and give multigrid what it needs."""
        if self._ageing and self._ageing.is_due:
            self.reset()
        ksp, cost = self.ksp, self._selection.cost
        if self._tuned:
            ksp.setTolerances(rtol=reduction)
        if self._needs_setup and ksp.getPC().getType() == "gamg":
            give_rigid_motions(self.matrix, self._space, self.scaling.columns, self._numbering)
        if self.options.steers:
            return
        most = min(self._most_iterations, self._selection.patience / cost.iteration)
        most = max(most, FEWEST_ITERATIONS)
        if self._ageing:
            most = min(most, self._ageing.most_iterations(reduction))
        ksp.setTolerances(max_it=int(most))
        if self._needs_setup and self._ageing:
            keep_hierarchy(ksp, self.matrix)

    @property
    def _most_iterations(self) -> int:
        hasty = self.method == "jacobi" and not self.options.has("pc_type")
        return MOST_JACOBI if hasty else MOST_ITERATIONS

    def _recover(self) -> None:
        """Make ready for another try after a failed solve, or raise the cause."""
        if self._ageing and self._ageing.is_old:
            return self.reset()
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
        if self._numbering.anywhere(~np.isfinite(self._global.values)):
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
        method, options, chosen = self.method, self.options, self.options.given.get("pc_type")
        if chosen in FACTORISATIONS or (chosen is None and method not in ITERATIVE):
            factorise(ksp, options, method, self._shape, symmetric=self.symmetric)
        else:
            true_residual = self._true_residual
            iterate(ksp, options, method, symmetric=self.symmetric, true_residual=true_residual)
            ksp.setTolerances(atol=0.0, max_it=self._most_iterations)
        ksp.setFromOptions()
        kind = ksp.getPC().getType()
        self.direct = ksp.getType() == "preonly" and kind in (*FACTORISATIONS, "redundant")
        self._scales = not (self._plain and self.direct)
        self._tuned = ksp.getType() != "preonly" and not self.options.has("ksp_rtol", "ksp_atol")
        self._needs_setup = True
        keeps = method in MULTIGRID and not options.steers
        self._ageing = Ageing(self._selection.cost) if keeps else None
