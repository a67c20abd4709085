"""What kind of nonlinearity a form has, which decides how a hard step is best solved."""

from dataclasses import dataclass

import ufl
from ufl import classes as kinds
from ufl.core.expr import Expr

from fracfem.forms.rewriting import Rewritten
from fracfem.forms.slopes import root_power
from fracfem.forms.traversal import inputs, nodes

CORNERS = (kinds.Abs, kinds.MinValue, kinds.MaxValue, kinds.Condition)
# These may change their slope so quickly that they act as corners do.
BENDS = (kinds.Sqrt, kinds.Tanh, kinds.Atan, kinds.Erf)


@dataclass(frozen=True)
class Nonlinearity:
    """Says what kinks a form has, and where.

    A kink is a corner, a sharp bend or a quotient, in an expression of the unknown.
    """

    has_corners: bool
    has_kinks: bool
    # Whether there is a quotient or a root, for which a secant may be the safer slope.
    has_secants: bool
    # Whether any kink is in a gradient of the unknown, and whether all act node by node.
    in_flux: bool
    at_nodes: bool


def nonlinearity_of(rewritten: Rewritten) -> Nonlinearity:
    unknowns = set(rewritten.unknowns)
    kinks = []
    at_nodes = True

    def holds_unknown(expression: Expr) -> bool:
        return not unknowns.isdisjoint(inputs(expression))

    for integral in rewritten.all_integrals:
        roots = [integral.integrand()]
        roots += [rewritten.interpolants[f] for f in inputs(*roots) if f in rewritten.interpolants]
        found = [k for node in nodes(*roots) if (k := _kink(node)) and holds_unknown(k[1])]
        at_nodes &= not found or integral.metadata().get("quadrature_rule") == "vertex"
        kinks += found
    inside = nodes(*(argument for _, argument in kinks))
    in_flux = any(isinstance(node, kinds.Grad) and holds_unknown(node) for node in inside)
    return Nonlinearity(
        has_corners=any(isinstance(node, CORNERS) for node, _ in kinks),
        has_kinks=bool(kinks),
        has_secants=any(denominator_of(n) is not None or root_power(n) for n, _ in kinks),
        in_flux=in_flux,
        at_nodes=at_nodes and not in_flux,
    )


def denominator_of(node: Expr) -> Expr | None:
    """Return what a quotient or a negative power divides by, or None for any other node."""
    if isinstance(node, kinds.Division):
        return node.ufl_operands[1]
    if isinstance(node, kinds.Power):
        base, power = node.ufl_operands
        if isinstance(power, kinds.RealValue | ufl.Constant) and float(power) < 0:
            return base
    return None


def divisors_of(node: Expr) -> list[Expr]:
    """Return the factors of its denominator, since (K + u)² has a pole but never changes sign."""
    below, found = denominator_of(node), []
    waiting = [] if below is None else [below]
    while waiting:
        part = waiting.pop()
        if isinstance(part, kinds.Product):
            waiting += part.ufl_operands
        elif isinstance(part, kinds.Power | kinds.Abs):
            waiting.append(part.ufl_operands[0])
        else:
            found.append(part)
    return found


def _kink(node: Expr) -> tuple[Expr, Expr] | None:
    """Return the node and the expression in which it has a kink, if it may have one."""
    if (below := denominator_of(node)) is not None:
        return node, below
    if isinstance(node, kinds.Power):
        power = node.ufl_operands[1]
        whole = isinstance(power, kinds.RealValue) and float(power).is_integer()
        return None if whole else (node, node)
    return (node, node) if isinstance(node, CORNERS + BENDS) else None
