"""A case laid on its mesh: what the terms of its equation and its initial state are made from."""

from functools import cached_property, partial

from mpi4py import MPI

from dolfinx import fem

from fracfem.cases.building.boundaries import Boundaries
from fracfem.cases.building.data_checks import Checker, greatest_in_size
from fracfem.cases.building.meshing import domain_of, methods_of
from fracfem.cases.building.regions import Field, Piece, Regions
from fracfem.cases.building.ties import with_ties_settled
from fracfem.cases.building.time_derivative import memory_of, order_times
from fracfem.cases.building.time_steps import Stepping
from fracfem.cases.building.translation import (
    Coefficients,
    Treatment,
    advection_entries,
    diffusion_entries,
)
from fracfem.cases.case import Case
from fracfem.cases.narrow.resolver import Resolver
from fracfem.expressions.structure import clipped
from fracfem.expressions.tree import SPACE, ZERO
from fracfem.forms.operators import Extrapolated, Lagged
from fracfem.geometry.domain import Domain
from fracfem.models.integrand import Term
from fracfem.schemes.rules import Scheme

TREATMENTS: dict[str, Treatment] = {"lagged": Lagged, "extrapolated": Extrapolated}


class Setting:
    """Makes the mesh, the space, the data by region and the boundaries, and checks the data.

    `method` is the case's own method in space, and `exact` the one that integrates exactly.
    `treat` lags or extrapolates a coefficient in u, if the case asks for that. Collective.
    """

    def __init__(
        self, case: Case, comm: MPI.Comm, scheme: Scheme, domain: Domain | None = None
    ) -> None:
        self.domain = domain or domain_of(case.mesh, comm, legacy=case.legacy)
        self.case = case = case if case.legacy else with_ties_settled(case, self.domain.mesh)
        self.treat = TREATMENTS.get(case.time.nonlinearity, lambda g: g)
        self.method, self.exact = methods_of(case, self.domain)
        self.u, self.t = fem.Function(self.method.V, name="u"), fem.Constant(self.domain.mesh, 0.0)
        self.coefficients = Coefficients(self.method, self.u, self.t, case.time.end)
        self.regions = Regions(self.domain, case.equation.alpha)
        self.initial = self.regions.split(case.equation.initial, "initial")
        self.source = self.regions.split(case.equation.source, "source")
        self.clipped_source = [
            p.with_tree(clipped(p.tree, case.equation.bounds)) for p in self.source
        ]
        self.diffusion, self.advection = self._diffusion(), self._advection()
        capacity = case.equation.capacity
        self.capacity = [] if capacity is None else self.regions.split(capacity, "capacity")
        checker = Checker(self.method.V, order_times(case.time.end), self.initial)
        self.memory = memory_of(case, self.regions, checker, self.coefficients)
        self.stepping = Stepping(case, scheme, self.memory)
        self.times = self.stepping.checked_times()
        self.checker = Checker(self.method.V, self.times, self.initial)
        self.resolver = Resolver(self.method, self.times, legacy=case.legacy)
        self._require_finite_data()
        self.least_diffusion = self.checker.diffusion(self.diffusion)
        self.boundaries = Boundaries(case, self.domain, self.coefficients, self.times)
        if not case.legacy:
            self.coefficients.typical_u = self._typical_u()

    @property
    def has_boundary_law(self) -> bool:
        """Whether a boundary's value or coefficient depends on u."""
        data = (e for b in self.case.boundaries for e in (b.value, b.coefficient) if e)
        return any("u" in expression.tree.names for expression in data)

    def _typical_u(self) -> float:
        """Return the initial or boundary value of the greatest size, if a coefficient needs it."""
        fields = self.source + self.diffusion + self.capacity
        if not (self.has_boundary_law or any("u" in p.names and p.names & SPACE for p in fields)):
            return 0.0
        return greatest_in_size([self.checker.extreme(self.initial), *self.boundaries.held])

    @cached_property
    def flow(self) -> Term | None:
        """The advection b, if there is any. Collective."""
        return self.coefficients.vector(self.advection)

    def _diffusion(self) -> Field:
        value = self.case.equation.diffusion
        parts = value.values() if isinstance(value, dict) else [value]
        scalar = not any(isinstance(part, tuple) for part in parts)
        entries = partial(diffusion_entries, self.domain.mesh.geometry.dim, scalar)
        field = self.regions.split(value, "diffusion", entries)
        return [Piece(field[0].key, self.regions.everywhere, (ZERO,))] if _is_zero(field) else field

    def _advection(self) -> Field:
        if self.case.equation.advection is None:
            return []
        entries = partial(advection_entries, self.domain.mesh.geometry.dim)
        field = self.regions.split(self.case.equation.advection, "advection", entries)
        return [] if _is_zero(field) else field

    def _require_finite_data(self) -> None:
        space, exact = self.case.space, self.case.equation.exact
        self.checker.finite(self.clipped_source, nodal=space.reaction != "quadrature")
        self.checker.finite(self.advection, nodal=space.method == "finite-difference")
        if exact is not None:
            end = Checker(self.method.V, self.times[-1:], self.initial)
            end.finite(self.regions.split(exact, "exact"), nodal=True)


def _is_zero(field: Field) -> bool:
    return all(entry == ZERO for piece in field for entry in piece.entries)
