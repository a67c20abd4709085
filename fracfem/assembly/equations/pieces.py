"""Compiling the pieces of a split form, and sorting them by when each must be evaluated."""

import ufl
from ufl.core.expr import Expr

from fracfem.assembly.batched.assemblers import repeated_vector
from fracfem.assembly.clock import Clock, timed_among
from fracfem.assembly.equations.amounts import AmountField
from fracfem.assembly.equations.derivatives import DerivativeField
from fracfem.assembly.equations.fields import Field, InterpolantField, State
from fracfem.assembly.equations.parts import Load, Part, Product
from fracfem.assembly.equations.sources import Data, Sources
from fracfem.assembly.equations.tangents import Tangent, tangents_of
from fracfem.assembly.matrices import GivenVector, LocalMatrix, LocalVector
from fracfem.assembly.nodal import components
from fracfem.assembly.watching import Watch
from fracfem.forms.pointwise import number_of
from fracfem.forms.rewriting import Rewritten
from fracfem.forms.splitting.split import Forms, Stored
from fracfem.forms.traversal import form_inputs, inputs, integrands


class Pieces:
    """All that the equations of a step are summed from. Making it compiles, and is collective.

    `products` act on the `fields` that follow the increment. `assembled` holds the other terms
    with the new u, and `tangents` their Jacobian. Both read `data`. The rest are `sources`.
    """

    def __init__(
        self,
        rewritten: Rewritten,
        forms: Forms,
        derivatives: list[DerivativeField],
        clock: Clock,
        rates: list[Expr],
        *,
        plain: bool,
    ) -> None:
        """Compile the forms. `rates` are the factors of the loads that will be added."""
        u = rewritten.u
        self._clock = clock
        self._definitions = rewritten.interpolants
        self.state, self.derivatives = State(u), derivatives
        self.expressions = self._expressions_of([*forms.every(), *rates])
        self.amounts = [field for field in derivatives if isinstance(field, AmountField)]
        used = inputs(*self.expressions)
        self._interpolants = [
            InterpolantField(f, g, self.state, next(components(u.function_space, "Interpolated")))
            for f, g in self._definitions.items()
            if f in set(used)
        ]
        implicit = [field for field in self._interpolants if field.implicit]
        self.fields: list[Field] = [self.state, *derivatives, *implicit]
        self._by_function = {field.function: field for field in (*self.fields, *self._interpolants)}
        own = {clock.t, rewritten.previous, rewritten.older, rewritten.overshoot}
        in_amounts = [
            c for f in self.amounts for c in form_inputs(f.form) if c is not rewritten.ahead
        ]
        self.coefficients = [c for c in used if c not in own and c not in self._by_function]
        self.coefficients += in_amounts
        self.linear = forms.linear and not implicit and not self.amounts

        solved = {field.function for field in self.fields}
        unknown = [term for term in forms.stored if term.field in solved]
        known = [term for term in forms.stored if term.field not in solved]
        self.products: list[Product] = []
        self.data = self._data_of(unknown, forms.each_iteration)
        each_step = repeated_vector(forms.each_step, plain=plain) if forms.each_step else None
        self.sources = Sources([], [], each_step, self._data_of(known, forms.each_step, *rates))
        for term in forms.stored:
            self.add(self._compiled(term))
        self.assembled: GivenVector | None = None
        self.tangents: list[Tangent] = []
        if form := forms.each_iteration:
            self.assembled = repeated_vector(form, plain=plain)
            self.tangents = list(tangents_of(form, self.fields, plain=plain))
        self.tangents += [field.compile(self.state, plain=plain) for field in self.amounts]

    @property
    def stored(self) -> list[Part]:
        return [*self.products, *self.sources.products, *self.sources.loads]

    def add(self, part: Load | Product) -> None:
        """Take in a stored part, which may also come from outside the form."""
        if isinstance(part, Load):
            self.sources.loads.append(part)
        elif part.field in self.fields:
            self.products.append(part)
        else:
            self.sources.products.append(part)

    def _compiled(self, term: Stored) -> Load | Product:
        watched = Watch.among(part for part in form_inputs(term.form) if part is not term.field)
        factor = number_of(term.factor)
        if term.field is None:
            return Load(LocalVector(term.form), factor=factor, watched=watched)
        trial = ufl.TrialFunction(term.field.function_space)
        matrix = LocalMatrix(ufl.replace(term.form, {term.field: trial}), final=not watched)
        return Product(matrix, self._by_function[term.field], factor=factor, watched=watched)

    def _expressions_of(self, sources: list[ufl.Form | Expr]) -> list[Expr]:
        """Return the integrands and factors, and what their interpolants stand for."""
        found = []
        for source in sources:
            if isinstance(source, ufl.Form):
                found += integrands(source.integrals())
            else:
                found.append(source)
        return found + [self._definitions[f] for f in inputs(*found) if f in self._definitions]

    def _data_of(self, terms: list[Stored], form: ufl.Form | None, *more: Expr) -> Data:
        """Return what must be brought to the right time before these terms are evaluated."""
        sources = [part for term in terms for part in (term.factor, term.form)] + list(more)
        found = inputs(*self._expressions_of([*sources, form] if form else sources))
        explicit = [f for f in self._interpolants if not f.implicit and f.function in set(found)]
        return Data(self._clock, timed_among(found), explicit)
