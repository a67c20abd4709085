"""Unknowns and coefficients on submeshes, against the same equations assembled by DOLFINx."""

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from scipy.special import gamma
from stepping.blocked.bodies import COMM, Part, facets, field, gap, l1_defect, strip, wall
from ufl import avg, div, dot, grad, inner
from ufl.algorithms import expand_derivatives

import fracfem
from fracfem import Caputo, Dirichlet, Problem
from fracfem.assembly.matrices import LocalMatrix
from fracfem.forms.blocked.joined import JoinedSpace, MappedSpace

PLAIN = [False, pytest.param(True, marks=pytest.mark.slow)]


@pytest.mark.parametrize("plain", PLAIN)
@pytest.mark.parametrize("dim", [2, pytest.param(3, marks=pytest.mark.slow)])
def test_an_inner_fracture_with_sorption_and_given_ends(dim, plain):
    rock = strip() if dim == 2 else mesh.create_box(COMM, [[0, 0, 0], [1, 0.25, 0.5]], [4, 2, 3])
    crack = Part(rock, "dS", lambda x: np.isclose(x[0], 0.25))
    u, v = field(rock, values=lambda x: x[0])
    c, q = field(crack.mesh, ("Lagrange", dim), lambda x: 1 + x[1] * (1 + x[2]))
    y, dx, along = ufl.SpatialCoordinate(crack.mesh)[1], ufl.dx(rock), crack.dx(degree=4)

    def forms(D, t):
        leak = (c("+") - avg(u)) * (1 + t)
        stored = D(c + c / (1 + c), 0.9) * q + (inner(grad(c), grad(q)) + c.dx(1) * q - y * t * q)
        return [
            (D(u, 0.5) * v + inner(grad(u), grad(v))) * dx - leak * avg(v) * crack.measure,
            stored * along + leak * q("+") * crack.measure,
        ]

    far, inlet = (
        facets(rock, lambda x: np.isclose(x[0], 1)),
        facets(crack.mesh, lambda x: x[1] < 1e-9),
    )
    V, Q = u.function_space, c.function_space
    held = {
        0: fem.locate_dofs_topological(V, dim - 1, far),
        1: fem.locate_dofs_topological(Q, dim - 2, inlet),
    }
    level = fem.Constant(rock, 2.0) + ufl.SpatialCoordinate(rock)[0]
    bcs = [fem.dirichletbc(0.5, held[0], V), Dirichlet(level, inlet, Q)]
    assert l1_defect(forms, [u, c], [crack.map], held=held, bcs=bcs, plain=plain) < 1e-8
    assert (u.x.array[held[0]] == 0.5).all()
    assert c.x.array[held[1]] == pytest.approx(2.25)


@pytest.mark.parametrize("plain", PLAIN)
def test_a_vector_and_a_field_without_a_derivative_on_a_part_of_the_cells(plain):
    lens = Part(strip(), "dx", lambda x: x[0] < 0.26)
    w, z = field(strip(), ("Lagrange", 1, (2,)), lambda x: [x[0] ** 2, x[0] * x[1]])
    p, q = field(lens.mesh)
    dx, x = ufl.dx(strip()), ufl.SpatialCoordinate(strip())[0]

    def forms(D, t):
        body = (dot(D(w, 0.7), z) + inner(grad(w), grad(z))) * dx
        return [
            body - p * div(z) * lens.measure,
            (ufl.sinh(9 * p) + div(w) - 9 * t * x) * q * lens.measure,
        ]

    assert l1_defect(forms, [w, p], [lens.map], plain=plain) < 1e-8


@pytest.mark.slow
def test_two_submeshes_that_meet_at_a_membrane_and_a_mixed_space_among_them():
    left = Part(strip(), "dx", lambda x: x[0] < 0.51)
    right = Part(strip(), "dx", lambda x: x[0] > 0.49)
    middle = mesh.locate_entities(strip(), 1, lambda x: np.isclose(x[0], 0.5))
    strip().topology.create_connectivity(1, 2)
    kind = fem.IntegralType.interior_facet
    sides = fem.compute_integration_domains(kind, strip().topology, middle).reshape(-1, 2, 2)
    turned = mesh.compute_midpoints(strip(), 2, sides[:, 0, 0].copy())[:, 0] > 0.5
    sides[turned] = sides[turned, ::-1]
    membrane = ufl.Measure("dS", strip(), subdomain_data=[(1, sides.ravel())])(1)
    a, p = field(left.mesh, values=lambda x: 1 + x[1])
    elements = [basix.ufl.element(*kind) for kind in (("RT", "triangle", 1), ("DG", "triangle", 0))]
    both, tests = field(right.mesh, basix.ufl.mixed_element(elements))
    (flux, b), (r, q) = ufl.split(both), ufl.split(tests)

    def forms(D, t):
        leak = a("+") - b("-")
        darcy = (D(b, 0.8) + div(flux)) * q + dot(flux, r) - b * div(r)
        return [
            (D(a, 0.4) * p + dot(grad(a), grad(p))) * left.dx + leak * p("+") * membrane,
            darcy * right.dx - leak * q("-") * membrane,
        ]

    assert l1_defect(forms, [a, both], [left.map, right.map]) < 1e-8


