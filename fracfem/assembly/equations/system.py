"""The equations of one step, as a residual and a Jacobian in the step's increment of u."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import ufl
from ufl.algorithms import expand_derivatives
from ufl.core.expr import Expr

from fracfem.assembly.clock import Clock, Timed, Watch, timed_among
from fracfem.assembly.equations.derivatives import DerivativeField
from fracfem.assembly.equations.fields import AffineField, Field, InterpolantField, Slope
from fracfem.assembly.equations.parts import Part
from fracfem.assembly.equations.reactions import Residual
from fracfem.assembly.equations.sources import Sources
from fracfem.assembly.matrices import LocalMatrix, LocalVector, Pattern, Sparse
from fracfem.assembly.nodal import components, local_length
from fracfem.forms.pointwise import Pointwise
from fracfem.forms.rewriting import Rewritten
from fracfem.forms.splitting.split import Forms, Stored, split
from fracfem.forms.traversal import form_inputs, inputs
from fracfem.solvers.linear.toeplitz import ToeplitzTerm


class Drag(NamedTuple):
    """Adds strength · lead · (increment − anchor) to each derivative, as a shorter step would."""

    strength: float
    anchor: np.ndarray


class System:
    """Made in two stages: the constructor compiles, and `assemble` computes."""

    def __init__(
        self,
        rewritten: Rewritten,
        derivatives: list[DerivativeField],
        clock: Clock,
        dense: ToeplitzTerm | None = None,
        forms: Forms | None = None,
    ) -> None:
        """Given `forms`, it assembles them as they are, with no shortcut."""
        u, V = rewritten.u, rewritten.u.function_space
        self.plain, forms = forms is not None, forms or split(rewritten, clock.t)
        self.state, self.derivatives, self.dense = AffineField(u), derivatives, dense
        self._clock, self._length, self._trial = clock, local_length(V), ufl.TrialFunction(V)
        self._definitions = rewritten.interpolants
        self.expressions = self._expressions(forms.every())
        used = set(inputs(*self.expressions))
        interpolants = [
            InterpolantField(f, g, u, next(components(V, "Interpolated")))
            for f, g in self._definitions.items()
            if f in used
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
        self.matrices = [self._part(term) for term in unknown]
        if dense and self.plain:
            self.matrices.append(Part(Sparse(dense.matrix(self._length)), field=self.state))
            self.dense = None
        self._explicit, self._timed = self._read_by(unknown, forms.each_iteration)
        explicit, timed = self._read_by(known, forms.each_step)
        each_step = LocalVector(forms.each_step) if forms.each_step else None
        self._sources = Sources(
            [self._part(term) for term in known], each_step, explicit, clock, timed
        )
        self._each_iteration: Residual | LocalVector | None = None
        if forms.each_iteration and self.plain:
            self._each_iteration = LocalVector(forms.each_iteration)
        elif forms.each_iteration:
            self._each_iteration = Residual(forms.each_iteration, u)
        self._assembled = np.zeros(self._length if forms.each_iteration else 0)
        self.tangents = self._tangents_of(forms.each_iteration) if forms.each_iteration else []
        self.linear = forms.linear and not implicit
        # Whether the Jacobian is known to be unchanged as long as `gauges` is.
        self.steady = self.linear and not self.tangents
        # Whether the Jacobian changes with the increment, so that a step may have several roots.
        self.bends = bool(implicit) or any(map(self.holds_unknown, self.tangents))
        self.drag: Drag | None = None
        # A wave's tiny increments would lose their digits beside the whole of u.
        self.waves = any(field.reading.anchor == "rate" for field in derivatives)
        self.can_start_from_rest = self._each_iteration is None and dense is None and not self.waves
        # Counts the changes to stored matrices, which `gauges` cannot see.
        self.revision = 0
        self.data: np.ndarray | None = None

    @property
    def approximate(self) -> bool:
        """Whether `jacobian` is only near the derivative of the residual."""
        return any(field.approximate for field in self.derivatives)

    @property
    def keeps_digits(self) -> bool:
        """Whether the rounding of u would matter if it got into an increment.

        It would be a wave's rate. And where the order varies, the lead of one node would magnify
        it beyond all that its neighbours' equations hold.
        """
        return self.waves or any(field.order.mixture is None for field in self.derivatives)

    def assemble(self) -> Pattern:
        for part in (*self.matrices, *self._sources.parts):
            part.operator.assemble()
        for part in self.tangents:
            part.operator.allocate()
        matrices = [part.operator.csr for part in (*self.matrices, *self.tangents)]
        pattern = Pattern(matrices, self._length)
        self._places = pattern.places
        return pattern

    def take_changes(self) -> bool:
        """Reassemble what rests on a coefficient that the user has changed. Collective."""
        changed = set(self._watch.changed())
        for part in (*self.matrices, *self._sources.parts) if changed else ():
            if changed.intersection(part.watched):
                part.operator.assemble()
                self.revision += part in self.matrices
        return bool(changed)

    def begin(
        self,
        time: float,
        data_times: Sequence[tuple[float, float]],
        extra: np.ndarray | None = None,
    ) -> None:
        """Fix all that does not depend on the increment. Data are averaged over `data_times`."""
        self.data = self._sources.averaged(data_times)
        if extra is not None:
            self.data = extra if self.data is None else self.data + extra
        self._clock.set(time, self._timed)
        for field in self._explicit:
            field.update(field.array)
        for part in self.matrices:
            part.value = part.factor()

    def residual(
        self,
        increment: np.ndarray,
        support: np.ndarray | None = None,
        predicted: np.ndarray | None = None,
    ) -> np.ndarray:
        """A new array, not yet summed between ranks. It leaves the fields at this increment.

        `support`, which must always be the same dofs, promises that u is zero at all others.
        `predicted` is taken in place of the terms that would have to be assembled.
        """
        state, total = self.state, None
        for field in self._fields[support is not None :]:
            field.update(increment)
        for field in self.derivatives if self.drag else ():
            field.array += self.drag.strength * field.slope * (increment - self.drag.anchor)
        for part in self.matrices:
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
        if self.data is not None:
            total += self.data
        if predicted is not None:
            total += predicted
        elif self._each_iteration is not None:
            self._assembled[:] = 0.0
            self._each_iteration.add_to(self._assembled)
            total += self._assembled
        if self.dense is not None:
            total += self.dense @ self.state.array
        return total

    def nonlinear_residual(self) -> np.ndarray:
        """The part of the last residual that was assembled, and is not a stored product."""
        return self._assembled

    def assemble_tangents(self) -> None:
        """Bring the Jacobian of the assembled terms to the increment of the last residual."""
        for part in self.tangents:
            part.operator.assemble()
            if not self.linear:  # as for √u at 0: the iteration copes with a wrong slope
                data = part.operator.csr.data
                data[~np.isfinite(data)] = 0.0

    def jacobian(self, entries: np.ndarray, *, inertial: bool = False) -> None:
        """Sum its parts on the pattern, or only those that stem from the time derivatives."""
        entries[:] = 0.0
        for part, places in zip((*self.matrices, *self.tangents), self._places, strict=True):
            if part.field in (self.derivatives if inertial else self._fields):
                csr, slope = part.operator.csr, self.slope_of(part.field) * part.value
                if self.drag and part.field in self.derivatives and not inertial:
                    slope = slope * (1 + self.drag.strength)
                entries[places] += csr.data * (slope[csr.indices] if np.ndim(slope) else slope)

    def slope_of(self, field: Field) -> Slope:
        slope = field.nodal_slope(float(self.state.slope))
        if isinstance(field, InterpolantField):
            return np.where(np.isfinite(slope), slope, 0.0)
        return slope

    def gauges(self) -> list[float]:
        """Numbers with which the parts of the Jacobian scale, as far as that is known."""
        parts = [p for p in (*self.matrices, *self.tangents) if isinstance(p.field, AffineField)]
        gauges = [part.value * slope for part in parts for slope in part.field.extremes]
        return [*gauges, *self.state.extremes] if self.dense or not self.linear else gauges

    def holds_unknown(self, part: Part, among: Sequence[Field] | None = None) -> bool:
        """Whether a tangent changes with the increment, or with these fields."""
        found = set(form_inputs(part.operator.form))
        return any(field.function in found for field in among or self._fields)

    def factors(self) -> list[float]:
        return [float(part.value) for part in self.matrices]

    def balance(self, increment: np.ndarray) -> np.ndarray:
        """The sum of a linear residual, and its growth when every increment grows by 1.

        The growth is that of the stored parts, summed first as it is and then in absolute value.
        """
        total, response, spread = 0.0 if self.data is None else self.data.sum(), 0.0, 0.0
        if self._each_iteration is not None:
            for field in self._fields:
                field.update(increment)
            assembled = np.zeros(self._length)
            self._each_iteration.add_to(assembled)
            total += assembled.sum()
        for part in self.matrices:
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
