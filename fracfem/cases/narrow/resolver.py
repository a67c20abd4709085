"""Giving a form its data: as they stand where the mesh resolves them, or else by a stand-in."""

from functools import partial

import basix
import numpy as np
from dolfinx import fem

from fracfem.assembly.nodal import local_length
from fracfem.cases.building.load import load_vector
from fracfem.cases.building.points import summed
from fracfem.cases.building.regions import Field, Piece, Region, at_time
from fracfem.cases.narrow.backgrounds import layers_of
from fracfem.cases.narrow.patch import Patch, Rule
from fracfem.cases.narrow.stand_ins import (
    CellStandIn,
    Layered,
    NodalStandIn,
    vertex_rule,
    warn_unresolved,
)
from fracfem.cases.narrow.subdivision import Subdivision
from fracfem.cases.narrow.survey import (
    ALLOWED,
    by_rule,
    is_rough,
    linear_element,
    mismatch,
    misses,
    roughest_times,
)
from fracfem.errors import option, warn
from fracfem.expressions.breaks import breaks, may_break
from fracfem.expressions.structure import polynomial_degree
from fracfem.expressions.tree import AXES, ONE, SPACE, apply, join, number, variable
from fracfem.forms.coefficients import FixedFunction, TimedFunction
from fracfem.models.integrand import Term
from fracfem.models.methods import Galerkin

SMOOTH_DEGREE = 4  # a polynomial of up to this degree is never narrow


class Moving(TimedFunction):
    """A stand-in for data that move, which is made anew whenever time does."""

    def __init__(self, stand_in: Layered) -> None:
        fem.Function.__init__(self, stand_in.V)
        self._stand_in = stand_in
        tree = join("+", [piece.tree for layer in stand_in.layers for piece in layer.patch.field])
        self.formula = tree.at
        self.breaks = partial(breaks, tree) if may_break(tree) else None

    def set_time(self, t: float) -> None:
        self._stand_in.fill(self, t)


