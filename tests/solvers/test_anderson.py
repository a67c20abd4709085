from mpi4py import MPI

import numpy as np
import pytest

from fracfem.solvers.anderson import Anderson


@pytest.mark.parametrize("depth", [1, 3])
def test_the_mixture_of_the_last_points_has_the_least_change(depth):
    owned = 8
    points, changes = np.random.default_rng(0).normal(size=(2, 6, owned + 2))
    mixer = Anderson(MPI.COMM_SELF, owned, depth)
    for point, change in zip(points, changes, strict=True):
        mixer.note(point, change)
    mixed = points[-1].copy()
    mixer.improve(mixed)
    gaps = changes[-depth - 1 : -1, :owned] - changes[-1, :owned]
    shares = np.linalg.lstsq(gaps.T, -changes[-1, :owned])[0]
    assert mixed == pytest.approx(points[-1] + shares @ (points[-depth - 1 : -1] - points[-1]))
