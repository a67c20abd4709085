"""A problem, compiled: all that is needed to pose and solve a step, whatever the scheme.

Only this class knows the function space. To the stepper and the history, u is one flat array, even
if the problem has several unknowns.
"""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager

import numpy as np
from dolfinx import fem
from ufl.core.expr import Expr

from fracfem.assembly.clock import Clock
from fracfem.assembly.constraints import Constraints
from fracfem.assembly.equations.amounts import AmountField
from fracfem.assembly.equations.derivatives import DerivativeField
from fracfem.assembly.equations.pieces import Pieces
from fracfem.assembly.equations.system import System
from fracfem.assembly.numbering import Numbering
from fracfem.assembly.subfields import Subfields
from fracfem.forms.elements import is_nodal
from fracfem.forms.rewriting import Rewritten
from fracfem.forms.splitting.split import split, whole
from fracfem.history.rows import Layout
from fracfem.schemes.quadratic import LARGEST_GROWTH
from fracfem.schemes.rules import Rule
from fracfem.solvers.linear.algebra import Algebra
from fracfem.solvers.linear.methods.selection import Workload
from fracfem.solvers.linear.nullspace import NullSpace
from fracfem.solvers.linear.options import PetscOptions
from fracfem.solvers.linear.protocol import Solver
from fracfem.solvers.linear.solver import LinearSolver
from fracfem.solvers.newton import Guess, Newton
from fracfem.solvers.timing import Timers
from fracfem.stepping.posing.mass import restore_mass
from fracfem.stepping.posing.problem import Problem
from fracfem.stepping.posing.projected import ProjectedField
from fracfem.stepping.posing.unknowns import Unknowns
from fracfem.stepping.settings import Settings


