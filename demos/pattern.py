"""Turing spots from two species that react and subdiffuse, each with its own order.

    python demos/pattern.py
    mpiexec -n 2 python demos/pattern.py

Schnakenberg's activator a and substrate s, on a periodic square:

    Dᵅa −   Δa = A − a + a²s
    Dᵝs − d Δs = B     − a²s

The even state is stable without diffusion. The substrate spreads faster, so ripples grow to spots.
"""

from pathlib import Path

from mpi4py import MPI

import basix.ufl
import matplotlib.pyplot as plt
import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl import dot, grad

import fracfem

ALPHA, BETA = 0.8, 0.9
A, B, DIFFUSION = 0.1, 0.9, 30.0
EVEN = (A + B, B / (A + B) ** 2)
SIDE = 50.0


def ripples(x):
    """Seeded waves: unlike noise at the nodes, they are the same on any number of ranks."""
    random = np.random.default_rng(1)
    waves, phases = random.integers(-8, 9, (60, 2)), random.random((60, 1))
    return 0.005 * np.cos(2 * np.pi * (waves @ x[:2] / SIDE + phases)).sum(axis=0)


def pose(cells, disturbance=ripples):
    square = mesh.create_rectangle(MPI.COMM_WORLD, [(0, 0), (SIDE, SIDE)], cells)
    P1 = basix.ufl.element("Lagrange", square.basix_cell(), 1)
    V = fem.functionspace(square, basix.ufl.mixed_element([P1, P1]))
    u = fem.Function(V)
    u.sub(0).interpolate(lambda x: EVEN[0] + disturbance(x))
    u.sub(1).interpolate(lambda x: np.full(x.shape[1], EVEN[1]))

    (a, s), (p, q) = ufl.split(u), ufl.TestFunctions(V)
    activator = (fracfem.Caputo(a, ALPHA) - A + a - a**2 * s) * p + dot(grad(a), grad(p))
    substrate = (fracfem.Caputo(s, BETA) - B + a**2 * s) * q + DIFFUSION * dot(grad(s), grad(q))
    return fracfem.Problem((activator + substrate) * ufl.dx, u, bcs=[fracfem.Periodic("x", "y")])


def gathered(field):
    """The rows x, y and value, for the nodes of all ranks."""
    field = field.collapse()
    V = field.function_space
    rows = np.vstack([V.tabulate_dof_coordinates().T[:2], field.x.array])
    return np.hstack(V.mesh.comm.allgather(rows[:, : V.dofmap.index_map.size_local]))


def main(cells=(64, 64), end=100.0, steps=200):
    problem, pictures = pose(cells), {}
    for step in fracfem.march(problem, fracfem.Graded(end, steps, exponent=1.5)):
        if step.index in (steps // 5, steps):
            pictures[f"activator, t = {step.t:.3g}"] = gathered(problem.u.sub(0))
    pictures[f"substrate, t = {end:.3g}"] = gathered(problem.u.sub(1))

    if MPI.COMM_WORLD.rank == 0:
        figure, panels = plt.subplots(1, 3, figsize=(10, 2.9), layout="constrained")
        for axes, (title, (x, y, values)) in zip(panels, pictures.items(), strict=True):
            figure.colorbar(axes.tripcolor(x, y, values, shading="gouraud"))
            axes.set(title=title, aspect="equal", xlim=(0, SIDE), ylim=(0, SIDE))
            print(f"{title}: from {values.min():.4f} to {values.max():.4f}")
        Path("results").mkdir(exist_ok=True)
        figure.savefig("results/pattern.png")
        print("Wrote results/pattern.png")


if __name__ == "__main__":
    main()
