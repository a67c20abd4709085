"""Turning a case into a problem that is ready to march, with all its checks made."""

import os
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem

from fracfem.assembly.norms import Exact, integral_weights
from fracfem.cases.building.initial import initial_rate, project_initial, reported_state
from fracfem.cases.building.regions import at_time
from fracfem.cases.building.setting import Setting
from fracfem.cases.building.theory import StepCondition, Zigzag, check_m_matrix, check_peclet
from fracfem.cases.building.time_steps import CaseGrid, require_steps, scheme_of
from fracfem.cases.building.translation import Coefficients
from fracfem.cases.case import Case
from fracfem.cases.experiment.capacity import Storage
from fracfem.cases.experiment.stabilising import algebraic, streamline
from fracfem.cases.experiment.walls import check_walls
from fracfem.cases.terms import TERMS
from fracfem.errors import InputError
from fracfem.expressions.following import Following
from fracfem.expressions.gradients import gradient
from fracfem.geometry.domain import Domain
from fracfem.geometry.probes import Probes
from fracfem.models.fokker_planck import fokker_planck
from fracfem.models.integrand import Load
from fracfem.models.space_fractional import space_fractional
from fracfem.models.subdiffusion import diffusion_and_advection, subdiffusion
from fracfem.models.symmetry import Symmetry
from fracfem.schemes.grids import Grid
from fracfem.schemes.rules import Scheme
from fracfem.stepping.iterator import Run, Step
from fracfem.stepping.march import MarchOptions, march
from fracfem.stepping.posing.point_sources import PointSource
from fracfem.stepping.posing.problem import Problem

# Is given the range of u on all ranks and the step just taken, and may warn. It never communicates.
type Watch = Callable[[float, float, Step], None]


@dataclass(frozen=True, eq=False)
class Setup:
    """A case that is built. It may be marched any number of times, and writes nothing."""

    domain: Domain
    problem: Problem
    initial: np.ndarray  # the local values that the steps start from
    reported: np.ndarray | None  # those to report at t = 0, if they are others
    weights: np.ndarray | None  # that give the integral of u, if they are not the exact ones
    grid: CaseGrid
    scheme: Scheme
    options: MarchOptions
    exact: Exact | None
    exact_gradient: Exact | None
    expected_orders: dict[str, float]  # in "time" and in "space"
    watch: Watch | None
    setting: Setting
    storage: Storage

    @property
    def symmetry(self) -> Symmetry | None:
        """The weight of every integral, if the mesh stands for a round body."""
        return self.setting.method.symmetry

    def march(self, grid: Grid | None = None, resume: os.PathLike | None = None) -> Run:
        """Put u back to its initial data, and return the steps of the case's grid or another."""
        self.problem.u.x.array[:] = self.initial
        grid = self.grid if grid is None else grid
        return march(self.problem, grid, self.scheme, **self.options | {"resume": resume})


def build(case: Case, comm: MPI.Comm = MPI.COMM_WORLD, domain: Domain | None = None) -> Setup:
    """Make the mesh, the form and the initial state of a case, and check them. Collective.

    `domain` is the mesh, if it has been made already.
    """
    scheme, time, equation = scheme_of(case.time), case.time, case.equation
    require_steps(comm, time.steps or 0, "The time grid", "Use fewer `steps`.")
    if time.start_substeps and isinstance(time.corrections, tuple):
        substeps = time.start_substeps * len(time.corrections)
        require_steps(
            comm, substeps, f"A start of {substeps:.3g} substeps", "Lower `time.start_substeps`."
        )
    setting = Setting(case, comm, scheme, domain)
    storage, symmetry = Storage(setting), setting.method.symmetry
    upwinded = case.space.upwind and setting.advection and setting.method.nodal
    upwind = [algebraic(setting)] if upwinded else []
    grid, problem = setting.stepping.grid(), _problem(setting, storage, upwind)
    project_initial(setting)
    exact = setting.case.equation.exact
    # Solutions of the space-fractional equation behave like x^(β − 1) at the left end.
    in_space = equation.beta - 0.5 if equation.beta and equation.beta < 2 else case.space.degree + 1
    return Setup(
        domain=setting.domain,
        problem=problem,
        initial=problem.u.x.array.copy(),
        reported=reported_state(setting),
        weights=integral_weights(setting.method.V, symmetry)
        if symmetry
        else setting.resolver.conserved_weights(),
        grid=grid,
        scheme=scheme,
        options=MarchOptions(
            history="direct" if time.history == "direct" else "compressed",
            history_tolerance=time.history_tolerance,
            tolerance=case.solver.tolerance,
            plain=case.solver.plain,
            petsc_options=case.solver.petsc or None,
        ),
        exact=Following(exact.tree) if exact else None,
        exact_gradient=partial(gradient, exact.tree) if exact else None,
        expected_orders={"time": setting.stepping.expected_order(), "space": in_space},
        watch=_both(
            _check_theory(setting, storage, upwind), storage.check if storage.nonlinear else None
        ),
        setting=setting,
        storage=storage,
    )