def test_one_unknown_with_a_coefficient_and_a_reaction_on_submeshes():
    lens = Part(strip(), "dx", lambda x: x[0] > 0.7)
    (u, v), (c, _) = field(strip()), field(wall().mesh, values=lambda x: 1 + x[1])

    def forms(D, t):
        body = (D(u, 0.5) * v + inner(grad(u), grad(v))) * ufl.dx(strip())
        return [body + (u - c) * v * wall().measure + (u**2 - 1) * v * lens.dx]

    assert l1_defect(forms, [u], [wall().map, lens.map]) < 1e-8


def test_orders_that_vary_on_each_mesh_and_a_point_source():
    (u, v), (c, q) = field(strip()), field(wall().mesh)
    order, _ = field(strip(), values=lambda x: 0.3 + 0.6 * x[0])
    x, t = ufl.SpatialCoordinate(strip()), fem.Constant(strip(), 0.0)
    # Node by node, each derivative is then 1.
    forms = [(Caputo(u, order) - 1) * v * ufl.dx, (Caputo(c, 0.5 + x[1]) - 1) * q * wall().dx]
    problem = Problem(forms, [u, c], t=t, entity_maps=[wall().map])
    fracfem.solve(problem, fracfem.Graded(0.5, 60, 6), fracfem.L2())
    assert gap(u, lambda x: 0.5 ** (0.3 + 0.6 * x[0]) / gamma(1.3 + 0.6 * x[0])) < 1e-3
    assert gap(c, lambda x: 0.5 ** (0.5 + x[1]) / gamma(1.5 + x[1])) < 1e-3

    u.x.array[:] = c.x.array[:] = 0
    forms = [(Caputo(u, 1) - 1) * v * ufl.dx, (Caputo(c, 1) - 1) * q * wall().dx]
    well = fracfem.PointSource([0, 0.1], [0, 3])
    fracfem.solve(Problem(forms, [u, c], sources=[well]), [1, 2])
    assert gap(u, lambda x: 2) < 1e-7
    assert COMM.allreduce(fem.assemble_scalar(fem.form(c * wall().dx))) == pytest.approx(6.5)


def test_waves_start_at_a_rate_for_each_unknown():
    (u, v), (c, q) = field(strip()), field(wall().mesh)
    rate, _ = field(strip(), values=lambda x: x[0])
    forms = [Caputo(u, 1.5) * v * ufl.dx, Caputo(c, 2) * q * wall().dx]
    y = ufl.SpatialCoordinate(strip())[1]
    fracfem.solve(Problem(forms, [u, c], initial_rate=[rate, 1 + y]), fracfem.Uniform(2, 4))
    assert gap(u, lambda x: 2 * x[0]) < 1e-7
    assert gap(c, lambda x: 2 + 2 * x[1]) < 1e-7


def test_a_gradient_that_dolfinx_gets_wrong_draws_a_warning():
    top = Part(strip(), "ds", lambda x: np.isclose(x[1], 0.25))
    c, q = field(top.mesh, values=lambda x: x[0])
    # While this holds, DOLFINx has the fault: the integral is 1.
    squares = fem.form(inner(grad(c), grad(c)) * top.measure, entity_maps=[top.map])
    assert abs(COMM.allreduce(fem.assemble_scalar(squares)) - 1) > 0.1
    F = (Caputo(c, 0.5) * q + inner(grad(c), grad(q))) * top.measure
    with pytest.raises(fracfem.FracfemWarning, match=r"ufl\.dx\(submesh\)"):
        fracfem.march(Problem(F, c, entity_maps=[top.map]), [1.0])


pytestmark = pytest.mark.filterwarnings("error::fracfem.FracfemWarning")


def test_the_diagonal_without_fluxes_keeps_each_block_on_its_own_mesh():
    """The solver asks for it only in a hard step."""
    spaces = [field(body)[0].function_space for body in (strip(), wall().mesh)]
    V = JoinedSpace([MappedSpace(space, [wall().map]) for space in spaces])
    (u, c), (v, q) = ufl.TrialFunction(V), ufl.TestFunction(V)
    form = inner(grad(u), grad(v)) * ufl.dx(strip()) + (c * q + c.dx(1) * q.dx(1)) * wall().dx
    matrix = LocalMatrix(expand_derivatives(form))
    # Two thirds of a linear element's mass lie on the diagonal.
    assert COMM.allreduce(matrix.reaction_diagonal().sum()) == pytest.approx(2 / 3 * 0.25)