class Equation:
    """Poses a step and solves it. Its PETSc objects are destroyed when `resources` is closed."""

    # These are made by `compile`.
    system: System
    newton: Newton
    # The integrands and factors, and the functions and constants that they and the orders hold.
    expressions: list[Expr]
    coefficients: list[Expr]
    # Whether the body is closed, so that each step can restore its mass.
    _conserves: bool
    _workload: Workload

    def __init__(
        self,
        problem: Problem,
        settings: Settings,
        span: float,
        resources: ExitStack,
        *,
        shared_rules: bool,
    ) -> None:
        """Do enough to check the pairing of scheme and memory. `compile` does the rest.

        `span` is the largest ratio of a time to the step that ends there.
        """
        self.problem, self._settings, self._resources = problem, settings, resources
        self.unknowns = Unknowns(problem)
        F, u = self.unknowns.F, self.unknowns.u
        self.space = u.function_space
        self.clock = Clock(problem.t)
        self.timers = Timers()
        self.rewritten = Rewritten(F, u, problem.t, shared_rules=shared_rules)
        self.shared_rules = shared_rules
        self.extrapolates = self.rewritten.extrapolates
        # The unknown, and its values one and two steps back.
        self.u = u.x.array
        self.previous = self.rewritten.previous.x.array
        self.older = self.rewritten.older.x.array
        # Whether `previous` and `older` hold something else for the moment.
        self.borrowed = False

        self.constraints = Constraints(self.space, problem.bcs, self.clock)
        numbering = self.numbering = self.constraints.numbering
        resources.callback(numbering.close)
        self.comm = numbering.comm
        self.fixed = self.constraints.fixed
        self.layout = Layout(self.comm, numbering.owned, numbering.length, numbering.total)
        self.subfields = Subfields(self.space)
        resolution = (self.clock, span, settings.kernel_tolerance)
        self.derivatives = [
            ProjectedField(slot, *resolution, numbering, plain=settings.plain)
            if slot.operator.projected
            else DerivativeField(slot, *resolution)
            for slot in self.rewritten.slots
        ]
        self.derivatives += [AmountField(amount, *resolution) for amount in self.rewritten.amounts]
        for field in self.derivatives:
            resources.callback(field.close)
        self._newtons: list[Newton] = []

    def compile(self, rule: Rule) -> None:
        """Compile the forms, assemble what can be stored, and make the solver."""
        problem, rewritten, plain = self.problem, self.rewritten, self._settings.plain
        if plain:
            forms = whole(rewritten, averaged=len(rule.data_rule(1)) > 1)
        else:
            forms = split(rewritten, problem.t)
        rates = [rate for term in problem._terms() for rate in term.expressions()]
        pieces = Pieces(rewritten, forms, self.derivatives, self.clock, rates, plain=plain)
        for term in problem._terms():
            for part in term.parts(pieces.state, plain=plain):
                pieces.add(part)
        with self.timers.assembly, np.errstate(all="ignore"):
            self.system = System(pieces)
        one_matrix = self.system.steady and rule.timeline.uniform
        self._workload = Workload.of_steps(rule.timeline.steps, one_matrix=one_matrix)
        moving = [field.order.expression for field in self.derivatives if field.order.moves]
        self.expressions = [*pieces.expressions, *moving]
        of_orders = [part for field in self.derivatives for part in field.order.inputs]
        self.coefficients = [*pieces.coefficients, *of_orders]
        null = self.unknowns.nullspace
        self.newton = self._newton(self.numbering, null, self._settings.petsc_options)
        closed = not self.numbering.any_fixed and not null
        self._conserves = closed and self.system.linear and is_nodal(self.space.ufl_element())

    def pose(self, rule: Rule, step: int, extra: np.ndarray | None = None) -> None:
        """Set up a step, once its derivatives are loaded. `extra` is added to the residual."""
        timeline = rule.timeline
        fraction = rule.fraction(step)
        end, size = float(timeline.times[step]), timeline.size(step)
        if self.extrapolates:
            growth = size / timeline.size(step - 1) if step > 1 else 0.0
            # Where a strong grading makes steps leap, it is the changes in u that are about equal.
            self.rewritten.overshoot.value = fraction * (growth if growth <= LARGEST_GROWTH else 1)
        self.system.state.set(fraction, self.previous)
        data_times = [(end - (1 - place) * size, weight) for place, weight in rule.data_rule(step)]
        with self.timers.assembly:
            self.system.begin(end - (1 - fraction) * size, data_times, extra)

    def solve(
        self, increment: np.ndarray, boundary: np.ndarray, tolerance: float, guess: Guess | None
    ) -> None:
        """Find the increment of the posed step, with these values of the fixed dofs."""
        increment[:] = 0.0
        increment[self.fixed] = boundary - self.previous[self.fixed]
        if self.numbering.periodic:
            copies = self.numbering.copies
            images = self.numbering.images(self.previous + increment)
            increment[copies] = images - self.previous[copies]
        self.newton.solve(increment, tolerance, guess)
        if self._conserves:
            with self.timers.assembly:
                restore_mass(self.system, self.comm, increment, tolerance * self.magnitude)

    def boundary_values(self, time: float) -> np.ndarray:
        """Return the values of the `fixed` dofs. It moves the clock, so call it before `pose`."""
        return self.constraints.values(time)

    def pose_at_rest(self, state: np.ndarray, time: float) -> None:
        """Make the unknown this state plus the increment, and every derivative zero."""
        self.system.state.set(1.0, state)
        for field in self.derivatives:
            field.set(0.0, None)
        with self.timers.assembly:
            self.system.begin(time, [(time, 1.0)])

    def force(self, state: np.ndarray, time: float) -> np.ndarray:
        """Return the residual of a state at rest, where every derivative is 0. It overwrites u."""
        with self.lagging_by(state):
            self.pose_at_rest(state, time)
            with self.timers.assembly:
                return self.system.residual(np.zeros_like(state))

    def residual_inside(self, rule: Rule, step: int, increment: np.ndarray) -> np.ndarray:
        """Return the residual at the rule's point of a solved step, with nothing lagged."""
        start = self.previous.copy() if self.rewritten.lags else self.previous
        with self.lagging_by(start + rule.fraction(step) * increment):
            self.pose(rule, step)
            self.system.state.offset = start
            with self.timers.assembly:
                return self.system.residual(increment)

    def fill_ghosts(self) -> None:
        """Take up the owned values of u, which are all that a user need set, and fill the rest."""
        self.unknowns.take_edits()

    def show(self, time: float) -> None:
        """Bring up to date what the user sees: the unknowns, and t."""
        self.clock.set(time)
        self.unknowns.show()

    @property
    def magnitude(self) -> float:
        """The largest absolute value of u that the solver saw last."""
        return float(self.newton.sizes.magnitudes.max())

    @property
    def iterations(self) -> dict[str, int]:
        """The counts of iterations and of set-ups so far, over all its nonlinear solvers."""
        algebras = [newton.algebra for newton in self._newtons]
        return {
            "nonlinear": sum(algebra.iterations for algebra in algebras),
            "linear": sum(algebra.solver.iterations for algebra in algebras),
            "setups": sum(algebra.solver.setups for algebra in algebras),
        }

    @property
    def nullspace(self) -> NullSpace | None:
        """The functions that the equations cannot see, if the problem lists any."""
        return self.newton.algebra.nullspace

    def give_up_early(self) -> None:
        """Have a hard step fail soon, for a caller that can try a shorter one."""
        self.newton.continuation.patient = False

    def forget_jacobians(self) -> None:
        for newton in self._newtons:
            newton.forget()

    def newton_for(self, dofs: np.ndarray) -> Newton:
        """Return a solver for the equations of some subfields alone, with the other dofs held."""
        fixed = np.union1d(self.fixed, np.flatnonzero(~dofs))
        numbering = Numbering(self.space, fixed, self.numbering.axes)
        self._resources.callback(numbering.close)
        within = [f for f in self.unknowns.nullspace if not numbering.anywhere(f.x.array[~dofs])]
        return self._newton(numbering, within, None)

    def linear_solver(
        self, numbering: Numbering, options: PetscOptions | None, *, true_residual: bool = False
    ) -> Solver:
        """Return a new solver for matrices on the system's pattern."""
        plain = self._settings.plain
        for term in () if plain else self.problem._terms():
            if own := term.solver(self.system, options):
                return own
        pattern = self.system.pattern
        solver = LinearSolver(
            self.space,
            numbering,
            pattern,
            options,
            self._workload,
            plain=plain,
            true_residual=true_residual,
        )
        self._resources.callback(solver.close)
        return solver

    def _newton(
        self, numbering: Numbering, null: Sequence[fem.Function], options: PetscOptions | None
    ) -> Newton:
        solver = self.linear_solver(numbering, options, true_residual=True)
        nullspace = NullSpace(null, numbering, self.subfields) if null else None
        algebra = Algebra(self.system, numbering, solver, self.timers, nullspace)
        held = np.concatenate([self.fixed, self.numbering.copies])
        newton = Newton(algebra, self.rewritten, held, plain=self._settings.plain)
        self._resources.callback(newton.close)
        self._newtons.append(newton)
        return newton

    @contextmanager
    def borrowing_past(self) -> Iterator[None]:
        """Let the block overwrite `previous` and `older`, and put them back after it."""
        kept = self.previous.copy(), self.older.copy()
        borrowed, self.borrowed = self.borrowed, True
        try:
            yield
        finally:
            self.previous[:], self.older[:] = kept
            self.borrowed = borrowed

    @contextmanager
    def lagging_by(self, state: np.ndarray) -> Iterator[None]:
        """Have lagged and extrapolated terms see this state, in place of the earlier steps."""
        if not self.rewritten.lags:
            yield
            return
        with self.borrowing_past():
            self.previous[:] = self.older[:] = state
            yield