def _problem(setting: Setting, storage: Storage, upwind: list[Load]) -> Problem:
    """Fill the model that the case names with its coefficients and its terms."""
    equation, method, memory = setting.case.equation, setting.method, setting.memory
    u, t, bcs = setting.u, setting.t, setting.boundaries.bcs
    loads, rate = [term(setting) for term in TERMS] + upwind, initial_rate(setting)
    sources, derivative = _point_sources(setting), storage.derivative()
    if equation.beta is not None:
        if rate is not None:
            raise InputError("The space-fractional equation takes 0 < alpha ≤ 1, not a wave.")
        F = subdiffusion(u, method, derivative=derivative, D=None, b=None, loads=loads)
        size = setting.diffusion[0].tree.value
        return space_fractional(F, u, bcs, t, beta=equation.beta, diffusion=size, sources=sources)
    D = setting.coefficients.matrix(setting.diffusion, setting.treat)
    b, conservative = setting.flow, equation.is_conservative
    if b and setting.case.space.upwind and not method.nodal:
        loads.append(streamline(setting, storage, derivative, D, b))
    if equation.kind == "fokker-planck":
        F = fokker_planck(u, method, alpha=memory.orders[0][1], D=D, b=b, loads=loads)
    else:
        F = subdiffusion(
            u, method, derivative=derivative, D=D, b=b, loads=loads, conservative=conservative
        )
    return Problem(F, u, bcs, t, initial_rate=rate, sources=sources)


def _point_sources(setting: Setting) -> list[PointSource]:
    sources = []
    for number, point in enumerate(setting.case.point_sources, 1):
        try:
            Probes(setting.method.V, [point.at], "point source")
        except InputError as error:
            raise InputError(f"In `point_source.{number}.at`: {error}") from None
        setting.boundaries.extremes(point.rate, np.zeros((3, 1)))
        sources.append(PointSource(point.at, setting.coefficients.nodal(point.rate.tree)))
    return sources


def _both(first: Watch | None, second: Watch | None) -> Watch | None:
    if first is None or second is None:
        return first or second

    def watch(low: float, high: float, step: Step) -> None:
        first(low, high, step)
        second(low, high, step)

    return watch


def _check_theory(setting: Setting, storage: Storage, upwind: list[Load]) -> Watch | None:
    """Warn of the conditions that fail, and return the check to repeat as u changes."""
    equation, time = setting.case.equation, setting.case.time
    stepping = replace(setting.stepping, capacity=storage.least)
    check_walls(setting)
    if setting.advection and not setting.case.space.upwind:
        check_peclet(setting.checker, setting.method, setting.diffusion, setting.advection)
    if equation.bounds is not None and equation.beta is None:
        check_m_matrix(setting.method, _operator(setting, upwind), setting.boundaries.fixed)
    if time.nonlinearity != "implicit":
        return Zigzag(time.nonlinearity).check
    # Automatic steps shorten themselves wherever the step condition would matter.
    if time.accuracy or not any("u" in piece.names for piece in setting.source):
        return None
    condition = StepCondition(setting.source, equation.bounds, stepping)
    if time.steps is not None:
        array, comm = setting.u.x.array, setting.domain.mesh.comm
        ends = np.ravel(comm.allgather([array.min(initial=np.inf), array.max(initial=-np.inf)]))
        reached = np.concatenate([ends, setting.boundaries.held, equation.bounds or ()])
        reached = reached[np.isfinite(reached)]
        condition.check(reached.min(), reached.max(), stepping.longest(time.steps))
    return lambda low, high, step: condition.check(low, high, step.size)


def _operator(setting: Setting, upwind: list[Load]) -> ufl.Form:
    """Return the terms in space as a bilinear form, with the initial u and at the first time."""
    method, case, first = setting.method, setting.case, setting.times[0]
    coefficients = Coefficients(method, setting.u, fem.Constant(method.mesh, 0.0), case.time.end)
    D = coefficients.matrix(at_time(setting.diffusion, first))
    b = coefficients.vector(at_time(setting.advection, first))
    w, v = ufl.TrialFunction(method.V), ufl.TestFunction(method.V)
    terms = diffusion_and_advection(method, w, v, D, b, case.equation.is_conservative)
    return terms - sum(load(w, v) for load in upwind)
