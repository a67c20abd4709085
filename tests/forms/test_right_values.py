"""Problems that a careless rewriting, or a coefficient taken for a value, would get wrong."""

import math

from mpi4py import MPI

import basix
import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from problems import Body
from scipy.optimize import brentq
from support import ROOT, python

from fracfem import (
    L1,
    Caputo,
    Dirichlet,
    InputError,
    Interpolated,
    Periodic,
    Problem,
    Uniform,
    solve,
)
from fracfem.assembly.constraints import Constraints
from fracfem.geometry.coordinates import node_coordinates

dx, GRID = ufl.dx, Uniform(1.0, 4)
BERNSTEIN = basix.ufl.element("P", "triangle", 3, basix.LagrangeVariant.bernstein)
LEGENDRE = basix.ufl.element("DG", "triangle", 2, basix.LagrangeVariant.legendre)
SYMMETRIC = basix.ufl.element("P", "triangle", 1, shape=(2, 2), symmetry=True)


def distance(a, b, measure=dx):
    return math.sqrt(abs(fem.assemble_scalar(fem.form(ufl.inner(a - b, a - b) * measure))))


@pytest.mark.parametrize("cube", [lambda y: y**3, lambda y: y * y * y])
def test_a_shifted_power_keeps_its_digits(cube):
    body, want = Body(2), 0.01
    problem = body.ode(Caputo(body.u, 1), -1e4 * cube(body.u - 300), start=300 + want)
    solve(problem, GRID, L1(), tolerance=1e-12)
    for _ in range(4):
        want = brentq(lambda y, last=want: 4 * (y - last) + 1e4 * y**3, 0, 1)
    assert body.values - 300 == pytest.approx(want, abs=1e-8)


def test_a_guarded_factor_stays_guarded():
    body = Body(2)
    x, t = body.x[0], body.t
    source = ufl.conditional(t > 0.5, x * ufl.sqrt(t - 0.5) / math.gamma(1.5), 0)
    solve(Problem((Caputo(body.u, 0.5) - source) * body.v * dx, body.u, t=t), GRID, L1())
    assert distance(body.u, x / 2) < 1e-7


@pytest.mark.parametrize("element", [BERNSTEIN, LEGENDRE, SYMMETRIC], ids=["B", "L", "S"])
def test_an_initial_rate_is_interpolated(element):
    body = Body(2, dim=2, element=element)
    x, y = body.x
    rate = ufl.as_matrix([[1, x], [x, 3 + y]]) if body.u.ufl_shape else 1 + x * y
    F = ufl.inner(Caputo(body.u, 1.5), body.v) * dx
    solve(Problem(F, body.u, initial_rate=rate), GRID)
    assert distance(body.u, rate) < 1e-7


@pytest.mark.parametrize(
    ("element", "value"),
    [
        (BERNSTEIN, lambda x: x[0] ** 3 + x[1] ** 2),
        (BERNSTEIN, lambda x: ufl.as_ufl(2.0)),
        (SYMMETRIC, lambda x: ufl.as_matrix([[1, x[0]], [x[0], 3]])),
        (
            basix.ufl.mixed_element([SYMMETRIC, BERNSTEIN]),
            lambda x: ufl.as_vector([1, 2, 2, 3, x[1] ** 2]),
        ),
    ],
)
def test_dirichlet_values_are_interpolated(element, value):
    body = Body(2, dim=2, element=element)
    Constraints(body.V, [Dirichlet(value(body.x), body.faces)], None).impose(body.values, 0.0)
    assert distance(body.u, value(body.x), ufl.ds) < 1e-7


def test_data_are_interpolated_in_a_modal_basis():
    body = Body(2, dim=2, element=LEGENDRE)
    source = 1 + body.x[0] ** 2
    solve(Problem((Caputo(body.u, 1) - Interpolated(source)) * body.v * dx, body.u), GRID, L1())
    assert distance(body.u, source) < 1e-7


