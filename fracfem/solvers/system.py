"""The equations of one step, as a residual and a Jacobian in the step's increment of u."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.core.expr import Expr

from fracfem.forms.pointwise import Pointwise
from fracfem.forms.rewriting import Rewritten
from fracfem.forms.splitting import split
from fracfem.forms.traversal import form_inputs, inputs
from fracfem.solvers.clock import Clock, Watch, timed_among
from fracfem.solvers.fields import AffineField, Field, InterpolantField
from fracfem.solvers.matrices import LocalMatrix, LocalVector, Pattern
from fracfem.solvers.nodal import components, local_length


@dataclass(eq=False)
class Part:
    """factor · matrix · field, or factor · vector. A Jacobian's part has no factor."""

    operator: Any
    coefficients: list[Expr]
    field: Any = None
    factor: Pointwise | None = None
    value: float = 1.0


class System:
    """Made in two stages: the constructor compiles, and `assemble` computes."""

    def __init__(
        self, rewritten: Rewritten, derivatives: list[AffineField], clock: Clock, dense: Any = None
    ) -> None:
        u, V = rewritten.u, rewritten.u.function_space
        parts = split(rewritten, clock.t)
        self.state, self.derivatives, self.dense = AffineField(u), derivatives, dense
        self._clock, self._length = clock, local_length(V)
        factors = [term[0] for term in (*parts.matrices, *parts.vectors)]
        forms = [term[-1] for term in (*parts.matrices, *parts.vectors)]
        forms += filter(None, (parts.each_step, parts.each_iteration))
        used = {coefficient for form in forms for coefficient in form_inputs(form)}
        interpolants = {f: g for f, g in rewritten.interpolants.items() if f in used}
        nodes = next(components(V, "Interpolated")) if interpolants else None
        self._interpolants = [InterpolantField(f, g, u, nodes) for f, g in interpolants.items()]
        self._fields: list[Field] = [self.state, *derivatives]
        self._fields += [field for field in self._interpolants if field.implicit]
        by_function = {field.function: field for field in (*self._fields, *self._interpolants)}
        own = {*by_function, clock.t, rewritten.previous, rewritten.older, rewritten.overshoot}

        def data(*sources: ufl.Form | Expr) -> list[Expr]:
            found = [form_inputs(s) if isinstance(s, ufl.Form) else inputs(s) for s in sources]
            return [c for c in dict.fromkeys(c for part in found for c in part) if c not in own]

        trial, self._matrices = ufl.TrialFunction(V), []
        for factor, function, form in parts.matrices:
            watched = Watch.among(data(form))
            matrix = LocalMatrix(ufl.replace(form, {function: trial}), final=not watched)
            self._matrices.append(Part(matrix, watched, by_function[function], Pointwise(factor)))
        self._vectors = [
            Part(LocalVector(form), Watch.among(data(form)), factor=Pointwise(factor))
            for factor, form in parts.vectors
        ]
        self._each_step = LocalVector(parts.each_step) if parts.each_step else None
        self._each_iteration, self._tangents = None, []
        if form := parts.each_iteration:
            self._each_iteration = LocalVector(form)
            for field in (f for f in self._fields if f.function in set(form_inputs(form))):
                tangent = ufl.algorithms.expand_derivatives(
                    ufl.derivative(form, field.function, trial)
                )
                if tangent.arguments():
                    self._tangents.append(Part(LocalMatrix(tangent), [], field))
        self.linear = parts.linear and len(self._fields) == 1 + len(derivatives)
        # Whether the Jacobian is known to be unchanged as long as `gauges` is.
        self.steady = self.linear and not self._tangents
        self.coefficients = data(*factors, *forms, *interpolants.values())
        self.expressions = [*factors, *interpolants.values()]
        self.expressions += [i.integrand() for form in forms for i in form.integrals()]
        self._watch = Watch(V.mesh.comm, self.coefficients)
        sources = [term[0] for term in parts.vectors] + [*filter(None, [parts.each_step])]
        self._timed_data = timed_among(data(*sources))
        sources = [term[0] for term in parts.matrices] + [*filter(None, [parts.each_iteration])]
        self._timed = timed_among(data(*sources, *interpolants.values()))
        self._data: np.ndarray | None = None
        self._lagging = (
            any(f.function in set(form_inputs(parts.each_step)) for f in self._interpolants)
            if parts.each_step
            else False
        )
        # Counts the changes to stored matrices, which `gauges` cannot see.
        self.revision = 0

    def assemble(self) -> Pattern:
        for part in (*self._matrices, *self._vectors):
            part.operator.assemble()
        for part in self._tangents:
            part.operator.assemble()
        matrices = [part.operator.csr for part in (*self._matrices, *self._tangents)]
        pattern = Pattern(matrices, self._length)
        self._places = pattern.places
        return pattern

    def take_changes(self) -> bool:
        """Reassemble what rests on a coefficient that the user has changed. Collective."""
        changed = set(self._watch.changed())
        for part in (*self._matrices, *self._vectors) if changed else ():
            if changed.intersection(part.coefficients):
                part.operator.assemble()
                self.revision += part.field is not None
        return bool(changed)

    def begin(self, time: float, data_times: Any, extra: np.ndarray | None = None) -> None:
        """Fix all that does not depend on the increment. Data are averaged over `data_times`."""
        values, self._data = [0.0] * len(self._vectors), extra
        for moment, weight in data_times if self._vectors or self._each_step else ():
            self._clock.set(moment, self._timed_data)
            for index, part in enumerate(self._vectors):
                values[index] += weight * part.factor()
            if self._each_step is not None:
                if self._lagging:
                    self._set_explicit(moment)
                self._add_data(weight * self._each_step.assemble())
        for part, value in zip(self._vectors, values, strict=True):
            if value:
                self._add_data(value * part.operator.array)
        self._set_explicit(time)
        for part in self._matrices:
            part.value = float(part.factor())

    def residual(self, increment: np.ndarray) -> np.ndarray:
        """A new array, not yet summed between ranks. It leaves the fields at this increment."""
        for field in self._fields:
            field.update(increment)
        total = None
        for part in self._matrices:
            term = part.operator @ part.field.array
            if part.value != 1:
                term *= part.value
            total = term if total is None else np.add(total, term, out=total)
        if total is None:
            total = np.zeros(self._length)
        if self._data is not None:
            total += self._data
        if self._each_iteration is not None:
            total += self._each_iteration.assemble()
        if self.dense is not None:
            total += self.dense @ self.state.array
        return total

    def jacobian(self, entries: np.ndarray) -> None:
        """On the pattern, at the increment of the last residual."""
        entries[:] = 0.0
        slopes = {field: field.nodal_slope(self.state.slope) for field in self._fields}
        for part in self._tangents:
            part.operator.assemble()
        for part, places in zip((*self._matrices, *self._tangents), self._places, strict=True):
            if part.field in slopes:
                csr, slope = part.operator.csr, slopes[part.field] * part.value
                values = csr.data * (slope[csr.indices] if np.ndim(slope) else slope)
                if not self.linear:  # as for √u at 0: the iteration copes with a wrong slope
                    values[~np.isfinite(values)] = 0.0
                entries[places] += values

    def gauges(self) -> list[float]:
        """A number for each part of the Jacobian, with which that part scales."""
        parts = (*self._matrices, *self._tangents)
        gauges = [p.value * p.field.gauge for p in parts if isinstance(p.field, AffineField)]
        return [*gauges, self.state.gauge] if self.dense is not None or not self.linear else gauges

    def factors(self) -> list[float]:
        return [part.value for part in self._matrices]

    def balance(self, increment: np.ndarray) -> tuple[float, float]:
        """The sum of a linear residual, and its growth when every increment grows by 1."""
        total, response = 0.0 if self._data is None else self._data.sum(), 0.0
        if self._each_iteration is not None:
            for field in self._fields:
                field.update(increment)
            total += self._each_iteration.assemble().sum()
        for part in self._matrices:
            if isinstance(part.field, AffineField):
                if self._each_iteration is None:
                    part.field.update(increment)
                response += part.value * np.sum(part.operator.column_sums * part.field.slope)
            total += part.value * (part.operator.column_sums @ part.field.array)
        return total, response

    def _add_data(self, vector: np.ndarray) -> None:
        self._data = vector if self._data is None else self._data + vector

    def _set_explicit(self, time: float) -> None:
        self._clock.set(time, self._timed)
        for field in self._interpolants:
            if not field.implicit:
                field.update(field.array)
