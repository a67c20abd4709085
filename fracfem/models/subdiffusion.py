"""Dᵅ(c u) − div(D ∇u) + b·∇u = f, where D and f may depend on x, t and u."""

from collections.abc import Sequence

import ufl
from dolfinx.fem import Function
from ufl.core.expr import Expr

from fracfem.models.integrand import Load, Term
from fracfem.models.methods import Galerkin


def subdiffusion(
    u: Function,
    method: Galerkin,
    *,
    derivative: Term,
    D: Term | None,
    b: Term | None,
    loads: Sequence[Load],
    conservative: bool = False,
) -> ufl.Form:
    """Return (Dᵅu, v) + (D ∇u, ∇v) + (b·∇u, v) − (f, v) − ⟨q, v⟩.

    `derivative` is Dᵅ(c u), and the `loads` are (f, v), ⟨q, v⟩ and any other term on the right.
    The `conservative` form has −(b u, ∇v) in place of (b·∇u, v).
    """
    v = ufl.TestFunction(u.function_space)
    left = method.mass(derivative, v) + diffusion_and_advection(method, u, v, D, b, conservative)
    return left - sum(load(u, v) for load in loads)


def diffusion_and_advection(
    method: Galerkin, u: Expr, v: Expr, D: Term | None, b: Term | None, conservative: bool = False
) -> ufl.Form:
    """Return (D ∇u, ∇v) + (b·∇u, v). A coefficient that is None is zero."""
    diffusion = method.flux(D * method.grad(u), v) if D else 0
    if b and conservative:
        return diffusion - method.drift(b * method.term(u), v)
    advection = method.transport(b.dot(method.grad(u)), v) if b else 0
    return diffusion + advection
