"""Turning a case into a problem that is ready to march, with all its checks made."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem

from fracfem.cases.building import initial
from fracfem.cases.building.boundaries import Boundaries
from fracfem.cases.building.data_checks import Checker, greatest_in_size
from fracfem.cases.building.integrands import Coefficients, advection_entries, diffusion_entries
from fracfem.cases.building.meshing import domain_of, methods_of
from fracfem.cases.building.regions import Field, Piece, Regions, at_time
from fracfem.cases.building.source import clipped, source_terms
from fracfem.cases.building.theory import StepCondition, Zigzag, check_m_matrix, check_peclet
from fracfem.cases.building.ties import with_ties_settled
from fracfem.cases.building.time_derivative import memory_of
from fracfem.cases.building.time_steps import Stepping, scheme_of
from fracfem.cases.case import Case
from fracfem.errors import InputError
from fracfem.expressions.tree import SPACE, ZERO
from fracfem.forms.operators import Extrapolated, Lagged
from fracfem.geometry.domain import Domain
from fracfem.models.fokker_planck import fokker_planck
from fracfem.models.space_fractional import space_fractional
from fracfem.models.subdiffusion import subdiffusion
from fracfem.models.terms import Term
from fracfem.ram import require_memory
from fracfem.stepping.problem import Problem

TREATMENTS: dict[str, Any] = {
    "implicit": lambda g: g,
    "lagged": Lagged,
    "extrapolated": Extrapolated,
}


@dataclass(frozen=True, eq=False)
class Setup:
    """All that `march` needs, and what a run measures its result against."""

    domain: Domain
    problem: Problem
    grid: Any
    scheme: Any
    options: dict[str, Any]  # keywords for march
    exact: Callable[[np.ndarray, float], np.ndarray] | None
    bounds: tuple[float, float] | None
    expected_orders: dict[str, float]  # in "time" and in "space"
    grid_with: Callable[[int], Any]
    # To be called with the range of u on all ranks and the step just taken. It never communicates.
    watch: Callable[[float, float, Any], None] | None


def build(case: Case, comm: MPI.Comm = MPI.COMM_WORLD) -> Setup:
    """Collective. The problem's u holds the projected initial data."""
    scheme, time, equation = scheme_of(case.time), case.time, case.equation
    require_memory(
        comm, 32.0 * (time.steps or 0) * comm.size, "The time grid", "Use fewer `steps`."
    )
    builder = _Builder(case, comm, scheme)
    grid = builder.stepping.grid()
    problem, exact = builder.problem(), builder.equation.exact
    options = {
        "history": time.history,
        "history_tolerance": time.history_tolerance,
        "tolerance": case.solver.tolerance,
        "plain": case.solver.plain,
        "petsc_options": case.solver.petsc or None,
    }
    # Solutions of the space-fractional equation behave like x^(β − 1) at the left end.
    in_space = case.space.degree + 1 if equation.beta in (None, 2) else (equation.beta or 0) - 0.5
    return Setup(
        domain=builder.domain,
        problem=problem,
        grid=grid,
        scheme=scheme,
        options={key: value for key, value in options.items() if value is not None},
        exact=exact.tree.at if exact else None,
        bounds=equation.bounds,
        expected_orders={"time": builder.stepping.expected_order(), "space": in_space},
        grid_with=builder.stepping.grid_with,
        watch=builder.check_theory(),
    )


