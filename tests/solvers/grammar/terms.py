"""The terms that may join a scalar equation.

Each grows with u, or falls more slowly than any drawn step can bear, so a step has one root.
The numbers in the conditions are odd ones, lest a node or a time lie on a switch.
"""

import ufl
from ufl import conditional, grad, inner, max_value, min_value

from fracfem import Extrapolated, Interpolated, Lagged


def decay(s, f):
    return f.strong(8) * f.u * f.v * s.mass


def cubic(s, f):
    return f.strong(6, u=3) * f.u**3 * f.v * s.mass


def bistable(s, f):
    return (f.coefficient(0.4, u=3) * f.u**3 - f.coefficient(0.4) * f.u) * f.v * s.mass


def exponential(s, f):
    return f.strong(2, u=0) * (ufl.exp(f.u / f.level(0.5)) - 1) * f.v * s.mass


def advection(s, f):
    return f.coefficient(1.0, length=1) * (1 + s.t * s.x) * f.u.dx(0) * f.v * s.dx


def conduction(s, f):
    conductivity = f.strong(1, times=0.1, u=3, length=2) * f.u**2
    return conductivity * inner(grad(f.u), grad(f.v)) * s.dx


def obstacle(s, f):
    """A ceiling that comes down on u and lifts again."""
    ceiling = f.level(1.0) * (0.3 + 6 * (s.t - 0.45) ** 2)
    return f.strong(10) * max_value(f.u - ceiling, 0) * f.v * s.mass


def contact(s, f):
    """A floor under the boundary values, which rises and falls."""
    floor = f.level(1.3) * ufl.sin(4 * s.t)
    return f.strong(10, length=1) * min_value(f.u - floor, 0) * f.v * s.ds


def uptake(s, f):
    """Saturating, and odd in u, so that an undershoot meets no pole."""
    return f.strong(1, times=2, u=0) * f.u / (_half_saturation(s, f) + abs(f.u)) * f.v * s.mass


def monod(s, f):
    """It has a second root beyond its pole, so it needs a method that keeps u positive."""
    return f.strong(1, times=2, u=0) * f.u / (_half_saturation(s, f) + f.u) * f.v * s.mass


def guarded_root(s, f):
    root = conditional(f.u > 0, ufl.sqrt(f.u), 0)
    return f.strong(2, u=0.5) * root * f.v * s.mass


def clipped_root(s, f):
    return f.strong(2, u=0.5) * ufl.sqrt(max_value(f.u, 0)) * f.v * s.mass


def root(s, f):
    """It is undefined below 0, so it needs a method that keeps u positive."""
    return f.strong(2, u=0.5) * ufl.sqrt(f.u) * f.v * s.mass


def yield_stress(s, f):
    rounding = s.constant(10.0 ** -min(1 + s.recipe.strength, 4) * f.size / s.length)
    slope = ufl.sqrt(inner(grad(f.u), grad(f.u)) + rounding**2)
    return f.coefficient(0.2, u=0, length=1) * inner(grad(f.u), grad(f.v)) / slope * s.dx


def moving_sink(s, f):
    inside = conditional(abs(s.x - s.t) < 0.2137, 1, 0)
    return f.strong(10) * inside * (f.u - f.level(0.25)) * f.v * s.mass


def jumping_sink(s, f):
    rate = conditional(abs(s.t - 0.4519) < 0.2071, f.strong(10), f.coefficient(0.5))
    return rate * (f.u - f.level(0.25)) * f.v * s.mass


def moving_conductor(s, f):
    """Beyond 1e5, rounding in the matrix would come near the tolerance."""
    inside = conditional(abs(s.x + s.t - 1) < 0.2137, 1, 0)
    return f.strong(5, length=2) * inside * inner(grad(f.u), grad(f.v)) * s.dx


def layers(s, f):
    """A conductivity that is a function, in a matrix that is stored."""
    s.conductivities.append(s.function(lambda x: 0.2 + x[0]))
    return f.coefficient(0.1, length=2) * s.conductivities[-1] * inner(grad(f.u), grad(f.v)) * s.dx


def guarded_factor(s, f):
    """Each factor is undefined where its guard is false."""
    late = conditional(s.t > 0.3719, ufl.sqrt(s.t - 0.3719) * f.u, 0)
    right = conditional(s.x > 0.4337, ufl.sqrt(s.x - 0.4337) * (1 + s.t) * f.u, 0)
    return f.strong(4) * (late + right) * f.v * s.mass


def travelling_source(s, f):
    return -f.coefficient(1.0, u=0) * (1 + ufl.sin(5 * s.x - 6 * s.t)) * f.v * s.mass


def film(s, f):
    return f.strong(10, length=1) * (f.u - f.level(0.8) * s.t) * f.v * s.ds


def radiation(s, f):
    return f.strong(3, u=4, length=1) * abs(f.u) * f.u**3 * f.v * s.ds


def lagged(s, f):
    return Lagged(_mild(f)) * f.v * s.mass


def extrapolated(s, f):
    return Extrapolated(_mild(f)) * f.v * s.mass


def lagged_conduction(s, f):
    conductivity = Lagged(f.coefficient(0.3, u=3, length=2) * f.u**2)
    return conductivity * inner(grad(f.u), grad(f.v)) * s.dx


def interpolated(s, f):
    return Interpolated(f.strong(2, u=3) * f.u**3) * f.v * s.mass


def _half_saturation(s, f):
    return f.level(10.0 ** -min(1 + s.recipe.strength, 6))


def _mild(f):
    """A reaction that is slow enough to be taken explicitly."""
    return f.coefficient(0.3, u=0) * ufl.sin(f.u / f.level(1.0))


def _named(*terms):
    return {term.__name__: term for term in terms}


# With lumped mass and L1, these keep u at or above 0.
KEEPING_SIGN = _named(decay, cubic, moving_sink, jumping_sink, guarded_factor, travelling_source)
NEEDING_SIGN = _named(monod, root)
UNSYMMETRIC = _named(advection, conduction, interpolated)
GENERAL = KEEPING_SIGN | UNSYMMETRIC | _named(
    obstacle, contact, uptake, guarded_root, clipped_root, yield_stress, moving_conductor,
    bistable, exponential, film, radiation, lagged, extrapolated, lagged_conduction, layers,
)  # fmt: skip
TERMS = GENERAL | NEEDING_SIGN
