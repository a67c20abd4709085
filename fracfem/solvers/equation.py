"""A problem, compiled: all that is needed to pose and solve a step, whatever the scheme."""

from collections.abc import Mapping
from contextlib import ExitStack
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import la
from ufl.core.expr import Expr

from fracfem.forms.rewriting import Rewritten
from fracfem.schemes.quadratic import LARGEST_GROWTH
from fracfem.schemes.rules import Rule
from fracfem.solvers.clock import Clock
from fracfem.solvers.constraints import Constraints
from fracfem.solvers.derivatives import DerivativeField
from fracfem.solvers.linear import LinearSolver
from fracfem.solvers.newton import Newton, NewtonFailure
from fracfem.solvers.problem import Problem
from fracfem.solvers.projected import ProjectedField
from fracfem.solvers.system import System
from fracfem.solvers.timing import Timers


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
        self._halo = la.vector(self.space.dofmap.index_map, self.space.dofmap.index_map_bs)
        self._held = np.concatenate([self.constraints.fixed, self.numbering.copies])

    def compile(self, petsc_options: Mapping[str, Any] | None) -> None:
        dense = self.problem._dense_term()
        self.system = System(self.rewritten, list(self.derivatives), self.clock, dense)
        self.solver = self.linear_solver(petsc_options)
        self._resources.callback(self.solver.close)
        self.system.can_start_from_rest &= not self.numbering.periodic
        self.newton = Newton(self.system, self.solver, self.numbering, self.timers)
        with self.timers.assembly, np.errstate(all="ignore"):
            self.pattern = self.system.assemble()
            self.solver.set_pattern(self.pattern)
        closed = not self.numbering.any_fixed and not self.space.value_shape
        self._conserves = (
            closed and self.system.linear and self.space.ufl_element().family_name == "P"
        )

    @property
    def coefficients(self) -> list[Expr]:
        """The functions and constants that the form and its orders were given."""
        orders = [part for field in self.derivatives for part in field.order.inputs]
        return [*self.system.coefficients, *orders]

    def linear_solver(self, petsc_options: Mapping[str, Any] | None) -> LinearSolver:
        if self.system.dense is None:
            return LinearSolver(self.space, self.numbering, petsc_options)
        return self.system.dense.solver(self.system.state, petsc_options)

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

    def solve(self, increment: np.ndarray, boundary: np.ndarray, tolerance: float) -> None:
        """From the guess in `increment`, with these values of the fixed dofs."""
        fixed, copies = self.constraints.fixed, self.numbering.copies
        increment[fixed] = boundary - self.previous[fixed]
        if self.numbering.periodic:
            if self.newton.exact:  # there is no guess, and the copies must follow their images
                increment[self.numbering.rows >= 0] = 0.0
            increment[copies] = (
                self.numbering.images(self.previous + increment) - self.previous[copies]
            )
        if self.numbering.comm.size > 1 and not self.newton.exact:
            # No equation holds a ghost to its owner, and extrapolation would widen any gap.
            self._halo.array[:] = increment
            self._halo.scatter_forward()
            increment[:] = self._halo.array
        before = self.newton.iterations
        self.newton.solve(increment, self.previous, self._held, tolerance)
        if self.newton.iterations > before + 4 and self._is_on_another_branch(increment):
            raise NewtonFailure("the only solution found lies on another branch of the equation")
        if self._conserves:
            self._restore_mass(increment, tolerance * self.newton.sizes.magnitude)

    def force(self, state: np.ndarray, time: float) -> np.ndarray:
        """The residual of a state at rest: every derivative is zero. It overwrites u."""
        kept = self.previous.copy(), self.older.copy()
        self.previous[:] = self.older[:] = state
        self.system.state.set(1.0, state)
        for field in self.derivatives:
            field.set(0.0, None)
        with self.timers.assembly:
            self.system.begin(time, [(time, 1.0)])
            force = self.system.residual(np.zeros_like(state))
        self.previous[:], self.older[:] = kept
        return force

    def residual_inside(self, rule: Rule, step: int, increment: np.ndarray) -> np.ndarray:
        """Of the true equation, with nothing lagged, at the rule's point of a solved step."""
        kept = (self.previous.copy(), self.older.copy()) if self.rewritten.lags else None
        if kept:
            self.previous += rule.fraction(step) * increment
            self.older[:] = self.previous
        self.pose(rule, step)
        if kept:
            self.system.state.offset = kept[0]
        with self.timers.assembly:
            residual = self.system.residual(increment)
        if kept:
            self.previous[:], self.older[:] = kept
        return residual

    def _is_on_another_branch(self, increment: np.ndarray) -> bool:
        """Past a blow-up, a step can still have a root: an unstable one, against the force."""
        if self.system.linear or self.space.value_shape:
            return False
        system, state, free = self.system, self.system.state, increment.copy()
        free[self._held] = 0.0
        with self.timers.assembly:
            at_start, just_short = (free @ system.residual(increment - s * free) for s in (1, 0.01))
            kept = state.slope, state.offset
            state.set(0.0, self.previous)  # what is left to vary is the derivatives
            inertia = free @ (system.residual(increment) - system.residual(increment - free))
            state.set(*kept)
        sums = np.array([at_start, just_short, inertia])
        self.numbering.comm.Allreduce(MPI.IN_PLACE, sums)
        return bool((sums[:2] * sums[2] > 0).all() and abs(sums[0]) > 1e-3 * abs(sums[2]))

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
        if known or abs(leak) < 10 * limit * abs(response):
            increment -= leak / response
