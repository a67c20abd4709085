"""Norms, and values carried between meshes."""

import math

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import fem

from fracfem.assembly.norms import integral_weights, l2_norm
from fracfem.geometry.meshes.shapes import make_shape
from fracfem.geometry.transfer import Transfer

CELLS = [
    ("interval", "interval", 3),
    ("rectangle", "triangle", 3),
    ("rectangle", "quadrilateral", 1),
    ("box", "tetrahedron", 2),
    ("box", "hexahedron", 2),
]


def power(mesh, degree):
    u = fem.Function(fem.functionspace(mesh, ("Lagrange", degree)))
    u.interpolate(lambda x: x[0] ** degree)
    return u


@pytest.mark.parametrize(("shape", "cell", "degree"), CELLS)
def test_a_polynomial_is_sampled_exactly_on_bent_cells(shape, cell, degree):
    meshes = [make_shape(MPI.COMM_WORLD, shape, cells=n, cell=cell).mesh for n in (2, 3)]
    for x in (mesh.geometry.x for mesh in meshes):
        x[:, 0] *= 1 + x[:, 1]
    target, source = (power(mesh, degree) for mesh in meshes)
    sampled = Transfer(source.function_space, target.function_space)(source.x.array)
    np.testing.assert_allclose(sampled, target.x.array, atol=1e-11)


@pytest.mark.parametrize(("shape", "cell", "degree"), CELLS)
def test_integrals_of_a_polynomial_are_exact(shape, cell, degree):
    u = power(make_shape(MPI.COMM_WORLD, shape, cells=2, cell=cell).mesh, degree)
    space, array = u.function_space, u.x.array
    assert integral_weights(space) @ array == pytest.approx(1 / (degree + 1))
    assert l2_norm(space, array) == pytest.approx((2 * degree + 1) ** -0.5)
    gap = l2_norm(space, array, lambda x, t: x[0] ** degree + t * x[0] ** 2, 3.0)
    assert gap == pytest.approx(3 / math.sqrt(5))
