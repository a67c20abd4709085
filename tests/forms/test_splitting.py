"""What is assembled once, and what again and again: the tuned step rests on this."""

import pytest
import ufl
from dolfinx import fem
from problems import VERTEX, Body

from fracfem import Caputo, Extrapolated, Interpolated, Lagged
from fracfem.forms.rewriting import Rewritten
from fracfem.forms.splitting.split import split

body = Body(2, dim=2)
u, v, t, x, dx = body.u, body.v, body.t, body.x, ufl.dx
lumped, slope = dx(metadata=VERTEX), ufl.dot(ufl.grad(u), ufl.grad(v))


@pytest.mark.parametrize(
    ("term", "each_step", "each_iteration", "linear"),
    [
        ((1 + x[0]) * slope * dx + u * v * ufl.ds, False, False, True),
        ((ufl.sin(t) + x[0] / (1 + t)) * slope * dx, False, False, True),
        (
            fem.Constant(body.mesh, 2.0) * ufl.exp(-t) * (x[0] + t * x[1]) * v * dx,
            False,
            False,
            True,
        ),
        (ufl.sin(t * x[0]) * v * dx, True, False, True),
        (ufl.sin(t * x[0]) * slope * dx, False, True, True),
        ((ufl.exp(-t) * ufl.sin(x[0])) ** 3 * v * dx, False, False, True),
        (ufl.conditional(x[0] < 0.5, ufl.exp(-t) * t**0.5, 0) * v * dx, False, False, True),
        (ufl.conditional(x[0] < 0.5, 1 / t, 0) * v * dx, True, False, True),
        ((t - x[0]) ** 2 * v * dx, True, False, True),
        ((u**3 - u) * v * ufl.ds(metadata=VERTEX), False, False, True),
        (u**3 * v * dx, False, True, False),
        (Extrapolated(u**3) * v * dx, True, False, True),
        (Lagged(1 + u**2) * slope * dx, False, True, True),
        ((u**3 + ufl.sin(t * x[0])) * v * lumped, False, False, True),
        (Interpolated(u**3) * v * dx, False, False, True),
    ],
)
def test_terms_are_sorted_by_their_cost(term, each_step, each_iteration, linear):
    forms = split(Rewritten(Caputo(u, 0.5) * v * dx + term, u, t), t)
    found = (forms.each_step is not None, forms.each_iteration is not None, forms.linear)
    assert found == (each_step, each_iteration, linear)
