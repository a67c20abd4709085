"""The equations of one step, as a residual and a Jacobian in the step's increment of u."""

from typing import Any

import numpy as np
import ufl
from ufl.algorithms import expand_derivatives
from ufl.core.expr import Expr

from fracfem.forms.pointwise import Pointwise
from fracfem.forms.rewriting import Rewritten
from fracfem.forms.splitting import Stored, split
from fracfem.forms.traversal import form_inputs, inputs
from fracfem.solvers.clock import Clock, Timed, Watch, timed_among
from fracfem.solvers.derivatives import DerivativeField
from fracfem.solvers.fields import AffineField, Field, InterpolantField
from fracfem.solvers.matrices import LocalMatrix, LocalVector, Pattern
from fracfem.solvers.nodal import components, local_length
from fracfem.solvers.parts import Part
from fracfem.solvers.reactions import Residual
from fracfem.solvers.sources import Sources


class System:
    """Made in two stages: the constructor compiles, and `assemble` computes."""

    def __init__(
        self,
        rewritten: Rewritten,
        derivatives: list[DerivativeField],
        clock: Clock,
        dense: Any = None,
    ) -> None:
        u, V = rewritten.u, rewritten.u.function_space
        forms = split(rewritten, clock.t)
        self.state, self.derivatives, self.dense = AffineField(u), derivatives, dense
        self._clock, self._length, self._trial = clock, local_length(V), ufl.TrialFunction(V)
        self._definitions = rewritten.interpolants
        self.expressions = self._expressions(forms.every())
        used = set(inputs(*self.expressions))
        nodes = next(components(V, "Interpolated")) if self._definitions else None
        interpolants = [
            InterpolantField(f, g, u, nodes) for f, g in self._definitions.items() if f in used
        ]
        implicit = [field for field in interpolants if field.implicit]
        self._fields: list[Field] = [self.state, *derivatives, *implicit]
        self._by_function = {field.function: field for field in (*self._fields, *interpolants)}
        own = {
            *self._by_function,
            clock.t,
            rewritten.previous,
            rewritten.older,
            rewritten.overshoot,
        }
        self.coefficients = [part for part in inputs(*self.expressions) if part not in own]
        self._watch = Watch(V.mesh.comm, self.coefficients)

        solved = {field.function for field in self._fields}
        unknown = [term for term in forms.stored if term.field in solved]
        known = [term for term in forms.stored if term.field not in solved]
        self._matrices = [self._part(term) for term in unknown]
        self._explicit, self._timed = self._read_by(unknown, forms.each_iteration)
        explicit, timed = self._read_by(known, forms.each_step)
        each_step = LocalVector(forms.each_step) if forms.each_step else None
        self._sources = Sources(
            [self._part(term) for term in known], each_step, explicit, clock, timed
        )
        self._each_iteration = Residual(forms.each_iteration, u) if forms.each_iteration else None
        self._tangents = self._tangents_of(forms.each_iteration) if forms.each_iteration else []
        self.linear = forms.linear and not implicit
        # Whether the Jacobian is known to be unchanged as long as `gauges` is.
        self.steady = self.linear and not self._tangents
        # A wave's tiny increments would lose their digits beside the whole of u.
        self.waves = any(field.reading.anchor == "rate" for field in derivatives)
        self.can_start_from_rest = self._each_iteration is None and dense is None and not self.waves
        # Counts the changes to stored matrices, which `gauges` cannot see.
        self.revision = 0
        self._data: np.ndarray | None = None

    def assemble(self) -> Pattern:
        for part in (*self._matrices, *self._sources.parts):
            part.operator.assemble()
        for part in self._tangents:
            part.operator.allocate()
        matrices = [part.operator.csr for part in (*self._matrices, *self._tangents)]
        pattern = Pattern(matrices, self._length)
        self._places = pattern.places
        return pattern

    def take_changes(self) -> bool:
        """Reassemble what rests on a coefficient that the user has changed. Collective."""
        changed = set(self._watch.changed())
        for part in (*self._matrices, *self._sources.parts) if changed else ():
            if changed.intersection(part.watched):
                part.operator.assemble()
                self.revision += part in self._matrices
        return bool(changed)

    def begin(self, time: float, data_times: Any, extra: np.ndarray | None = None) -> None:
        """Fix all that does not depend on the increment. Data are averaged over `data_times`."""
        self._data = self._sources.averaged(data_times)
        if extra is not None:
            self._data = extra if self._data is None else self._data + extra
        self._clock.set(time, self._timed)
        for field in self._explicit:
            field.update(field.array)
        for part in self._matrices:
            part.value = part.factor()

    def residual(self, increment: np.ndarray, support: np.ndarray | None = None) -> np.ndarray:
        """A new array, not yet summed between ranks. It leaves the fields at this increment.

        `support`, which must always be the same dofs, promises that u is zero at all others.
        """
        state, total = self.state, None
        for field in self._fields[support is not None :]:
            field.update(increment)
        for part in self._matrices:
            if support is None or part.field is not state:
                term = part.operator @ part.field.array
            elif (values := state.values_at(support, increment)).any():
                term = part.operator.columns(support) @ values
            else:
                continue
            if part.value != 1:
                term *= part.value
            total = term if total is None else np.add(total, term, out=total)
        if total is None:
            total = np.zeros(self._length)
        if self._data is not None:
            total += self._data
        if self._each_iteration is not None:
            self._each_iteration.add_to(total)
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
        return [float(part.value) for part in self._matrices]

    def balance(self, increment: np.ndarray) -> np.ndarray:
        """The sum of a linear residual, and its growth when every increment grows by 1.

        The growth is that of the stored parts, summed first as it is and then in absolute value.
        """
        total, response, spread = 0.0 if self._data is None else self._data.sum(), 0.0, 0.0
        if self._each_iteration is not None:
            for field in self._fields:
                field.update(increment)
            assembled = np.zeros(self._length)
            self._each_iteration.add_to(assembled)
            total += assembled.sum()
        for part in self._matrices:
            sums, field = part.operator.column_sums, part.field
            if sums is None and not field.approximate:
                continue
            field.update(increment)  # a projection is collective, even where the sums are zero
            if sums is not None:
                growth = sums @ field.slope if np.ndim(field.slope) else field.slope * sums.sum()
                total += part.value * (sums @ field.array)
                response, spread = response + part.value * growth, spread + abs(part.value * growth)
        return np.array([total, response, spread])

    def _part(self, term: Stored) -> Part:
        watched = Watch.among(part for part in form_inputs(term.form) if part is not term.field)
        if term.field is None:
            return Part(LocalVector(term.form), watched, Pointwise(term.factor))
        matrix = LocalMatrix(ufl.replace(term.form, {term.field: self._trial}), final=not watched)
        return Part(matrix, watched, Pointwise(term.factor), self._by_function[term.field])

    def _tangents_of(self, form: ufl.Form) -> list[Part]:
        tangents = []
        for field in self._fields:
            if field.function in set(form_inputs(form)):
                tangent = expand_derivatives(ufl.derivative(form, field.function, self._trial))
                if tangent.arguments():
                    tangents.append(Part(LocalMatrix(tangent), field=field))
        return tangents

    def _expressions(self, sources: list[ufl.Form | Expr]) -> list[Expr]:
        """The integrands and factors, and what their interpolants stand for."""
        found = []
        for source in sources:
            found += (
                [i.integrand() for i in source.integrals()]
                if isinstance(source, ufl.Form)
                else [source]
            )
        return found + [self._definitions[f] for f in inputs(*found) if f in self._definitions]

    def _read_by(
        self, terms: list[Stored], form: ufl.Form | None
    ) -> tuple[list[InterpolantField], list[Timed]]:
        """What must be brought to the right time before these are evaluated."""
        sources = [part for term in terms for part in (term.factor, term.form)]
        found = inputs(*self._expressions([*sources, form] if form else sources))
        fields = [self._by_function.get(part) for part in found]
        explicit = [f for f in fields if isinstance(f, InterpolantField) and not f.implicit]
        return explicit, timed_among(found)
