"""Each term is integrated by the rule that DOLFINx would give it in the whole form."""

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh

import fracfem


def curved_triangle():
    points = np.array([[0, 0], [1, 0], [0, 1], [0.7, 0.6], [0.1, 0.5], [0.5, -0.2]])
    element = basix.ufl.element("P", "triangle", 2, shape=(2,))
    return mesh.create_mesh(MPI.COMM_SELF, np.arange(6)[None], element, points)


def skewed_quadrilaterals():
    square = mesh.create_unit_square(MPI.COMM_SELF, 2, 2, mesh.CellType.quadrilateral)
    square.geometry.x[:, 0] *= 1 + square.geometry.x[:, 1]
    return square


def square():
    return mesh.create_unit_square(MPI.COMM_SELF, 2, 2)


@pytest.mark.parametrize(
    ("made", "dx", "sampled"),
    [
        (curved_triangle, ufl.dx, False),
        (skewed_quadrilaterals, ufl.dx(degree=-1), False),
        (square, ufl.dx, True),
    ],
    ids=["curved", "degree -1", "a coefficient's own rule"],
)
def test_a_step_is_that_of_plain_dolfinx(made, dx, sampled):
    domain = made()
    V = fem.functionspace(domain, ("P", 1))
    u, w, v = fem.Function(V), ufl.TrialFunction(V), ufl.TestFunction(V)
    x, rate = ufl.SpatialCoordinate(domain), 1.0
    if sampled:
        rate = fem.Function(
            fem.functionspace(domain, basix.ufl.quadrature_element("triangle", degree=2))
        )
        rate.x.array[:] = np.arange(len(rate.x.array))

    def form(derivative, u):
        rough = ufl.conditional(x[0] < 0.37, 1, 0) * v * dx
        return derivative * v * dx + rate * u * v * dx - ufl.exp(3 * x[1]) * v * dx - rough

    fracfem.solve(fracfem.Problem(form(fracfem.Caputo(u, 1), u), u), [1.0])
    by_hand = fem.Function(V)
    F = form(by_hand, by_hand)
    jacobian = fem.assemble_matrix(fem.form(ufl.derivative(F, by_hand, w))).to_dense()
    wanted = np.linalg.solve(jacobian, -fem.assemble_vector(fem.form(F)).array)
    assert u.x.array == pytest.approx(wanted, rel=1e-10)
