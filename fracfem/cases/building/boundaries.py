"""The [[boundary]] tables as constraints and flux terms."""

from typing import Any

import numpy as np
from dolfinx import fem
from dolfinx.mesh import compute_midpoints, meshtags

from fracfem.assembly.constraints import Dirichlet, Periodic
from fracfem.cases.building.data_checks import ROUND_OFF, cure_at
from fracfem.cases.building.integrands import Coefficients
from fracfem.cases.building.points import chunks, describe, nodes_of
from fracfem.cases.case import Boundary, Case
from fracfem.errors import InputError, warn
from fracfem.expressions.tree import SPACE, ZERO, Expression
from fracfem.geometry.domain import Domain
from fracfem.models.terms import Flux, Term
from fracfem.parallel import together


class Boundaries:
    """Where two tables name the same face, the later one holds there."""

    def __init__(
        self, case: Case, domain: Domain, coefficients: Coefficients, times: np.ndarray
    ) -> None:
        self._domain, self._coefficients, self._times = domain, coefficients, times
        self._V, self._comm = coefficients.method.V, domain.mesh.comm
        self._projected = case.space.projection != "interpolate"
        self.bcs: list[Any] = [Periodic(*case.mesh.periodic)] if case.mesh.periodic else []
        self.fluxes: list[Flux] = []
        self.fixed = np.empty(0, np.int32)  # the local nodes that are held at a value
        self.held: list[float] = []  # the least and greatest values that they are held at
        dim, boundaries = domain.mesh.topology.dim - 1, case.boundaries
        if case.equation.kind == "space-fractional":
            zero = Expression(0, ZERO, "boundary.value")
            ends = Boundary(on=("all",), type="dirichlet", value=zero, coefficient=None)
            self._dirichlet(ends, domain.facets("all"))
            for number, boundary in enumerate(boundaries, 1):
                if domain.interior(self._facets(boundary, number, ())):
                    raise InputError(f"`boundary.{number}.on` must name ends of the interval.")
            return
        if not boundaries:
            return
        index_map = domain.mesh.topology.index_map(dim)
        owner = np.zeros(index_map.size_local + index_map.num_ghosts, np.int32)
        named = [self._facets(b, n, case.mesh.periodic) for n, b in enumerate(boundaries, 1)]
        for number, facets in enumerate(named, 1):
            owner[facets] = number
        marked = np.flatnonzero(owner).astype(np.int32)
        tags = meshtags(domain.mesh, dim, marked, owner[marked])
        for number, boundary in enumerate(boundaries, 1):
            facets = marked[owner[marked] == number]
            if not self._comm.allreduce(len(named[number - 1])):
                warn(
                    f"`boundary.{number}` does nothing: the mesh has no face that is not periodic."
                )
            elif not self._comm.allreduce(len(facets)):
                raise InputError(
                    f"`boundary.{number}` would do nothing, since later tables cover all its "
                    "faces. Put the general condition first, or remove this one."
                )
            elif boundary.type == "dirichlet":
                self._dirichlet(boundary, facets)
            elif domain.interior(facets):
                raise InputError(
                    f"`boundary.{number}` puts a {boundary.type} condition on faces inside the "
                    "body, which have no outward flux. Only 'dirichlet' may stand there."
                )
            else:
                value = self._flux_term(boundary.value, facets)
                coefficient = self._flux_term(boundary.coefficient, facets)
                self.fluxes.append(Flux(tags, number, value, coefficient))

    def _facets(self, boundary: Boundary, number: int, periodic: tuple[str, ...]) -> np.ndarray:
        try:
            return self._domain.facets(boundary.on, periodic=periodic)
        except InputError as error:
            raise InputError(f"In `boundary.{number}.on`: {error}") from None

    def _dirichlet(self, boundary: Boundary, facets: np.ndarray) -> None:
        nodes, tree = self._nodes(facets), boundary.value.tree
        self.fixed = np.union1d(self.fixed, nodes)
        x = nodes_of(self._V)[:, nodes] if tree.names & SPACE else np.zeros((3, 1))
        self.held += self._extremes(boundary.value, x, at_start=self._projected)
        self.bcs.append(
            Dirichlet(self._coefficients.nodal(tree) if tree.names else tree.value, facets)
        )

    def _flux_term(self, expression: Expression | None, facets: np.ndarray) -> Term | None:
        if expression is None or expression.tree == ZERO:
            return None
        mesh, coefficients = self._domain.mesh, self._coefficients
        nodal = coefficients.method.nodal or mesh.topology.dim == 1
        if nodal:
            x = nodes_of(self._V)[:, self._nodes(facets)]
        else:
            x = compute_midpoints(mesh, mesh.topology.dim - 1, facets).T
        least, greatest = self._extremes(expression, x)
        if least < -ROUND_OFF * abs(greatest) and expression.key.endswith("coefficient"):
            warn(
                f"`{expression.key}` falls to {least:.3g}. A negative Robin coefficient feeds u, "
                "which may grow without bound. Check its sign in q + coefficient·u = value."
            )
        translate = coefficients.nodal if nodal else coefficients.integrated
        return Term(
            translate(expression.tree), 0 if nodal else coefficients.degree(expression.tree)
        )

    def _nodes(self, facets: np.ndarray) -> np.ndarray:
        return fem.locate_dofs_topological(self._V, self._domain.mesh.topology.dim - 1, facets)

    def _extremes(
        self, expression: Expression, x: np.ndarray, at_start: bool = False
    ) -> list[float]:
        """The least and greatest values on all ranks, once they are known to be finite."""
        times = np.union1d(self._times, [0.0] * at_start)
        times = times if "t" in expression.tree.names else times[-1:]
        if len(times) * self._comm.allreduce(x.shape[1]) > 2e6:
            times = times[np.linspace(0, len(times) - 1, 17).astype(int)]
        low, high = np.inf, -np.inf
        with together(self._comm):
            for chunk in chunks(x.shape[1], len(times)):
                values = expression.tree.at(x[:, chunk], times[:, None])
                for when, where in np.argwhere(~np.isfinite(values))[:1]:
                    place = f"{describe(self._domain.mesh, x[:, chunk][:, where])}, "
                    raise InputError(
                        f"`{expression.key}` is not finite at "
                        f"{place * bool(expression.tree.names & SPACE)}t = {times[when]:.6g}: "
                        f"it is {values[when, where]}. {cure_at(times[when])}"
                    )
                low, high = min(low, values.min()), max(high, values.max())
        extremes = np.array(self._comm.allgather((low, high)))
        return [extremes[:, 0].min(), extremes[:, 1].max()]