class _Builder:
    def __init__(self, case: Case, comm: MPI.Comm, scheme: Any) -> None:
        self.domain = domain_of(case.mesh, comm)
        if case.unit_free:
            case = with_ties_settled(case, self.domain.mesh)
        self.case, self.equation = case, case.equation
        self.method, self.exact = methods_of(case, self.domain)
        self.u, self.t = fem.Function(self.method.V, name="u"), fem.Constant(self.domain.mesh, 0.0)
        self.coefficients = Coefficients(self.method, self.u, self.t, case.time.end)
        self.regions = Regions(self.domain, self.equation.alpha)
        self.initial = self.regions.split(self.equation.initial, "initial")
        self.source = self.regions.split(self.equation.source, "source")
        self.clipped_source = [
            Piece(p.key, p.region, (clipped(p.tree, self.equation.bounds),)) for p in self.source
        ]
        self.diffusion, self.advection = self._diffusion(), self._advection()
        checker = Checker(self.method.V, np.zeros(1), self.initial)
        self.memory = memory_of(self.equation, self.regions, checker, self.coefficients)
        self.stepping = Stepping(case, scheme, self.memory)
        self.times = self.stepping.checked_times()
        self.checker = Checker(self.method.V, self.times, self.initial)
        self.least_diffusion = self._check_data()
        self.boundaries = Boundaries(case, self.domain, self.coefficients, self.times)
        if case.unit_free:
            self.coefficients.typical_u = self._typical_u()

    def problem(self) -> Problem:
        equation, u, t, bcs = self.equation, self.u, self.t, self.boundaries.bcs
        treat = TREATMENTS[self.case.time.nonlinearity]
        sources = source_terms(
            self.source,
            self.coefficients,
            self.exact,
            self.checker if self.case.unit_free else None,
            interpolated=self.case.space.reaction == "interpolated",
            bounds=equation.bounds,
            treat=treat,
        )
        rate = None
        if equation.initial_rate is not None:
            rate = fem.Function(self.method.V)
            self._project_rate(rate, self.regions.split(equation.initial_rate, "initial_rate"))
        if equation.beta is not None:
            if rate is not None:
                raise InputError("The space-fractional equation takes 0 < alpha ≤ 1, not a wave.")
            derivative, size = self.memory.derivative(u), self.diffusion[0].tree.value
            F = subdiffusion(u, self.method, derivative=derivative, diffusion=None, sources=sources)
            problem = space_fractional(F, u, bcs, t, beta=equation.beta, diffusion=size)
            self._project_initial()
            return problem
        self._project_initial()
        diffusion = self.coefficients.matrix(self.diffusion, treat)
        advection = self.coefficients.vector(self.advection) if self.advection else None
        shared: dict[str, Any] = {
            "diffusion": diffusion,
            "sources": sources,
            "fluxes": self.boundaries.fluxes,
        }
        if equation.kind == "fokker-planck":
            F = fokker_planck(
                u, self.method, alpha=self.memory.orders[0][1], drift=advection, **shared
            )
        else:
            derivative = self.memory.derivative(u)
            F = subdiffusion(u, self.method, derivative=derivative, advection=advection, **shared)
        return Problem(F, u, bcs, t, initial_rate=rate)

    def check_theory(self) -> Callable[[float, float, Any], None] | None:
        """Warn of the conditions that fail, and return the check to repeat as u changes."""
        bounds, time = self.equation.bounds, self.case.time
        if self.advection:
            check_peclet(self.checker, self.method, self.diffusion, self.advection)
        if bounds is not None and self.equation.beta is None:
            check_m_matrix(self.method, self._operator(), self.boundaries.fixed)
        if time.nonlinearity != "implicit":
            zigzag = Zigzag(time.nonlinearity)
            return lambda low, high, step: zigzag.check(low, high, step.t)
        if not any("u" in p.names for p in self.source):
            return None
        condition = StepCondition(
            self.source, bounds, self.memory.lead, self.times, self.stepping.cure
        )
        if time.steps is not None:
            array, comm = self.u.x.array, self.domain.mesh.comm
            ends = np.ravel(comm.allgather([array.min(initial=np.inf), array.max(initial=-np.inf)]))
            reached = np.concatenate([ends, self.boundaries.held, bounds or ()])
            reached = reached[np.isfinite(reached)]
            condition.check(reached.min(), reached.max(), self.stepping.longest(time.steps))
        return lambda low, high, step: condition.check(low, high, step.size)

    def _typical_u(self) -> float:
        """The initial or boundary value of the greatest size, if any coefficient needs it."""
        if not any("u" in p.names and p.names & SPACE for p in self.source + self.diffusion):
            return 0.0
        return greatest_in_size([self.checker.extreme(self.initial), *self.boundaries.held])

    def _diffusion(self) -> Field:
        value = self.equation.diffusion
        parts = value.values() if isinstance(value, dict) else [value]
        scalar = not any(isinstance(part, tuple) for part in parts)
        entries = partial(diffusion_entries, self.domain.mesh.geometry.dim, scalar)
        field = self.regions.split(value, "diffusion", entries)
        if all(entry == ZERO for piece in field for entry in piece.entries):
            return [Piece(field[0].key, self.regions.everywhere, (ZERO,))]
        return field

    def _advection(self) -> Field:
        if self.equation.advection is None:
            return []
        entries = partial(advection_entries, self.domain.mesh.geometry.dim)
        field = self.regions.split(self.equation.advection, "advection", entries)
        return field if any(entry != ZERO for piece in field for entry in piece.entries) else []

    def _check_data(self) -> float:
        checker, equation = self.checker, self.equation
        checker.finite(self.clipped_source, nodal=self.case.space.reaction != "quadrature")
        checker.finite(self.advection, nodal=self.case.space.method == "finite-difference")
        if equation.exact is not None:
            end = Checker(self.method.V, self.times[-1:], self.initial)
            end.finite(self.regions.split(equation.exact, "exact"), nodal=True)
        return checker.diffusion(self.diffusion)

    def _project_initial(self) -> None:
        u, field, boundaries = self.u, self.initial, self.boundaries
        if self.case.space.projection == "interpolate":
            initial.interpolate(u, field)
        elif self.case.space.projection == "l2":
            initial.l2(u, field, self.exact, boundaries.bcs, self.t, boundaries.held)
        elif self.equation.beta is not None:
            initial.fractional_ritz(u, field, self.equation.beta)
        else:
            initial.ritz(
                u,
                field,
                self.exact,
                boundaries.bcs,
                self.t,
                diffusion=self.diffusion,
                least=self.least_diffusion,
                fixed=boundaries.fixed,
            )
        if not self.method.nodal:
            self.checker.projected(self.diffusion + self.clipped_source, u)

    def _project_rate(self, rate: fem.Function, field: Field) -> None:
        """The rate enters as a load, so no boundary value binds it."""
        if self.case.space.projection == "interpolate":
            initial.interpolate(rate, field)
        else:
            initial.l2(rate, field, self.exact, (), self.t, ())

    def _operator(self) -> ufl.Form:
        """The terms in space, linear in a trial function, with the initial u at the first time."""
        method, first = self.method, fem.Constant(self.domain.mesh, 0.0)
        w, v = ufl.TrialFunction(method.V), ufl.TestFunction(method.V)
        coefficients = Coefficients(method, self.u, first, self.case.time.end)
        diffusion = coefficients.matrix(at_time(self.diffusion, self.times[0]))
        slope = method.gradient_degree
        form = method.flux(Term(diffusion.value * ufl.grad(w), diffusion.degree + slope), v)
        if self.advection:
            b = coefficients.vector(at_time(self.advection, self.times[0]))
            if self.equation.kind == "fokker-planck":
                return form - method.flux(Term(b.value * w, b.degree + method.degree), v)
            form += method.transport(Term(ufl.dot(b.value, ufl.grad(w)), b.degree + slope), v)
        return form
