"""Dᵅu − div(D ∇u) + b·∇u = f, where D and f may depend on x, t and u."""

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
    derivative: Expr,
    D: Term | None,
    b: Term | None,
    loads: Sequence[Load],
) -> ufl.Form:
    """Return (Dᵅu, v) + (D ∇u, ∇v) + (b·∇u, v) − (f, v) − ⟨q, v⟩.

    `derivative` is Dᵅu, and the `loads` are (f, v), ⟨q, v⟩ and any other term on the right.
    """
    v = ufl.TestFunction(u.function_space)
    left = method.mass(method.term(derivative), v) + diffusion_and_advection(method, u, v, D, b)
    return left - sum(load(u, v) for load in loads)


def diffusion_and_advection(
    method: Galerkin, u: Expr, v: Expr, D: Term | None, b: Term | None
) -> ufl.Form:
    """Return (D ∇u, ∇v) + (b·∇u, v). A coefficient that is None is zero."""
    diffusion = method.flux(D * method.grad(u), v) if D else 0
    advection = method.transport(b.dot(method.grad(u)), v) if b else 0
    return diffusion + advection
