"""The parts of a split form add up to the whole, to rounding, and are finite wherever it is."""

import random

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from problems import VERTEX, Body

from fracfem import Caputo, Interpolated
from fracfem.assembly.batched.assemblers import repeated_vector
from fracfem.assembly.matrices import LocalVector
from fracfem.assembly.nodal import NodalValues, components
from fracfem.forms.pointwise import Pointwise
from fracfem.forms.rewriting import Rewritten
from fracfem.forms.splitting.data_terms import separate
from fracfem.forms.splitting.split import split
from fracfem.forms.traversal import fold, form_inputs, rebuilt

FAR = 1e6
body = Body(3, dim=2)
u, v, t, x, dx = body.u, body.v, body.t, body.x, ufl.dx
k = fem.Constant(body.mesh, 0.0)


def drawn(rng, depth):
    """Sums that cancel, and branches that are not finite where they are not taken."""
    if not depth:
        near, far = (u, t, x[0], k), (u + FAR, t + FAR, x[0] + FAR)
        return rng.choice([*near, rng.choice(far) - rng.choice(far[1:]) + 0.5, x[1] - 2, 1 + t])
    a, b = (drawn(rng, rng.randrange(depth)) for _ in range(2))
    test, shift = rng.choice([t, k, x[0], u]), rng.choice([0.3, 2.0])
    guarded = rng.choice([ufl.sqrt(test - shift), ufl.ln(t - shift), 1 / k])
    plain = [a + b, a - b, a * b, a * b, a / (2 + b**2), a**2, a**3, ufl.sin(a)]
    guards = [ufl.conditional(test > shift, guarded * a, b), ufl.conditional(test < shift, a, b)]
    return rng.choice([*plain, *guards, ufl.max_value(a, b)])


def value(expression):
    """At five points, with the test function as 1."""
    rng = np.random.default_rng(0)
    points, values, one = rng.random((5, 3)), rng.random(5), ufl.as_ufl(1.0)
    expression = fold(expression, lambda n, ops: one if n is v else rebuilt(n, ops))
    return Pointwise(expression, lambda: points, lambda _: lambda: values)() + np.zeros(5)


def rounding(expression):
    """A first-order bound on the error of evaluating it as it is written, in units of eps."""

    def visit(node, errors):
        if isinstance(node, ufl.classes.MultiIndex | ufl.classes.Condition) or node.ufl_shape:
            return 0.0
        own, parts = np.abs(value(node)), node.ufl_operands
        if isinstance(node, ufl.classes.Conditional):
            return np.where(value(ufl.conditional(parts[0], 1, 0)), *errors[1:])
        if isinstance(node, ufl.classes.Product | ufl.classes.Division | ufl.classes.Power):
            a, b = (np.abs(value(part)) for part in parts)
            if isinstance(node, ufl.classes.Power):
                return own + b * a ** (b - 1) * errors[0]
            if isinstance(node, ufl.classes.Division):
                return own + (errors[0] + own * errors[1]) / b
            return own + a * errors[1] + b * errors[0]
        return own + sum(map(np.nan_to_num, errors))  # max passes over a NaN

    return fold(expression, visit)


def total(form):
    return sum(value(integral.integrand()) for integral in form.integrals()) if form else 0.0


@pytest.mark.parametrize("seed", range(2))
def test_the_parts_of_drawn_integrands_add_up(seed):
    rng, compared = random.Random(seed), 0
    for _ in range(60):
        rewritten = Rewritten((Caputo(u, 0.5) + drawn(rng, 3)) * v * dx, u, t)
        whole, forms = rewritten.integrals[0].integrand(), split(rewritten, t)
        for t.value, k.value in [(0.1, 0.0), (0.7, 0.4), (2.5, 3.0)]:
            with np.errstate(all="ignore"):
                want, bound = value(whole), rounding(whole)
                got = total(forms.each_step) + total(forms.each_iteration)
                got = got + sum(value(part.factor) * total(part.form) for part in forms.stored)
            if np.isfinite(want).all():
                compared += 1
                assert (np.abs(got - want) <= 1e-15 * bound).all(), str(whole)
    assert compared > 120


def assembled(form):
    return LocalVector(form).assemble().copy()


