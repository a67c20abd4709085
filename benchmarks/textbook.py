"""The loop that fracfem replaces: Newton's method, a new solver set-up each time, the full L1 sum.

    python textbook.py CELLS STEPS [DIMENSION]

It solves cases/allen_cahn.toml, with a factor sin z in the initial data in 3D.
"""

import json
import math
import sys
from time import perf_counter

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import NonlinearProblem

ALPHA, GRADING = 0.5, 3
SOLVERS = {
    2: {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"},
    3: {"ksp_type": "cg", "pc_type": "gamg", "ksp_rtol": 1e-6},
}


def allen_cahn(cells: int, dimension: int) -> tuple[fem.Function, list[fem.DirichletBC]]:
    """The initial data, and the walls that hold them at zero."""
    corners = [np.zeros(dimension), np.full(dimension, np.pi)]
    shape = {2: mesh.create_rectangle, 3: mesh.create_box}[dimension]
    domain = shape(MPI.COMM_WORLD, corners, [cells] * dimension)
    u = fem.Function(fem.functionspace(domain, ("Lagrange", 1)))
    u.interpolate(lambda x: (0.8 * x[1] - 0.4 * x[0] ** 2) * np.sin(x[:dimension]).prod(axis=0))
    return u, [zero_walls(u.function_space)]


def zero_walls(V: fem.FunctionSpace) -> fem.DirichletBC:
    topology = V.mesh.topology
    topology.create_connectivity(topology.dim - 1, topology.dim)
    dofs = fem.locate_dofs_topological(V, topology.dim - 1, mesh.exterior_facet_indices(topology))
    return fem.dirichletbc(0.0, dofs, V)


def report(seconds: float, u: fem.Function) -> None:
    comm = u.function_space.mesh.comm
    norm = math.sqrt(comm.allreduce(fem.assemble_scalar(fem.form(u**2 * ufl.dx))))
    if comm.rank == 0:
        print(json.dumps({"stepping_seconds": seconds, "final": {"l2_norm": norm}}))


def main(cells: int, steps: int, dimension: int = 2) -> None:
    u, walls = allen_cahn(cells, dimension)
    V = u.function_space
    lead, past, v = fem.Constant(V.mesh, 0.0), fem.Function(V), ufl.TestFunction(V)
    pointwise = lead * u + past + (u**3 - u) / ALPHA
    newton = NonlinearProblem(
        pointwise * v * ufl.dx + ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx,
        u,
        bcs=walls,
        petsc_options_prefix="by_hand_",
        petsc_options={"snes_rtol": 1e-8, "snes_error_if_not_converged": True} | SOLVERS[dimension],
    )
    started = perf_counter()
    times = np.linspace(0, 1, steps + 1) ** GRADING
    increments = np.empty((steps, len(u.x.array)))
    for done, now in enumerate(times[1:]):
        primitive = (now - times[: done + 2]) ** (1 - ALPHA) / math.gamma(2 - ALPHA)
        weights = -np.diff(primitive) / np.diff(times[: done + 2])
        lead.value, increments[done] = weights[-1], -u.x.array
        past.x.array[:] = weights @ increments[: done + 1]
        newton.solve()
        increments[done] += u.x.array
    report(perf_counter() - started, u)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
