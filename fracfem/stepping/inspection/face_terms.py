"""What the terms of a form on outer faces feed into the body, through some of those faces."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import meshtags
from ufl.algorithms import expand_derivatives

from fracfem.assembly.clock import timed_among
from fracfem.assembly.compiling import compile_form
from fracfem.assembly.matrices import LocalVector
from fracfem.forms.traversal import form_inputs, holds, integrands, nodes
from fracfem.stepping.posing.equation import Equation


@dataclass(frozen=True, eq=False)
class Faces:
    """Faces whose flux is wanted."""

    facets: np.ndarray  # those that this rank owns, sorted
    shares: np.ndarray  # of the reaction of each local dof
    held: bool  # whether any of them, on any rank, has a Dirichlet condition
    transfers: Sequence[ufl.Form] = ()  # functionals that move flux to them from their neighbours


class FaceTerm:
    """One functional on faces. It reads u and the other functions of the equation as they are."""

    def __init__(self, equation: Equation, form: ufl.Form) -> None:
        found, rewritten = form_inputs(form), equation.rewritten
        self._form, self._clock = compile_form(form), equation.clock
        self._timed = timed_among(found)
        posed = {*rewritten.interpolants, *(slot.function for slot in rewritten.slots)}
        # Whether it has a value only in a posed step, and whether it is free of the new u.
        self.needs_step = not posed.isdisjoint(found)
        self.is_data = set(rewritten.unknowns).isdisjoint(found)
        # Where it is a constant plus a weighted sum of some values of u: those three.
        self._stored: tuple[float, np.ndarray, np.ndarray] | None = None
        self._u = equation.u
        moving = {equation.clock.t, rewritten.previous, rewritten.older, *self._timed, *posed}
        if moving.isdisjoint(found):
            self._store(form, rewritten.u)

    def _store(self, form: ufl.Form, u: fem.Function) -> None:
        """Assemble it once and for all, if it is linear in u."""
        slope = expand_derivatives(ufl.derivative(form, u, ufl.TestFunction(u.function_space)))
        parts = nodes(*integrands(form.integrals()))
        switches = any(isinstance(p, ufl.classes.Condition) and holds(p, u) for p in parts)
        if switches or u in slope.coefficients():
            return
        weights = LocalVector(slope).assemble() if slope.arguments() else np.zeros(0)
        dofs, kept = np.flatnonzero(weights), self._u.copy()
        self._u[:] = 0.0
        self._stored = (float(fem.assemble_scalar(self._form)), dofs, weights[dofs])
        self._u[:] = kept

    def at(self, time: float) -> float:
        """Return this rank's share. It may move the clock."""
        if self._stored:
            constant, dofs, weights = self._stored
            return constant + weights.dot(self._u[dofs])
        self._clock.set(time, self._timed)
        return float(fem.assemble_scalar(self._form))


def terms_on(equation: Equation, faces: Faces) -> Iterator[FaceTerm]:
    """Yield the equation's own terms on these faces, tested with 1. Collective."""
    mesh, test = equation.space.mesh, ufl.TestFunction(equation.space)
    inward = fem.Constant(mesh, -1.0)
    for integral in equation.rewritten.integrals:
        if integral.integral_type() != "exterior_facet":
            continue
        facets, numbers = faces.facets, integral.subdomain_id()
        if not isinstance(numbers, str):
            tags = integral.subdomain_data()
            facets = np.intersect1d(facets, tags.indices[np.isin(tags.values, numbers)])
        if equation.comm.allreduce(len(facets)):
            part = integral.reconstruct(
                integrand=ufl.replace(integral.integrand(), {test: inward}),
                subdomain_id=1,
                subdomain_data=meshtags(mesh, mesh.topology.dim - 1, facets.astype(np.int32), 1),
            )
            yield FaceTerm(equation, ufl.Form([part]))
    yield from (FaceTerm(equation, form) for form in faces.transfers)
