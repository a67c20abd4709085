"""PETSc's options, and its failures."""

import pytest
from problems import Body

import fracfem
from fracfem import Caputo, Uniform


@pytest.mark.parametrize("flag", [True, False])
def test_true_sets_a_bare_flag_and_false_leaves_it_off(flag, capfd, recwarn):
    line, options = Body(4), {"ksp_type": "cg", "ksp_monitor": flag}
    fracfem.solve(line.ode(Caputo(line.u, 0.5)), Uniform(1, 2), petsc_options=options)
    assert ("KSP Residual norm" in capfd.readouterr().out) == flag
    assert not recwarn


def test_a_lack_of_memory_is_not_called_singular():
    cube = Body(16, dim=3)
    options = {"pc_type": "lu", "pc_factor_mat_solver_type": "mumps", "mat_mumps_icntl_23": 1}
    with pytest.raises(fracfem.RunError, match="ran out of memory"):
        fracfem.solve(cube.ode(Caputo(cube.u, 0.5)), Uniform(1, 2), petsc_options=options)
