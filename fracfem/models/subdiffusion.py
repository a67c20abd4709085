"""Dᵅu − div(D ∇u) + b·∇u = f, where D and f may depend on x, t and u."""

from collections.abc import Sequence

import ufl
from dolfinx.fem import Function
from ufl.core.expr import Expr

from fracfem.models.methods import Galerkin
from fracfem.models.terms import Flux, Term


def subdiffusion(
    u: Function,
    method: Galerkin,
    *,
    derivative: Expr,
    diffusion: Term | None,
    advection: Term | None = None,
    sources: Sequence[Term] = (),
    fluxes: Sequence[Flux] = (),
) -> ufl.Form:
    """(Dᵅu, v) + (D ∇u, ∇v) + (b·∇u, v) − (f, v) − ⟨q, v⟩, with Dᵅu given as `derivative`."""
    v, slope = ufl.TestFunction(u.function_space), method.gradient_degree
    F = method.mass(Term(derivative, method.degree), v)
    if diffusion is not None:
        F += method.flux(Term(diffusion.value * ufl.grad(u), diffusion.degree + slope), v)
    if advection is not None:
        F += method.transport(
            Term(ufl.dot(advection.value, ufl.grad(u)), advection.degree + slope), v
        )
    for source in sources:
        F -= method.mass(source, v)
    return F + method.outflow(fluxes, u, v)
