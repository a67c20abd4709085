import math

from mpi4py import MPI

import pytest
from geometry.test_transfer import CELLS, power

from fracfem.assembly.norms import integral_weights, l2_norm
from fracfem.geometry.meshes.shapes import make_shape


@pytest.mark.parametrize(("shape", "cell", "degree"), CELLS)
def test_integrals_of_a_polynomial_are_exact(shape, cell, degree):
    u = power(make_shape(MPI.COMM_WORLD, shape, cells=2, cell=cell).mesh, degree)
    space, array = u.function_space, u.x.array
    assert integral_weights(space) @ array == pytest.approx(1 / (degree + 1))
    assert l2_norm(space, array) == pytest.approx((2 * degree + 1) ** -0.5)
    gap = l2_norm(space, array, lambda x, t: x[0] ** degree + t * x[0] ** 2, 3.0)
    assert gap == pytest.approx(3 / math.sqrt(5))
