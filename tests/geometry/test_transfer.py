"""Values carried between meshes."""

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import fem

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
