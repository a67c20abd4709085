"""u_t − div(D ∇w − b w) = f, with w the Riemann-Liouville derivative of u of order 1 − α(x).

Le and Stynes, "An α-robust semidiscrete finite element method for a Fokker-Planck initial-boundary
value problem with variable-order fractional time derivative", equation (3.2).
"""

from collections.abc import Sequence

import ufl
from dolfinx.fem import Function
from ufl.core.expr import Expr

from fracfem.forms.operators import Caputo, RiemannLiouville
from fracfem.models.integrand import Load, Term
from fracfem.models.methods import Galerkin


def fokker_planck(
    u: Function,
    method: Galerkin,
    *,
    alpha: float | Expr,
    D: Term,
    b: Term | None,
    loads: Sequence[Load],
) -> ufl.Form:
    """Return (u_t, v) + (D ∇Πw − b Πw, ∇v) − (f, v) − ⟨q, v⟩.

    Π is the L2 projection under Galerkin, and the nodal interpolant otherwise. The gradient acts
    on the whole of w, so that a varying order itself drives a flux. The `loads` are (f, v), ⟨q, v⟩
    and any other term on the right.
    """
    v = ufl.TestFunction(u.function_space)
    # With one order throughout, w already lies in the space.
    w = RiemannLiouville(u, 1 - alpha, projected=isinstance(alpha, Expr) and not method.nodal)
    left = method.mass(method.term(Caputo(u, 1)), v) + diffusion_and_drift(method, w, v, D, b)
    return left - sum(load(w, v) for load in loads)


def diffusion_and_drift(method: Galerkin, w: Expr, v: Expr, D: Term, b: Term | None) -> ufl.Form:
    """Return (D ∇w − b w, ∇v). A drift that is None is zero."""
    drift = method.drift(b * method.term(w), v) if b else 0
    return method.flux(D * method.grad(w), v) - drift
