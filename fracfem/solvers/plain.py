"""The plain solver: PETSc's SNES on the whole residual and Jacobian, with no shortcut."""

import math

import numpy as np
from petsc4py import PETSc

from fracfem.errors import InputError
from fracfem.solvers.evidence.judge import Judge
from fracfem.solvers.failures import StepFailure
from fracfem.solvers.linear.algebra import Algebra
from fracfem.solvers.linear.nested import Nested
from fracfem.solvers.linear.options import cause_of, name_of
from fracfem.solvers.linear.solver import LinearSolver

# With any of these options, the user has taken over the choice of when SNES stops.
STOPPING = ("snes_rtol", "snes_atol", "snes_stol", "snes_convergence_test", "snes_type")
LIMITS = ("snes_max_it", "snes_max_funcs")
# Otherwise it hands a step to the method for hard ones after so many iterations with no progress.
MOST_STALLS = 5
# Being the yardstick, it solves more finely than the tolerance asks.
MARGIN = 1e-3

Reason = PETSc.SNES.ConvergedReason


class Snes:
    """Solves for the change to an increment by full Newton steps. Its methods are collective."""

    # These are made by `_make`, and again after an exception.
    _snes: PETSc.SNES
    _change: PETSc.Vec
    _rows: PETSc.Vec
    _nested: Nested

    def __init__(self, algebra: Algebra, judge: Judge) -> None:
        assert isinstance(algebra.solver, LinearSolver)
        self._algebra, self._judge, self._solver = algebra, judge, algebra.solver
        options, numbering = self._solver.options, algebra.numbering
        self._start, self._increment = np.zeros((2, numbering.length))
        self._is_nested = False
        self._tolerance = 0.0
        # The least excess of this solve, and the iterations since it last halved.
        self._least, self._stalls = math.inf, 0
        # Whether the algebra holds the Jacobian of the point at which it was last evaluated.
        self._is_assembled = False
        self._user_stops, self._user_limits = options.has(*STOPPING), options.has(*LIMITS)
        # Whether an exception inside PETSc has left its objects unusable.
        self._is_spoiled = False
        self._make()

    def _make(self) -> None:
        """Make PETSc's objects."""
        options, numbering = self._solver.options, self._algebra.numbering
        self._change, self._rows = numbering.new_vector(), numbering.new_vector()
        self._nested = Nested(self._algebra)
        self._is_spoiled = False
        snes = self._snes = PETSc.SNES().create(numbering.comm)
        snes.setOptionsPrefix(options.prefix)
        snes.setKSP(self._solver.ksp)
        snes.setFunction(self._residual, self._rows)
        snes.setJacobian(self._jacobian, self._solver.matrix)
        # A short correction proves nothing, yet SNES would accept one that ends in a NaN.
        snes.setTolerances(stol=0.0)
        snes.setForceIteration(True)
        # A line search on the norm of the residual would depend on the units of each equation.
        snes.getLineSearch().setType("none")
        if not self._user_stops:
            snes.setConvergenceTest(self._verdict)
        try:
            snes.setFromOptions()
        except PETSc.Error as error:
            self.close()
            raise InputError(f"PETSc refused the solver options: {cause_of(error)}") from None

    def solve(self, increment: np.ndarray, tolerance: float) -> bool:
        """Improve `increment`. Return False if SNES fails, and the user has left that to us."""
        self._start[:] = increment
        self._tolerance = MARGIN * tolerance
        self._least, self._stalls = math.inf, 0
        code = self._run()
        if code < 0 and (self._user_stops or self._user_limits):
            raise StepFailure(f"SNES ended with {name_of(Reason, code)}")
        if code == Reason.DIVERGED_LINEAR_SOLVE:
            self._solver.reset()
        residual = self._evaluate(self._change)
        self._judge.sizes.measure(self._algebra.system.state.array)
        increment[:] = self._increment
        return code > 0 and not self._algebra.numbering.anywhere(~np.isfinite(residual))

    def close(self) -> None:
        self._snes.destroy()
        self._nested.close()

    def _run(self) -> int:
        """Let SNES solve, and return its reason for stopping, which is negative for a failure."""
        if self._is_spoiled:
            self.close()
            self._solver.reset()
            self._make()
        snes, solver = self._snes, self._solver
        self._is_nested = self._algebra.system.approximate or not solver.direct
        linear = self._nested if self._is_nested else solver
        snes.setKSP(linear.ksp)
        snes.setJacobian(self._jacobian, linear.matrix, linear.matrix)
        self._change.zeroEntries()
        try:
            snes.solve(None, self._change)
        except PETSc.Error as error:
            self._is_spoiled = True  # PETSc leaves its vectors locked
            if error.__cause__ is not None:
                raise error.__cause__ from None
            raise InputError(f"PETSc cannot solve with these options: {cause_of(error)}") from None
        self._algebra.iterations += snes.getIterationNumber()
        if not self._is_nested:
            solver.iterations += snes.getLinearSolveIterations()
        solver.options.report_unused()
        return int(snes.getConvergedReason())

    def _evaluate(self, change: PETSc.Vec) -> np.ndarray:
        """Return the residual at the starting increment plus this change."""
        self._algebra.numbering.distribute(change, self._increment)
        self._increment += self._start
        self._is_assembled = False
        return self._algebra.residual(self._increment)

    def _residual(self, _: PETSc.SNES, change: PETSc.Vec, rows: PETSc.Vec) -> None:
        rows.getArray()[:] = self._evaluate(change)[: self._algebra.numbering.owned]

    def _jacobian(self, _: PETSc.SNES, change: PETSc.Vec, *matrices: PETSc.Mat) -> None:
        if not self._is_assembled:
            self._evaluate(change)
            self._algebra.assemble()
        self._algebra.install()
        if not self._is_nested:
            self._solver.count_setup()

    def _verdict(self, snes: PETSc.SNES, iteration: int, _: tuple[float, ...]) -> int:
        """Tell SNES whether to stop, by the judge's verdict on its present iterate."""
        if iteration:
            residual = self._evaluate(snes.getSolution())
            self._algebra.assemble()
            self._is_assembled = True
            verdict = self._judge.verdict(residual, self._tolerance, fresh=True)
            if verdict.holds:
                return Reason.CONVERGED_FNORM_ABS
            self._stalls = 0 if verdict.excess < self._least / 2 else self._stalls + 1
            self._least = min(self._least, verdict.excess)
        stalled = self._stalls >= MOST_STALLS and not self._user_limits
        if stalled or iteration >= snes.getTolerances()[3]:
            return Reason.DIVERGED_MAX_IT
        return Reason.ITERATING
