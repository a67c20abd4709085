"""Run on several ranks: boundary values and a rate of which only the owned entries are set."""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from problems import Body

from fracfem import Caputo, Dirichlet, Problem, Uniform, solve
from fracfem.assembly.constraints import Constraints

body = Body(4, dim=2, comm=MPI.COMM_WORLD)
given, owned = fem.Function(body.V), body.V.dofmap.index_map.size_local
dofs = fem.locate_dofs_topological(body.V, 1, body.faces)
for level, bc in enumerate([Dirichlet(given, body.faces), fem.dirichletbc(given, dofs)], 1):
    constraints = Constraints(body.V, [bc], None)
    given.x.array[:owned] = level
    assert (constraints.values(0.0) == level).all()

given.x.array[:owned] = 3
F = Caputo(body.u, 1.5) * body.v * ufl.dx
solve(Problem(F, body.u, initial_rate=2 * given), Uniform(1.0, 4))
assert np.allclose(body.values, 6)
