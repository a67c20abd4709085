"""The equations to which terms are added. Each makes its unknowns, and returns its form."""

import numpy as np
import ufl
from ufl import avg, div, dot, grad, inner, jump, sym

from fracfem import RiemannLiouville

from .memories import derivative, order_of

DIFFUSIVITY = 0.1


def p1(s):
    return _diffusing(s, *s.unknowns([s.element("Lagrange", 1)]))


def p2(s):
    return _diffusing(s, *s.unknowns([s.element("Lagrange", 2)]))


def dg(s):
    """Symmetric interior penalties."""
    (f,) = s.unknowns([s.element("DG", 1)])
    n = ufl.FacetNormal(s.mesh)
    across = dot(avg(grad(f.u)), jump(f.v, n)) + dot(avg(grad(f.v)), jump(f.u, n))
    penalty = f.coefficient(150 * DIFFUSIVITY, length=1) * jump(f.u) * jump(f.v)
    return _diffusing(s, f) + (penalty - f.coefficient(DIFFUSIVITY, length=2) * across) * s.dS


def exchange(s):
    """Two components of a vector, each in its own units, which turn into each other."""
    return _exchanging(s, *s.unknowns([s.element("Lagrange", 1)] * 2, as_vector=True))


def mixed(s):
    return _exchanging(s, *s.unknowns([s.element("Lagrange", 2), s.element("Lagrange", 1)]))


def trapping(s):
    """A solute, and the share of the traps that it has filled."""
    a, b = s.unknowns([s.element("Lagrange", 1)] * 2)
    form = _diffusing(s, a) + derivative(s, b) * b.v * s.mass
    for f, sign in ((a, 1), (b, -1)):
        caught = f.strong(6, u=0, per=a.size * b.size) * a.u * (b.level(1.0) - b.u)
        form += sign * (caught - f.coefficient(0.5, u=0, per=b.size) * b.u) * f.v * s.mass
    return form


def annihilation(s):
    """A + B → nothing."""
    a, b = s.unknowns([s.element("Lagrange", 1)] * 2, as_vector=True)
    return sum(
        _diffusing(s, f) + f.strong(6, u=0, per=a.size * b.size) * a.u * b.u * f.v * s.mass
        for f in (a, b)
    )


def potential(s):
    """The second field has no time derivative."""
    a, b = s.unknowns([s.element("Lagrange", 1)] * 2)
    form = _diffusing(s, a) + a.coefficient(1.0, u=0, per=b.size) * b.u * a.v * s.mass
    screened = b.coefficient(1.0) * b.u - b.coefficient(1.0, u=0, per=a.size) * a.u
    return form + screened * b.v * s.mass + _stiffness(s, b, b)


def floating(s):
    """The second field has no time derivative, and only its gradient counts."""
    a, b = s.unknowns([s.element("Lagrange", 1)] * 2)
    b.floating = True
    form = _diffusing(s, a) + _stiffness(s, a, b) + _stiffness(s, b, b) - _stiffness(s, b, a)
    return form - b.coefficient(0.1, u=0, length=1) * s.x * b.v.dx(0) * s.dx


def darcy(s):
    """A saddle point: a pressure in each cell, and a flux with no time derivative."""
    p, q = s.unknowns([s.element("DG", 0), s.element("RT", 1)])
    q.dof_unit = s.length ** (s.dim - 1)
    outflow = p.coefficient(1.0, u=0, length=1, per=q.size) * div(q.u)
    form = (derivative(s, p) + outflow - _source(s, p)) * p.v * s.dx
    push = q.coefficient(1.0, u=0, length=1, per=p.size) * p.u * div(q.v)
    return form + (q.coefficient(1 / DIFFUSIVITY) * dot(q.u, q.v) - push) * s.dx


def stokes(s):
    """A saddle point, whose pressure floats if the flow is enclosed."""
    w, p = s.unknowns([s.element("Lagrange", 2, (s.dim,)), s.element("Lagrange", 1)])
    p.floating = s.recipe.boundary == "enclosed"
    form = dot(derivative(s, w) - _force(s, w), w.v) * s.dx + _stiffness(s, w, w)
    form -= w.coefficient(1.0, u=0, length=1, per=p.size) * p.u * div(w.v) * s.dx
    return form - p.coefficient(1.0, u=0, length=1, per=w.size) * div(w.u) * p.v * s.dx


def solid(s):
    """A Kelvin-Voigt body, with the derivative under the gradient."""
    (f,) = s.unknowns([s.element("Lagrange", 1, (s.dim,))])
    strain = sym(grad(f.u))
    stress = f.coefficient(0.3, length=2) * strain + derivative(s, f, strain, length=2)
    support = f.coefficient(1.0) * f.u - _force(s, f)
    return inner(stress, sym(grad(f.v))) * s.dx + dot(support, f.v) * s.mass


def _diffusing(s, f):
    form = (derivative(s, f) - _source(s, f)) * f.v * s.mass
    if s.recipe.operator != "riemann-liouville":
        return form + _stiffness(s, f, f)
    order = 1 - order_of(s, f)
    diffusivity = f.coefficient(DIFFUSIVITY * s.duration**order, length=2)
    return form + diffusivity * inner(grad(RiemannLiouville(f.u, order)), grad(f.v)) * s.dx


def _exchanging(s, a, b):
    form = _diffusing(s, a) + _diffusing(s, b)
    for f, other in ((a, b), (b, a)):
        form += f.strong(5) * (f.u - s.constant(f.size / other.size) * other.u) * f.v * s.mass
    return form


def _stiffness(s, f, of):
    """The Laplacian of the field `of`, in the equation of the field `f`."""
    diffusivity = f.coefficient(DIFFUSIVITY, u=0, length=2, per=of.size)
    return diffusivity * inner(grad(of.u), grad(f.v)) * s.dx


def _source(s, f):
    """It is nowhere negative, and 0 in part of the body, where a dead core can form."""
    centre = 0.2 if f is s.fields[0] else 0.7

    def hump(x):
        return np.maximum(1 - 9 * (x[0] - centre) ** 2, 0) * (1 + x[1] - 0.5 * x[2])

    s.profiles.append(s.function(hump))
    return f.coefficient(1.5, u=0) * (1 + ufl.sin(7 * s.t)) * s.profiles[-1]


def _force(s, f):
    return _source(s, f) * ufl.as_vector([1.0, -0.7, 0.4][: s.dim])


MODELS = {
    model.__name__: model
    for model in (
        p1, p2, dg, exchange, mixed, trapping, annihilation, potential, floating, darcy, stokes,
        solid,
    )
}  # fmt: skip
