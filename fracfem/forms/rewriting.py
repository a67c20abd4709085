"""Replacing fracfem's operators by plain functions, which the solver fills at each step."""

from dataclasses import dataclass
from functools import cached_property

import ufl
from dolfinx import fem
from ufl import classes as kinds
from ufl.algorithms import expand_derivatives
from ufl.algorithms.check_arities import ArityMismatch, check_integrand_arity
from ufl.algorithms.remove_complex_nodes import remove_complex_nodes
from ufl.core.expr import Expr

from fracfem.errors import InputError
from fracfem.forms.amounts import take_out
from fracfem.forms.blocked.joined import JoinedSpace, new_function
from fracfem.forms.blocked.separating import blocks_held
from fracfem.forms.coefficients import FixedConstant, TimedConstant, TimedFunction
from fracfem.forms.elements import is_nodal
from fracfem.forms.halves import halves
from fracfem.forms.operators import (
    Caputo,
    Derivative,
    Extrapolated,
    Interpolated,
    Lagged,
    TimeOperator,
)
from fracfem.forms.pointwise import is_uniform
from fracfem.forms.quadrature import with_fixed_rules
from fracfem.forms.traversal import (
    differentiates,
    fold,
    form_inputs,
    holds,
    inputs,
    nodes,
    rebuilt,
    substitute,
    without_labels,
)


@dataclass(frozen=True, eq=False)
class Slot:
    """The function that stands for a derivative of the whole unknown."""

    function: fem.Function
    operator: Derivative


@dataclass(frozen=True, eq=False)
class Amount(Slot):
    """A derivative of the vector that `form` gives, with `ahead` for u at the step's end."""

    form: ufl.Form
    ahead: fem.Function