def by_parts(rewritten):
    """As the solver does: a stored matrix reads its field at every node."""
    forms, nodes = split(rewritten, t), next(components(body.V, "A test"))
    for function, g in rewritten.interpolants.items():
        function.x.array[:] = NodalValues(g, nodes)()
    result = sum(assembled(form) for form in (forms.each_step, forms.each_iteration) if form)
    for part in forms.stored:
        assert part.field is None or np.isfinite(part.field.x.array).all()
        result = result + Pointwise(part.factor)() * assembled(part.form)
    return result


cells = mesh.locate_entities(body.mesh, 2, lambda x: x[0] > 0.6)
tags = mesh.meshtags(body.mesh, 2, cells, 1)
marker = fem.Function(fem.functionspace(body.mesh, ("DG", 0)))
marker.x.array[cells] = 1
sampled = fem.Function(
    fem.functionspace(body.mesh, basix.ufl.quadrature_element("triangle", degree=1))
)
sampled.x.array[:] = 2
root, lumped = ufl.sqrt(u - 0.5), dx(metadata=VERTEX)
FORMS = {
    "restrictions": (t * (u - x[0]) * marker)("+") * ufl.jump(v) * ufl.dS
    + ufl.avg(t + k) * u("-") * v("+") * ufl.dS,
    "vectors": ufl.dot(ufl.as_vector([t * u - 1, x[0] / t]) + t * ufl.grad(u), ufl.grad(v)) * dx,
    "guarded vectors": ufl.dot(
        ufl.conditional(t > 1, ufl.sqrt(t - 1) * x, u * ufl.grad(u) + k * x), ufl.grad(v)
    )
    * dx,
    "a subdomain": root * v * lumped(1, subdomain_data=tags, metadata=VERTEX),
    "a guard by cell": ufl.conditional(marker > 0, root, u**3) * v * lumped,
    "sizes of cells": (ufl.CellVolume(body.mesh) + marker * u**2) * ufl.exp(u) * v * lumped,
    "max of a NaN": ufl.max_value(root, 0.1) * v * lumped,
    "a quadrature element": (sampled + t * x[0] ** 4) * v * dx,
    "a front": (ufl.exp(600 * t) * ufl.exp(-420 - x[0])) ** 2 * v * dx,
}


@pytest.mark.parametrize("name", FORMS)
def test_assembled_parts_add_up(name):
    t.value, k.value = 0.7, 0.4
    u.interpolate(lambda x: x[0])
    got = by_parts(Rewritten(Caputo(u, 0.5) * v * ufl.ds + FORMS[name], u, t))
    want = fem.assemble_vector(fem.form(FORMS[name])).array
    assert got == pytest.approx(want, abs=1e-12 * np.abs(want).max())


def test_an_interpolant_is_read_only_where_its_term_acts():
    u.interpolate(lambda x: x[0])
    F = Caputo(u, 0.5) * v * ufl.ds + Interpolated(root) * v * dx(1, subdomain_data=tags)
    mean_root = (np.sqrt(1 / 6) + np.sqrt(1 / 2)) / 2
    assert by_parts(Rewritten(F, u, t)).sum() == pytest.approx(mean_root / 3)


def test_data_are_the_terms_free_of_the_unknown():
    t.value = 0.7
    F = (Caputo(u, 0.5) + (u - t) * (u + 1) + 3 * (u - t**2) + Interpolated(u**2 + t)) * v * dx
    _, data = separate(Rewritten(F, u, t))
    assert form_inputs(ufl.Form(data)) == [t]
    assert total(ufl.Form(data)) == pytest.approx(np.full(5, -3 * 0.7**2))


@pytest.mark.parametrize("variant", ["gll_warped", "legendre", "bernstein"])
def test_reactions_by_batches_of_cells_match_dolfinx(variant):
    element = basix.ufl.element(
        "P", "tetrahedron", 3, basix.LagrangeVariant[variant], discontinuous=variant == "legendre"
    )
    solid = Body(2, dim=3, element=element)
    solid.values[:] = np.random.default_rng(1).random(len(solid.values))
    form = ufl.sin(solid.u) * solid.v * dx(metadata={"quadrature_degree": 4})
    assert repeated_vector(form).assemble() == pytest.approx(assembled(form), abs=1e-14)
