"""Many small problems, each on a mesh of its own. MPICH has only 2,048 communicators."""

import resource
import sys

from mpi4py import MPI

import ufl
from dolfinx import fem, mesh

import fracfem


def one_problem(number):
    V = fem.functionspace(mesh.create_unit_interval(MPI.COMM_WORLD, 50), ("P", 1))
    u, v = fem.Function(V), ufl.TestFunction(V)
    u.x.array[:] = 1
    problem = fracfem.Problem((fracfem.Caputo(u, 0.3 + number / 1e4) + u) * v * ufl.dx, u)
    if number % 2:
        fracfem.solve(problem, fracfem.Uniform(1, 3))
    else:  # left after one step, and never closed
        next(fracfem.march(problem, fracfem.Uniform(1, 3)))
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


peaks = [one_problem(number) for number in range(int(sys.argv[1]))]
growth = peaks[-1] - peaks[len(peaks) // 2]
sys.exit(None if growth < 4000 else f"The second half of the sweep took {growth} kB more.")