class Resolver:
    """Finds the data that a method would miss. Every call is collective.

    Each takes some pieces that are free of u, on cells or on faces. A `degree` is that by which the
    form would integrate them, or None if it would interpolate them. In a `legacy` run nothing is
    changed, since its checkpoint holds it to its equations, but what they miss is warned of.
    """

    def __init__(self, method: Galerkin, times: np.ndarray, *, legacy: bool) -> None:
        self._method, self._times, self._legacy = method, times, legacy
        self._stood_in = False

    def is_missed(self, field: Field, degree: int | None, *, only_totals: bool = False) -> bool:
        """Tell whether the form's own rule would get the data wrong at any time."""
        if (patch := self._patch(field)) is None:
            return False
        if not self._legacy and len(layers := layers_of(patch)) > 1:
            patch = Patch(layers[0], self._method)
        rule, moving = self._rule(patch, degree), any("t" in piece.names for piece in field)
        times = roughest_times(patch, self._times) if moving else [0.0]
        only_totals |= self._legacy
        strictly = moving and not only_totals
        missed = any(
            misses(patch, rule, t, strictly=strictly, only_totals=only_totals) for t in times
        )
        missed = missed and not self._kept_as_it_was(field)
        self._stood_in |= missed
        return missed

    def conserved_weights(self) -> np.ndarray | None:
        """Return the lumped masses, if only they show the total of narrow data. Not yet summed.

        On a distorted cell they differ from the integrals of the basis functions. That is an error
        of discretisation for a smooth u, but several percent of a peak.
        """
        method = self._method
        if not (self._stood_in and method.nodal) or method.affine or method.symmetry:
            return None
        cells = np.arange(method.mesh.topology.index_map(method.mesh.topology.dim).size_local)
        patch = Patch([Piece("", Region(method.mesh, cells), (ONE,))], method)
        masses = by_rule(patch, vertex_rule(patch), linear_element(patch), 0.0)[1]
        return np.bincount(
            method.V.dofmap.list[cells].ravel(), masses.ravel(), local_length(method.V)
        )

    def stand_in(self, field: Field) -> Term:
        """Return a function that has the data's integrals under the form's rules."""
        method = self._method
        stand_in = Layered(
            [
                NodalStandIn(patch, method.V) if method.nodal else CellStandIn(patch, method)
                for patch in self._layers(field)
            ]
        )
        degree = stand_in.V.ufl_element().degree
        if any("t" in piece.names for piece in field):
            return Term(Moving(stand_in), degree)
        stand_in.fill(function := FixedFunction(stand_in.V), 0.0, thorough=True)
        return Term(function, degree)

    def load(self, field: Field) -> np.ndarray:
        """Return this rank's share of (f, v) for a whole field, ghosts too, and not yet summed."""
        if not self._legacy and self._patch(field) and len(layers := self._layers(field)) > 1:
            return np.sum([self._load(layer.field) for layer in layers], axis=0)
        return self._load(field)

    def _load(self, field: Field) -> np.ndarray:
        V, comm = self._method.V, self._method.mesh.comm
        load = load_vector(V, [self._weighted(piece) for piece in field])
        patch = self._patch(field)
        if patch is None or not is_rough(patch, 0.0):
            return load
        # The usual load is the more accurate, unless it has missed something.
        for thorough in (False, True):
            found = Subdivision(patch, 0.0, thorough=thorough)
            moments = found.moments(V.element.basix_element)[0]
            true = np.bincount(V.dofmap.list[patch.cells].ravel(), moments.ravel(), len(load))
            if unresolved := found.doubt > ALLOWED * found.size:
                warn_unresolved(found.key)
            if mismatch(comm, self._owned(load), self._owned(true)) <= ALLOWED * found.size:
                return load
            if unresolved:
                break
        return load if self._kept_as_it_was(field) else true

    def mend(self, u: fem.Function, field: Field) -> None:
        """Mend the nodal values of a whole field at t = 0, where they lose or invent mass."""
        field = at_time(field, 0.0)
        if self.is_missed(field, None):
            self.average(u, field)

    def average(self, u: fem.Function, field: Field) -> None:
        """Set u to a linear function with the total of a whole field, and within its values."""
        linear = (
            u
            if self._method.degree == 1
            else fem.Function(fem.functionspace(self._method.mesh, ("Lagrange", 1)))
        )
        layers = [NodalStandIn(patch, linear.function_space) for patch in self._layers(field)]
        Layered(layers).fill(linear, 0.0, thorough=True)
        if linear is not u:
            u.interpolate(linear)
            corners = linear.x.array[linear.function_space.dofmap.list]
            nodes = (
                self._method.V.dofmap.list
            )  # rounding must not take them past their cell's range
            u.x.array[nodes] = u.x.array[nodes].clip(
                corners.min(axis=1)[:, None], corners.max(axis=1)[:, None]
            )
            u.x.scatter_forward()

    def _weighted(self, piece: Piece) -> Piece:
        if (symmetry := self._method.symmetry) is None:
            return piece
        weight = join("*", [number(symmetry.factor), *[variable("x")] * symmetry.power])
        return piece.with_tree(apply("*", weight, piece.tree))

    def _layers(self, field: Field) -> list[Patch]:
        whole = Patch(field, self._method)
        layers = layers_of(whole)
        return [Patch(layer, self._method) for layer in layers] if len(layers) > 1 else [whole]

    def _patch(self, field: Field) -> Patch | None:
        """Return the patch of some data, unless their form alone shows that they are smooth."""
        degrees = (polynomial_degree(piece.tree, dict.fromkeys(AXES, 1)) for piece in field)
        if all(degree is not None and degree <= SMOOTH_DEGREE for degree in degrees):
            return None
        on_points = field[0].region.facets is not None and self._method.mesh.topology.dim == 1
        return None if on_points else Patch(field, self._method)

    def _rule(self, patch: Patch, degree: int | None) -> Rule:
        method, element = self._method, self._method.V.element.basix_element
        if method.nodal or (degree is None and method.degree == 1):
            return vertex_rule(patch)
        if degree is None:
            places, weights = patch.gauss(element.degree)
            return np.asarray(element.points), weights @ element.tabulate(0, places)[0, ..., 0]
        degree = method.weighted(Term(1.0, degree)).degree
        degree = method.rule_degree(degree + method.degree, on_faces=patch.on_faces)
        places, weights = basix.make_quadrature(basix.CellType[patch.shape], degree)
        return np.asarray(places), np.asarray(weights)

    def _owned(self, load: np.ndarray) -> np.ndarray:
        function = fem.Function(self._method.V)
        function.x.array[:] = load
        return summed(function)[: self._method.V.dofmap.index_map.size_local]

    def _kept_as_it_was(self, field: Field) -> bool:
        if self._legacy:
            key = next(piece.key for piece in field if piece.names & SPACE)
            warn(
                f"The mesh does not resolve `{key}`, and release 0.1.0, which began this run, put "
                f"in a wrong amount of it. The run goes on as it began. "
                f"To mend it, use {option('--overwrite')}."
            )
        return self._legacy