class Rewritten:
    """The form in plain UFL, with every integral's quadrature degree fixed."""

    def __init__(
        self, F: ufl.Form, u: fem.Function, t: fem.Constant | None, *, shared_rules: bool = True
    ) -> None:
        self.u, self._t, self._space = u, t, u.function_space
        self._slots: dict[tuple[object, ...], Slot] = {}
        self.interpolants: dict[fem.Function, Expr] = {}
        # The unknown one and two steps back, and how far beyond the last step to extrapolate.
        self.previous, self.older = new_function(self._space), new_function(self._space)
        self.overshoot = fem.Constant(self._space.mesh, 0.0)
        self.lags = self.extrapolates = False
        # The coefficients that must not move with time: in a derivative's argument, or an amount.
        self.remembered: list[Expr] = []
        # For each derivative of what is not linear in u: a factor that marks its terms.
        self._markers: dict[tuple[object, ...], tuple[fem.Constant, Derivative]] = {}
        plain = [i.reconstruct(integrand=fold(i.integrand(), self._visit)) for i in F.integrals()]
        lowered = remove_complex_nodes(expand_derivatives(ufl.Form(plain)))
        test = ufl.TestFunction(self._space)
        if not all(_is_linear(integral.integrand(), test) for integral in lowered.integrals()):
            raise InputError(
                "Every term of the form must hold the test function, once and linearly."
            )
        if self._derivatives().isdisjoint(form_inputs(lowered)):
            raise InputError(
                "No time derivative is left in the form: `ufl.derivative` holds it fixed, and a "
                "factor of 0 removes it. Add a term such as `Caputo(u, alpha) * v`."
            )
        fixed = with_fixed_rules(lowered, shared=shared_rules)
        self.integrals = [i.reconstruct(integrand=without_labels(i.integrand())) for i in fixed]
        self.amounts: list[Amount] = []
        if self._markers:
            self._take_out_amounts()

    @cached_property
    def ahead(self) -> fem.Function:
        """The unknown at the end of the step, whichever point the scheme looks at."""
        return new_function(self._space)

    def amount_integrals(self, unknown: Expr) -> list[ufl.Integral]:
        """Return the integrals of all the amounts, written in this function."""
        return [
            integral.reconstruct(integrand=substitute(integral.integrand(), self.ahead, unknown))
            for amount in self.amounts
            for integral in amount.form.integrals()
        ]

    @cached_property
    def all_integrals(self) -> list[ufl.Integral]:
        """The `integrals`, and those of the amounts in u."""
        return [*self.integrals, *self.amount_integrals(self.u)]

    @property
    def slots(self) -> list[Slot]:
        return list(self._slots.values())

    @property
    def unknowns(self) -> list[fem.Function]:
        """The functions that follow the new u: itself, its derivatives and its interpolants."""
        implicit = [function for function, g in self.interpolants.items() if holds(g, self.u)]
        return [self.u, *(slot.function for slot in self.slots), *implicit]

    def interpolant(self, g: Expr) -> fem.Function:
        """Return the function that stands for the interpolant of g, the same one for an equal g."""
        for function, known in self.interpolants.items():
            if ufl.exprequals.expr_equals(known, g):
                return function
        function = new_function(self._space)
        self.interpolants[function] = g
        return function

    def _visit(self, node: Expr, operands: list[Expr]) -> Expr:
        if isinstance(node, Derivative):
            return self._derivative(node, operands[0])
        if isinstance(node, Lagged):
            return self._earlier(operands[0], self.previous)
        if isinstance(node, Extrapolated):
            self.extrapolates = True
            last, older = (self._earlier(operands[0], at) for at in (self.previous, self.older))
            return (1 + self.overshoot) * last - self.overshoot * older
        if isinstance(node, Interpolated):
            return self._interpolated(operands[0])
        return rebuilt(node, operands)

    def _derivative(self, node: Derivative, w: Expr) -> Expr:
        """Return w with the function of this derivative's slot in place of u, or else marked."""
        self._check_operand(type(node).__name__, w)
        self._check_order(node)
        self.remembered += [part for part in inputs(w) if part is not self.u]
        key: tuple[object, ...] = (type(node), node.options, node.ufl_operands[1:])
        if isinstance(self._space, JoinedSpace) and not all(map(is_uniform, node.ufl_operands[1:])):
            key += tuple(blocks_held(w, self._space))  # the order is read at their nodes alone
        if not self._is_linear_in_u(w):
            linear, rest = halves(without_labels(expand_derivatives(w)), [self.u])
            constant = isinstance(node, Caputo) and rest is not None and not inputs(rest)
            if not (constant and self._is_linear_in_u(linear)):
                marker = self._markers.setdefault(key, (fem.Constant(self._space.mesh, 1.0), node))
                return marker[0] * substitute(w, self.u, self.ahead)
            w = linear  # the Caputo derivative of the rest is 0
        if key not in self._slots:
            self._slots[key] = Slot(new_function(self._space), node)
        elif differentiates(w, self._space):  # `Order` must see such an operand, if there is one
            self._slots[key] = Slot(self._slots[key].function, node)
        return substitute(w, self.u, self._slots[key].function)

    def _check_operand(self, name: str, w: Expr) -> None:
        self._refuse_derivatives(w, name)
        if not holds(w, self.u):
            raise InputError(
                f"The first argument of {name} must be the unknown u or a part of it, such as u[0] "
                "or an entry of `ufl.split(u)`. It does not hold the u that was given to Problem."
            )
        if self._moving_among(inputs(w)) or any(isinstance(n, ufl.Argument) for n in nodes(w)):
            raise InputError(
                f"The argument of {name} must be free of t, of the test function and of Lagged, "
                "Extrapolated and Interpolated: there is no product rule. Make such an expression "
                "an unknown of a mixed space."
            )

    def _check_order(self, node: Derivative) -> None:
        if not isinstance(node.order, Expr):
            return
        name, parts = type(node).__name__, list(nodes(node.order))
        if any(part is self.u or isinstance(part, TimeOperator | ufl.Argument) for part in parts):
            raise InputError(f"The order of {name} may vary in space and time, but not with u.")
        if self._moving_among(inputs(node.order)) and (node.projected or name != "Caputo"):
            raise InputError(
                "An order that depends on t is for Caputo alone, and cannot be `projected`."
            )

    def _moving_among(self, parts: list[Expr]) -> list[Expr]:
        """Return those of the functions and constants that change from step to step."""
        moving = {self._t, self.previous, self.older, self.overshoot, *self.interpolants}
        return [p for p in parts if p in moving or isinstance(p, TimedConstant | TimedFunction)]

    def _derivatives(self) -> set[Expr]:
        """Return the functions and the markers that stand for derivatives."""
        return {*(slot.function for slot in self.slots), *(m for m, _ in self._markers.values())}

    def _take_out_amounts(self) -> None:
        given = form_inputs(ufl.Form(self.integrals))
        barred = {self.u, *self._moving_among(given), *self._derivatives()}
        for marker, node in self._markers.values():
            marked, self.integrals = take_out(self.integrals, marker, barred)
            if marked:
                function = new_function(self._space)
                self.amounts.append(Amount(function, node, ufl.Form(marked), self.ahead))
                self.remembered += [c for c in form_inputs(ufl.Form(marked)) if c is not self.ahead]
        # What is left must be a form that holds u, even if that is all that there was.
        if not self.slots and self.u not in inputs(*(i.integrand() for i in self.integrals)):
            u, v, mesh = self.u, ufl.TestFunction(self._space), self._space.mesh
            if isinstance(self._space, JoinedSpace):
                u, v, mesh = u[0], v[0], self._space.blocks[0].space.mesh
            filler = ufl.inner(FixedConstant(mesh, 0.0) * u, v) * ufl.dx(mesh, degree=1)
            self.integrals += remove_complex_nodes(expand_derivatives(filler)).integrals()

    def _is_linear_in_u(self, w: Expr) -> bool:
        trial = ufl.TrialFunction(self._space)
        if not _is_linear(substitute(w, self.u, trial), trial):
            return False
        # UFL's check lets a vector such as (u, 1) pass.
        return halves(without_labels(expand_derivatives(w)), [self.u])[1] is None

    def _earlier(self, g: Expr, state: fem.Function) -> Expr:
        """Return g with an earlier state in place of u, inside its interpolants too."""
        self._refuse_derivatives(g, "Lagged and Extrapolated")
        self.lags = True
        for function in inputs(g):
            if function in self.interpolants:
                moved = substitute(self.interpolants[function], self.u, state)
                g = substitute(g, function, self.interpolant(moved))
        return substitute(g, self.u, state)

    def _interpolated(self, g: Expr) -> Expr:
        """Check the operand of `Interpolated`, and return what stands for its interpolant."""
        self._refuse_derivatives(g, "Interpolated")
        if g.ufl_shape or self.u.ufl_shape or self._space.ufl_element().family_name != "P":
            raise InputError("Interpolated takes a scalar, and an unknown in a Lagrange space.")
        g = without_labels(expand_derivatives(g))
        slopes = inputs(*(node for node in nodes(g) if isinstance(node, kinds.Grad)))
        if any(isinstance(node, ufl.Argument) for node in nodes(g)) or any(
            part is self.u or part in self.interpolants for part in slopes
        ):
            raise InputError(
                "Interpolated cannot hold the test function or a gradient of u or an interpolant."
            )
        if not is_nodal(self._space.ufl_element()):
            return self._interpolated_without_nodes(g)
        for function in inputs(g):
            if function in self.interpolants:
                g = substitute(g, function, self.interpolants[function])
        return self.interpolant(g)

    def _interpolated_without_nodes(self, g: Expr) -> Expr:
        varying = [n for n in nodes(g) if isinstance(n, ufl.Coefficient | kinds.GeometricQuantity)]
        if not any(part is self.u or part in self.interpolants for part in varying):
            return self.interpolant(g)
        if all(part is self.u for part in varying) and self._is_linear_in_u(g):
            return g  # a multiple of u is its own interpolant
        raise InputError(
            "Interpolated needs an element whose coefficients are values at nodes, and those of a "
            "Legendre or Bernstein basis are not. Leave Interpolated out, or take the default "
            "Lagrange variant."
        )

    def _refuse_derivatives(self, g: Expr, name: str) -> None:
        if not self._derivatives().isdisjoint(inputs(g)):
            raise InputError(f"{name} cannot hold a time derivative. Move it outside.")


def _is_linear(expression: Expr, argument: ufl.Argument) -> bool:
    try:
        check_integrand_arity(remove_complex_nodes(expand_derivatives(expression)), (argument,))
    except ArityMismatch:
        return False
    return True
