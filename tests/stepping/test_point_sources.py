"""Point sources, and Dirichlet values that a Python function gives."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem
from problems import Body

import fracfem
from fracfem import Caputo, Dirichlet, Graded, PointSource, Uniform

COMM = MPI.COMM_WORLD
line, pair = Body(6, comm=COMM), Body(3, dim=2, element=("P", 2, (2,)), comm=COMM)


@pytest.mark.parametrize("plain", [False, True], ids=["fast", "plain"])
@pytest.mark.parametrize("at", [0.4, 0.5])
def test_the_steady_state_is_greens_function(at, plain):
    sources = [PointSource([at], 3 * line.x[0] / at)]
    problem = line.diffusion(Caputo(line.u, 1), bcs=line.walls, sources=sources)
    fracfem.solve(problem, Graded(1e4, 9, 2), plain=plain)
    x = line.V.tabulate_dof_coordinates()[:, 0]
    assert line.values == pytest.approx(3 * np.minimum(x * (1 - at), at * (1 - x)), abs=1e-9)


def test_each_component_is_fed_at_its_own_rate_and_place():
    pair.values[:] = 0
    sources = [PointSource([0.3, 0.6], [0, 2 * pair.t]), PointSource([1, 1], [5, 0])]
    F = ufl.dot(Caputo(pair.u, 1), pair.v) * ufl.dx
    fracfem.solve(fracfem.Problem(F, pair.u, t=pair.t, sources=sources), Uniform(1, 4))
    moment = fem.form((pair.u[0] + pair.u[1] * pair.x[0] * pair.x[1]) * ufl.dx)
    assert COMM.allreduce(fem.assemble_scalar(moment)) == pytest.approx(5 + 1.25 * 0.18)


@pytest.mark.parametrize(
    ("body", "at", "rate", "message"),
    [
        (line, [1.5], 1, r"point source \(1.5\) is outside"),
        (pair, [0.5], [1, 1], "list of 2 finite coordinates"),
        (pair, [0.5, 0.5], 1, "has 1 components, and u has 2"),
        (line, [0.5], line.u, "no Function"),
        (line, "here", 1, "list of coordinates"),
    ],
)
def test_a_bad_source_is_refused(body, at, rate, message):
    with pytest.raises(fracfem.InputError, match=message):
        problem = body.diffusion(Caputo(body.u, 1), sources=[PointSource(at, rate)])
        fracfem.march(problem, Uniform(1, 2))


def test_a_python_function_gives_dirichlet_values():
    def plane(x):
        return np.array([x[0] + 2 * x[1], 3 - x[1]])

    problem = pair.diffusion(Caputo(pair.u, 1), bcs=[Dirichlet(plane, pair.faces)])
    fracfem.solve(problem, Graded(1e4, 9, 2))
    assert pair.values == pytest.approx(
        plane(pair.V.tabulate_dof_coordinates().T).T.ravel(), abs=1e-8
    )
    with pytest.raises(fracfem.InputError, match="return 2 row"):
        bad = Dirichlet(lambda x: x, pair.faces)
        fracfem.march(pair.diffusion(Caputo(pair.u, 1), bcs=[bad]), Uniform(1, 2))
