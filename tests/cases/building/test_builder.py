import numpy as np
import pytest
from posing import ZERO_SIDES, Posed, grid

from fracfem.schemes.grids import Uniform


@pytest.mark.parametrize("time", [{"steps": 6}, {"scheme": "bdf2", "nonlinearity": "lagged"}])
def test_a_built_case_gives_the_same_run_each_time_that_it_is_marched(time):
    equation = {"initial": "sin(pi*x)", "source": "x*t - u"}
    posed = Posed(grid("interval", 8), equation, ZERO_SIDES, **time)

    def states(steps=None):
        return [posed.nodal() for _ in posed.setup.march(steps)]

    first = states()
    assert len(states(Uniform(0.5, 3))) == 3
    assert np.abs(first[-1] - first[0]).max() > 0.01
    np.testing.assert_array_equal(states(), first)