def test_an_order_that_is_constant_in_each_cell_may_hold_a_gradient():
    body = Body(2, element=("DG", 1))
    u, v, x = body.u, body.v, body.x[0]
    order = fem.Function(fem.functionspace(body.mesh, ("DG", 0)))
    order.x.array[:] = 0.4, 1.0
    rate = ufl.conditional(order < 1, body.t**0.6 / math.gamma(1.6), 1)  # of u = t·x
    F = (Caputo(u, order) - rate * x) * v * dx + (Caputo(u.dx(0), order) - rate) * v.dx(0) * dx
    solve(Problem(F, u, t=body.t), GRID, L1())
    assert distance(u, x) < 1e-6


def test_a_constant_component_has_no_derivative():
    body = Body(2, dim=2)
    rate = ufl.dot(Caputo(ufl.as_vector([body.u, 1]), 1), ufl.as_vector([2, 5]))
    solve(Problem((rate - 2 * body.x[0]) * body.v * dx, body.u), GRID, L1())
    assert distance(body.u, body.x[0]) < 1e-7


REFUSALS = {
    "Interpolated needs.*Legendre": (LEGENDRE, lambda b: Caputo(b.u, 1) + Interpolated(b.u**2), ()),
    "varies in space needs": (BERNSTEIN, lambda b: Caputo(b.u, 0.5 + b.x[0] / 4), ()),
    "periodic boundary needs": (BERNSTEIN, lambda b: Caputo(b.u, 1), [Periodic("x")]),
    "do not commute": (("P", 1), lambda b: Caputo(b.u.dx(0), 0.5 + b.x[0] / 4), ()),
    "Bessel.*whole": (("P", 1), lambda b: Caputo(b.u, 1) + ufl.bessel_J(0.5, b.x[0]), ()),
    "gradient of u or an interpolant": (
        ("P", 1),
        lambda b: Caputo(b.u, 1) + Interpolated(Interpolated(b.x[0] ** 2).dx(0)),
        (),
    ),
}


@pytest.mark.parametrize("message", REFUSALS)
def test_what_would_be_wrong_is_refused(message):
    element, term, bcs = REFUSALS[message]
    body = Body(2, dim=2, element=element)
    with pytest.raises(InputError, match=message):
        solve(Problem(term(body) * body.v * dx, body.u, bcs), GRID)


@pytest.mark.parametrize("ranks", [2, 3])
def test_owned_values_are_enough(ranks):
    folder = ROOT / "tests"
    program = f"import sys; sys.path.insert(0, {str(folder)!r}); import forms.owned_values"
    done = python("-c", program, ranks=ranks)
    assert done.returncode == 0, done.stdout + done.stderr


def test_an_unsymmetric_value_is_refused():
    body = Body(1, dim=2, element=SYMMETRIC)
    with pytest.raises(InputError, match="must be symmetric"):
        Constraints(body.V, [Dirichlet(ufl.as_matrix([[1, 2], [0, 3]]), body.faces)], None)


@pytest.mark.parametrize(
    "move",
    [lambda x: x * [1, 1e-9, 1], lambda x: x / 3 + 3e9, lambda x: x**16],
    ids=["thin", "far", "graded"],
)
def test_periodic_nodes_find_their_images(move):
    square = mesh.create_unit_square(MPI.COMM_SELF, 3, 3)
    square.geometry.x[:, :2] = move(square.geometry.x)[:, :2]
    V = fem.functionspace(square, ("P", 3))
    numbering, points = Constraints(V, [Periodic("y")], None).numbering, node_coordinates(V)
    low, high = np.sort(points[:, 1])[[9, -10]]
    assert len(numbering.copies) == 10
    assert (points[numbering.copies, 1] >= high).all()
    assert (numbering.images(points[:, 1]) <= low).all()
    assert numbering.images(points[:, 0]) == pytest.approx(points[numbering.copies, 0], rel=1e-14)


def test_nodes_of_tiny_cells_stay_apart():
    line = mesh.create_unit_interval(MPI.COMM_SELF, 4)
    line.geometry.x[:] **= 30
    nodes = np.sort(node_coordinates(fem.functionspace(line, ("P", 2)))[:, 0])
    assert nodes[1] == pytest.approx(0.25**30 / 2, rel=1e-12, abs=0)
