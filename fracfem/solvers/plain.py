"""The plain solver: PETSc's SNES on the whole residual and Jacobian, with no shortcut."""

import numpy as np
import ufl
from petsc4py import PETSc

from fracfem.errors import InputError
from fracfem.forms.rewriting import Rewritten
from fracfem.forms.splitting.data_terms import separate
from fracfem.forms.splitting.split import Forms
from fracfem.solvers.evidence.judge import Judge
from fracfem.solvers.failures import StepFailure
from fracfem.solvers.linear.algebra import Algebra
from fracfem.solvers.linear.options import cause_of
from fracfem.solvers.linear.solver import LinearSolver

# With any of these options, the user has taken over the choice of when SNES stops.
STOPPING = ("snes_rtol", "snes_atol", "snes_stol", "snes_convergence_test", "snes_type")
LIMITS = ("snes_max_it", "snes_max_funcs")
MOST_ITERATIONS = 25
# Being the yardstick, it solves more finely than the tolerance asks.
MARGIN = 1e-3


def whole_forms(rewritten: Rewritten, *, averaged: bool) -> Forms:
    """The user's form in one piece, but for the data that a scheme takes at other times."""
    implicit, data = separate(rewritten) if averaged else (rewritten.integrals, [])
    each_step = ufl.Form(data) if data else None
    return Forms(each_step=each_step, each_iteration=ufl.Form(implicit), linear=False)


class Snes:
    """Its methods are collective."""

    def __init__(self, algebra: Algebra, judge: Judge) -> None:
        assert isinstance(algebra.solver, LinearSolver)
        self._algebra, self._judge, self._solver = algebra, judge, algebra.solver
        options, numbering = self._solver.options, algebra.numbering
        self._change, self._rows = numbering.new_vector(), numbering.new_vector()
        self._start, self._increment = np.zeros((2, numbering.length))
        self._tolerance = 0.0
        snes = self._snes = PETSc.SNES().create(numbering.comm)
        snes.setOptionsPrefix(options.prefix)
        snes.setKSP(self._solver.ksp)
        snes.setFunction(self._residual, self._rows)
        snes.setJacobian(self._jacobian, self._solver.matrix)
        snes.setTolerances(max_it=MOST_ITERATIONS)
        snes.setForceIteration(True)
        # A line search on the norm of the residual would depend on the units of each equation.
        snes.getLineSearch().setType("none")
        if not options.has(*STOPPING):
            snes.setConvergenceTest(self._verdict)
        try:
            snes.setFromOptions()
        except PETSc.Error as error:
            self.close()
            raise InputError(f"PETSc refused the solver options: {cause_of(error)}") from None

    def solve(self, increment: np.ndarray, tolerance: float) -> bool:
        """From `increment`. False if SNES does not converge, and the user has left that to us."""
        snes, solver = self._snes, self._solver
        self._start[:], self._tolerance = increment, MARGIN * tolerance
        self._change.zeroEntries()
        snes.setKSP(solver.ksp)
        solver.aim_at(1e-10)
        try:
            snes.solve(None, self._change)
        except PETSc.Error as error:
            if error.__cause__ is not None:
                raise error.__cause__ from None
            raise InputError(f"PETSc cannot solve with these options: {cause_of(error)}") from None
        self._algebra.iterations += snes.getIterationNumber()
        solver.iterations += snes.getLinearSolveIterations()
        solver.options.report_unused()
        code = snes.getConvergedReason()
        if code < 0 and solver.options.has(*STOPPING, *LIMITS):
            reason = next(k for k, v in vars(PETSc.SNES.ConvergedReason).items() if v == code)
            raise StepFailure(f"SNES ended with {reason}")
        if code == PETSc.SNES.ConvergedReason.DIVERGED_LINEAR_SOLVE:
            solver.reset()
        residual = self._evaluate(self._change)
        self._judge.sizes.measure(self._algebra.system.state.array)
        increment[:] = self._increment
        return code > 0 and not self._algebra.numbering.anywhere(~np.isfinite(residual))

    def close(self) -> None:
        self._snes.destroy()

    def _evaluate(self, change: PETSc.Vec) -> np.ndarray:
        self._algebra.numbering.distribute(change, self._increment)
        self._increment += self._start
        return self._algebra.residual(self._increment)

    def _residual(self, _: PETSc.SNES, change: PETSc.Vec, rows: PETSc.Vec) -> None:
        rows.getArray()[:] = self._evaluate(change)[: self._algebra.numbering.owned]

    def _jacobian(self, _: PETSc.SNES, change: PETSc.Vec, *matrices: PETSc.Mat) -> None:
        self._evaluate(change)
        self._algebra.assemble()
        self._algebra.install()
        self._solver.count_setup()

    def _verdict(self, snes: PETSc.SNES, iteration: int, _: tuple[float, ...]) -> int:
        reasons = PETSc.SNES.ConvergedReason
        if iteration:
            residual = self._evaluate(snes.getSolution())
            self._algebra.assemble()
            if self._judge.verdict(residual, self._tolerance, fresh=True).holds:
                return reasons.CONVERGED_FNORM_ABS
        return reasons.ITERATING if iteration < snes.getTolerances()[3] else reasons.DIVERGED_MAX_IT
