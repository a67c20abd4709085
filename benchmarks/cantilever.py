"""A cantilever of a fractional Kelvin-Voigt solid creeps under its own weight.

python cantilever.py CELLS_ACROSS STEPS PLAIN
"""

import sys

from mpi4py import MPI

import ufl
from dolfinx import fem, mesh
from own_form import time_run

import fracfem

LENGTH, SHEAR, LAME, VISCOUS, WEIGHT = 8, 1.0, 1.5, 0.5, 1e-4


def main(cells: int, steps: int, plain: int) -> None:
    bar = mesh.create_box(MPI.COMM_WORLD, [[0] * 3, [LENGTH, 1, 1]], [LENGTH * cells, cells, cells])
    V = fem.functionspace(bar, ("Lagrange", 1, (3,)))
    u, v = fem.Function(V), ufl.TestFunction(V)
    strain = ufl.sym(ufl.grad(u + VISCOUS * fracfem.Caputo(u, 0.4)))
    stress = 2 * SHEAR * strain + LAME * ufl.tr(strain) * ufl.Identity(3)
    F = (ufl.inner(stress, ufl.grad(v)) + WEIGHT * v[2]) * ufl.dx
    clamp = fracfem.Dirichlet(0.0, mesh.locate_entities_boundary(bar, 2, lambda x: x[0] == 0))
    grid = fracfem.Graded(1.0, steps, 2.0)
    time_run(fracfem.march(fracfem.Problem(F, u, [clamp]), grid, plain=bool(plain)), u)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
