"""The [[boundary]] tables as constraints, and the faces that are left for fluxes."""

from functools import cached_property

import numpy as np
from dolfinx import fem
from dolfinx.mesh import entities_to_geometry

from fracfem.assembly.constraints import Condition, Dirichlet, Periodic
from fracfem.cases.building.data_checks import cure_at
from fracfem.cases.building.points import chunks, describe, nodes_of
from fracfem.cases.building.regions import grouped
from fracfem.cases.building.translation import Coefficients
from fracfem.cases.case import Boundary, Case
from fracfem.errors import InputError, warn
from fracfem.expressions.tree import SPACE, ZERO, Expression
from fracfem.geometry.domain import SIDE_SHARE, Domain, bounding_box
from fracfem.parallel import together

# Beyond so many pairs of a point and a time, boundary data are tried at fewer times.
MOST_SAMPLES, FEWER_TIMES = 2e6, 17


class Boundaries:
    """Gives each face to its table. Where two tables name the same face, the later one holds."""

    def __init__(
        self, case: Case, domain: Domain, coefficients: Coefficients, times: np.ndarray
    ) -> None:
        self._domain, self._coefficients, self._times = domain, coefficients, times
        self._V, self._comm = coefficients.method.V, domain.mesh.comm
        self._projected = case.space.projection not in ("interpolate", "auto")
        self.bcs: list[Condition] = [Periodic(*case.mesh.periodic)] if case.mesh.periodic else []
        self._periodic, self._axis = case.mesh.periodic, _on_axis(case, domain)
        # All the tables, and those that are not Dirichlet, each with its local facets.
        self.tables: list[tuple[Boundary, np.ndarray]] = []
        self.natural: list[tuple[Boundary, np.ndarray]] = []
        self.fixed = np.empty(0, np.int32)  # the local nodes that are held at a value
        self.held: list[float] = []  # the least and greatest values that they are held at
        dim, boundaries = domain.mesh.topology.dim - 1, case.boundaries
        if case.equation.kind == "space-fractional":
            zero = Expression(0, ZERO, "boundary.value")
            ends = Boundary(on=("all",), type="dirichlet", value=zero, coefficient=None)
            self._dirichlet(ends, domain.facets("all"))
            self.tables.append((ends, domain.facets("all")))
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
        kept = {number: facets.astype(np.int32) for number, facets in grouped(owner)}
        for number, boundary in enumerate(boundaries, 1):
            facets = kept.get(number, np.empty(0, np.int32))
            self.tables.append((boundary, facets))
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
                    f"`boundary.{number}` puts its {boundary.type} condition on faces inside the "
                    "body, which have no outward flux. Only 'dirichlet' may stand there."
                )
            else:
                self.natural.append((boundary, facets))

    def bare(self) -> np.ndarray:
        """Return the owned outer facets that have no condition, and are not periodic or an axis."""
        outer = self._domain.facets("all", periodic=self._periodic)
        taken = np.concatenate([self._axis, *(facets for _, facets in self.tables)])
        return np.setdiff1d(outer, taken).astype(np.int32)

    def _facets(self, boundary: Boundary, number: int, periodic: tuple[str, ...]) -> np.ndarray:
        try:
            facets = self._domain.facets(boundary.on, periodic=periodic)
        except InputError as error:
            raise InputError(f"In `boundary.{number}.on`: {error}") from None
        if self._coefficients.method.symmetry is None:
            return facets
        # The axis lies inside the body. A condition that lets nothing through is true there.
        surface = np.setdiff1d(facets, self._axis).astype(np.int32)
        if self._comm.allreduce(len(surface)):
            return surface
        if boundary.type in ("dirichlet", "robin") or boundary.value.tree != ZERO:
            raise InputError(
                f"`boundary.{number}` lies on x = 0, which under `mesh.symmetry` has no area. "
                "Use a [[point_source]] there, or start the mesh at the radius of the inner wall."
            )
        return facets

    def _dirichlet(self, boundary: Boundary, facets: np.ndarray) -> None:
        self.fixed, tree = np.union1d(self.fixed, self._nodes(facets)), boundary.value.tree
        x = self.points_on(facets) if tree.names & SPACE else np.zeros((3, 1))
        self.held += self.extremes(boundary.value, x, at_start=self._projected)
        value = self._coefficients.nodal(tree) if tree.names else tree.value
        self.bcs.append(Dirichlet(value, facets))

    def points_on(self, facets: np.ndarray) -> np.ndarray:
        """Return the coordinates (3, node) of the nodes on these facets."""
        return self._points[:, self._nodes(facets)]

    @cached_property
    def _points(self) -> np.ndarray:
        return nodes_of(self._V)

    def _nodes(self, facets: np.ndarray) -> np.ndarray:
        return fem.locate_dofs_topological(self._V, self._domain.mesh.topology.dim - 1, facets)

    def extremes(
        self, expression: Expression, x: np.ndarray, at_start: bool = False
    ) -> list[float]:
        """Return the least and greatest values at the points x of all ranks, if they are finite."""
        times = np.union1d(self._times, 0.0) if at_start else self._times
        times = times if "t" in expression.tree.names else times[-1:]
        if len(times) * self._comm.allreduce(x.shape[1]) > MOST_SAMPLES:
            times = times[np.linspace(0, len(times) - 1, FEWER_TIMES).astype(int)]
        low, high = np.inf, -np.inf
        with together(self._comm):
            for chunk in chunks(x.shape[1], len(times)):
                values = expression.tree.at(x[:, chunk], times[:, None])
                for when, where in np.argwhere(~np.isfinite(values))[:1]:
                    place = f"{describe(self._domain.mesh, x[:, chunk][:, where])}, "
                    raise InputError(
                        f"`{expression.key}` is not finite at "
                        f"{place if expression.tree.names & SPACE else ''}t = {times[when]:.6g}: "
                        f"it is {values[when, where]}. {cure_at(times[when])}"
                    )
                low, high = min(low, values.min()), max(high, values.max())
        extremes = np.array(self._comm.allgather((low, high)))
        return [extremes[:, 0].min(), extremes[:, 1].max()]


def _on_axis(case: Case, domain: Domain) -> np.ndarray:
    """Return the outer facets at which the radius of a symmetry is 0. Collective."""
    if case.mesh.symmetry is None:
        return np.empty(0, np.int32)
    mesh, outer = domain.mesh, domain.facets("all")
    lower, upper = bounding_box(mesh)
    radii = mesh.geometry.x[entities_to_geometry(mesh, mesh.topology.dim - 1, outer), 0]
    # A built-in shape has no rounding there, and may start at a very thin well.
    rounding = 0.0 if case.mesh.shape else SIDE_SHARE * (upper[0] - lower[0])
    return outer[(radii <= rounding).all(axis=1)]
