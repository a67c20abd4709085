"""u_t − div(a ∇w − b w) = f, with w the Riemann-Liouville derivative of u of order 1 − α(x).

Le and Stynes, "An α-robust semidiscrete finite element method for a Fokker-Planck initial-boundary
value problem with variable-order fractional time derivative", equation (3.2).
"""

from collections.abc import Sequence

import ufl
from dolfinx.fem import Function
from ufl.core.expr import Expr

from fracfem.forms.operators import Caputo, RiemannLiouville
from fracfem.models.methods import Galerkin
from fracfem.models.terms import Flux, Term


def fokker_planck(
    u: Function,
    method: Galerkin,
    *,
    alpha: float | Expr,
    diffusion: Term,
    drift: Term | None = None,
    sources: Sequence[Term] = (),
    fluxes: Sequence[Flux] = (),
) -> ufl.Form:
    """(u_t, v) + (a ∇Πw − b Πw, ∇v) − (f, v) − ⟨q, v⟩.

    Π is the L2 projection under Galerkin, and the nodal interpolant otherwise. The gradient acts
    on the whole of w, so that a varying order itself drives a flux.
    """
    v = ufl.TestFunction(u.function_space)
    # With one order throughout, w already lies in the space.
    w = RiemannLiouville(u, 1 - alpha, projected=isinstance(alpha, Expr) and not method.nodal)
    F = method.mass(Term(Caputo(u, 1), method.degree), v)
    F += method.flux(
        Term(diffusion.value * ufl.grad(w), diffusion.degree + method.gradient_degree), v
    )
    if drift is not None:
        F -= method.flux(Term(drift.value * w, drift.degree + method.degree), v)
    for source in sources:
        F -= method.mass(source, v)
    return F + method.outflow(fluxes, w, v)
