"""A problem, compiled: all that is needed to pose and solve a step, whatever the scheme."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from ufl.core.expr import Expr

from fracfem.assembly.clock import Clock
from fracfem.assembly.constraints import Constraints
from fracfem.assembly.equations.derivatives import DerivativeField
from fracfem.assembly.equations.system import System
from fracfem.assembly.numbering import Numbering
from fracfem.assembly.subfields import Subfields
from fracfem.forms.elements import is_nodal
from fracfem.forms.rewriting import Rewritten
from fracfem.schemes.quadratic import LARGEST_GROWTH
from fracfem.schemes.rules import Rule
from fracfem.solvers.linear.algebra import Algebra
from fracfem.solvers.linear.nullspace import NullSpace
from fracfem.solvers.linear.options import PetscOptions
from fracfem.solvers.linear.solver import LinearSolver
from fracfem.solvers.linear.toeplitz import ToeplitzSolver
from fracfem.solvers.newton import Guess, Newton
from fracfem.solvers.plain import whole_forms
from fracfem.solvers.timing import Timers
from fracfem.stepping.problem import Problem
from fracfem.stepping.projected import ProjectedField


class Equation:
    """What it makes of PETSc's is destroyed when `resources` is closed."""

    def __init__(
        self, problem: Problem, span: float, tolerance: float, resources: ExitStack
    ) -> None:
        """This stage is enough to check the pairing of scheme and memory. `compile` is the rest."""
        self.problem, self.space, self._resources = problem, problem.u.function_space, resources
        self.clock, self.timers = Clock(problem.t), Timers()
        self.rewritten = Rewritten(problem.F, problem.u, problem.t)
        self.u, self.previous = problem.u.x.array, self.rewritten.previous.x.array
        self.older = self.rewritten.older.x.array
        self.constraints = Constraints(self.space, problem.bcs, self.clock)
        self.numbering = self.constraints.numbering
        resources.callback(self.numbering.close)
        self.derivatives = [
            ProjectedField(slot, span, tolerance, self.numbering)
            if slot.operator.projected
            else DerivativeField(slot, span, tolerance)
            for slot in self.rewritten.slots
        ]
        for field in self.derivatives:
            resources.callback(field.close)
        self._held = np.concatenate([self.constraints.fixed, self.numbering.copies])
        self._newtons: list[Newton] = []
        # Whether `previous` and `older` hold something else for the moment.
        self.borrowed = False

    def compile(self, rule: Rule, petsc_options: PetscOptions | None, *, plain: bool) -> None:
        forms = None
        if plain:
            forms = whole_forms(self.rewritten, averaged=len(rule.data_rule(1)) > 1)
        dense = self.problem._dense_term()
        self.system = System(self.rewritten, list(self.derivatives), self.clock, dense, forms)
        with self.timers.assembly, np.errstate(all="ignore"):
            self.pattern = self.system.assemble()
        self.newton = self._newton(self.numbering, self.problem.nullspace, petsc_options)
        closed = not self.numbering.any_fixed and not self.problem.nullspace
        self._conserves = closed and self.system.linear and is_nodal(self.space.ufl_element())

    def newton_for(self, dofs: np.ndarray) -> Newton:
        """A solver for the equations of some subfields alone, with the other dofs held."""
        fixed = np.union1d(self.constraints.fixed, np.flatnonzero(~dofs))
        numbering = Numbering(self.space, fixed, self.numbering.axes)
        self._resources.callback(numbering.close)
        within = [f for f in self.problem.nullspace if not numbering.anywhere(f.x.array[~dofs])]
        return self._newton(numbering, within, None)

    def _newton(
        self, numbering: Numbering, null: Sequence[fem.Function], options: PetscOptions | None
    ) -> Newton:
        solver = self.linear_solver(numbering, options, true_residual=True)
        nullspace = NullSpace(null, numbering, Subfields(self.space)) if null else None
        algebra = Algebra(self.system, self.pattern, numbering, solver, self.timers, nullspace)
        newton = Newton(algebra, self.rewritten, self._held)
        self._resources.callback(newton.close)
        self._newtons.append(newton)
        return newton

    @property
    def iterations(self) -> dict[str, int]:
        algebras = [newton.algebra for newton in self._newtons]
        return {
            "nonlinear": sum(algebra.iterations for algebra in algebras),
            "linear": sum(algebra.solver.iterations for algebra in algebras),
            "setups": sum(algebra.solver.setups for algebra in algebras),
        }

    def forget_jacobians(self) -> None:
        for newton in self._newtons:
            newton.forget()

    @property
    def coefficients(self) -> list[Expr]:
        """The functions and constants that the form and its orders were given."""
        orders = [part for field in self.derivatives for part in field.order.inputs]
        return [*self.system.coefficients, *orders]

    def linear_solver(
        self, numbering: Numbering, options: PetscOptions | None, *, true_residual: bool = False
    ) -> LinearSolver | ToeplitzSolver:
        system = self.system
        if system.dense:
            return system.dense.solver(system.state, self.pattern, options)
        solver = LinearSolver(
            self.space,
            numbering,
            self.pattern,
            options,
            plain=system.plain,
            true_residual=true_residual,
        )
        self._resources.callback(solver.close)
        return solver

    def pose(self, rule: Rule, step: int, extra: np.ndarray | None = None) -> None:
        """Once the derivatives are loaded. `extra` is added to the residual."""
        timeline, fraction = rule.timeline, rule.fraction(step)
        end, size = float(timeline.times[step]), timeline.size(step)
        if self.rewritten.extrapolates:
            growth = size / timeline.size(step - 1) if step > 1 else 0.0
            # Where a strong grading makes steps leap, it is the changes in u that are about equal.
            self.rewritten.overshoot.value = fraction * (growth if growth <= LARGEST_GROWTH else 1)
        self.system.state.set(fraction, self.previous)
        data_times = [(end - (1 - place) * size, weight) for place, weight in rule.data_rule(step)]
        with self.timers.assembly:
            self.system.begin(end - (1 - fraction) * size, data_times, extra)

    def pose_at_rest(self, state: np.ndarray, time: float) -> None:
        """Make the unknown this state plus the increment, and every derivative zero."""
        self.system.state.set(1.0, state)
        for field in self.derivatives:
            field.set(0.0, None)
        with self.timers.assembly:
            self.system.begin(time, [(time, 1.0)])

    def solve(
        self, increment: np.ndarray, boundary: np.ndarray, tolerance: float, guess: Guess | None
    ) -> None:
        """Find the increment, with these values of the fixed dofs."""
        fixed, copies = self.constraints.fixed, self.numbering.copies
        increment[:] = 0.0
        increment[fixed] = boundary - self.previous[fixed]
        if self.numbering.periodic:
            images = self.numbering.images(self.previous + increment)
            increment[copies] = images - self.previous[copies]
        self.newton.solve(increment, tolerance, guess)
        if self._conserves:
            self._restore_mass(increment, tolerance * self.newton.sizes.magnitudes[0])

    def force(self, state: np.ndarray, time: float) -> np.ndarray:
        """The residual of a state at rest: every derivative is zero. It overwrites u."""
        with self._lagging_by(state):
            self.pose_at_rest(state, time)
            with self.timers.assembly:
                return self.system.residual(np.zeros_like(state))

    def residual_inside(self, rule: Rule, step: int, increment: np.ndarray) -> np.ndarray:
        """Of the true equation, with nothing lagged, at the rule's point of a solved step."""
        start = self.previous.copy() if self.rewritten.lags else self.previous
        with self._lagging_by(start + rule.fraction(step) * increment):
            self.pose(rule, step)
            self.system.state.offset = start
            with self.timers.assembly:
                return self.system.residual(increment)

    @contextmanager
    def _lagging_by(self, state: np.ndarray) -> Iterator[None]:
        """Have lagged and extrapolated terms see this state, in place of the earlier steps."""
        if not self.rewritten.lags:
            yield
            return
        kept = self.previous.copy(), self.older.copy()
        borrowed, self.borrowed = self.borrowed, True
        self.previous[:] = self.older[:] = state
        try:
            yield
        finally:
            self.previous[:], self.older[:] = kept
            self.borrowed = borrowed

    def _restore_mass(self, increment: np.ndarray, limit: float) -> None:
        """An inexact solve leaks mass, and so does rounding.

        A constant shift makes the equations sum to zero again.
        """
        with self.timers.assembly:
            sums = self.system.balance(increment)
        self.numbering.comm.Allreduce(MPI.IN_PLACE, sums)
        leak, response, spread = sums.tolist()
        # Where the response is only partly known, the shift must be no larger than the error.
        known = self.system.steady and abs(response) > spread / 2
        if known or abs(leak) < limit * abs(response):
            increment -= leak / response
