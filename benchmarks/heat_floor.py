"""What no fractional solver can beat: the heat equation, by one product and one solve a step.

python heat_floor.py CELLS STEPS
"""

import sys
from time import perf_counter

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import assemble_matrix
from petsc4py import PETSc
from textbook import report, zero_walls


def main(cells: int, steps: int) -> None:
    square = mesh.create_unit_square(MPI.COMM_SELF, cells, cells)
    V = fem.functionspace(square, ("Lagrange", 1))
    u, w, v, walls = fem.Function(V), ufl.TrialFunction(V), ufl.TestFunction(V), [zero_walls(V)]
    u.interpolate(lambda x: np.sin(np.pi * x[:2]).prod(axis=0))
    diffusion = fem.Constant(square, 1 / steps) * ufl.inner(ufl.grad(w), ufl.grad(v))
    forms = fem.form([w * v * ufl.dx, (w * v + diffusion) * ufl.dx])
    started = perf_counter()
    mass, euler = (assemble_matrix(form, walls) for form in forms)
    mass.assemble()
    euler.assemble()
    factor = PETSc.PC().create(square.comm)
    factor.setOperators(euler)
    factor.setType("cholesky")
    factor.setFactorOrdering("nd")
    state, load = u.x.petsc_vec, mass.createVecLeft()
    for _ in range(steps):
        mass.mult(state, load)
        factor.apply(load, state)
    report(perf_counter() - started, u)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
