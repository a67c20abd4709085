"""A polymer cantilever creeps under its own weight.

    python demos/viscoelastic_beam.py
    mpiexec -n 2 python demos/viscoelastic_beam.py

The material is a fractional Kelvin-Voigt solid, with the stress C ε(u + τᵅ Dᵅu). Under a steady
load every point follows the creep curve 1 − E_α(−(t/τ)ᵅ) towards its elastic displacement.
"""

from pathlib import Path

from mpi4py import MPI

import matplotlib.pyplot as plt
import numpy as np
import ufl
from dolfinx import fem, mesh
from pymittagleffler import mittag_leffler

import fracfem

LENGTH, HEIGHT = 1.0, 0.05  # m
YOUNG, POISSON, WEIGHT = 1e8, 0.3, 1e4  # Pa, 1, N/m³
TAU, END = 1.0, 100.0  # hours
# The tip's elastic deflection by Euler and Bernoulli's theory of slender beams.
ELASTIC = 1.5 * WEIGHT * LENGTH**4 / (YOUNG * HEIGHT**2)


def stress(w):
    """Hooke's law in plane stress."""
    strain = ufl.sym(ufl.grad(w))
    swelling = POISSON / (1 - POISSON) * ufl.tr(strain) * ufl.Identity(2)
    return YOUNG / (1 + POISSON) * (strain + swelling)


def creep(alpha, cells=(40, 2), steps=200):
    """The times, the tip's deflection at each, and the displacement at the end."""
    beam = mesh.create_rectangle(
        MPI.COMM_WORLD, [(0, 0), (LENGTH, HEIGHT)], cells, mesh.CellType.quadrilateral
    )
    V = fem.functionspace(beam, ("Lagrange", 2, (2,)))
    u, v = fem.Function(V), ufl.TestFunction(V)

    order, viscosity = fem.Constant(beam, alpha), fem.Constant(beam, TAU**alpha)
    sigma = stress(u + viscosity * fracfem.Caputo(u, order))
    F = (ufl.inner(sigma, ufl.grad(v)) + WEIGHT * v[1]) * ufl.dx

    wall = mesh.locate_entities_boundary(beam, 1, lambda x: np.isclose(x[0], 0))
    problem = fracfem.Problem(F, u, bcs=[fracfem.Dirichlet(0.0, wall)])
    scheme = fracfem.L2()
    grid = fracfem.Graded(END, steps, scheme.grading(alpha))

    deflections = [
        beam.comm.allreduce(-u.x.array[1::2].min(initial=0), MPI.MAX)
        for _ in fracfem.march(problem, grid, scheme)
    ]
    return grid.times[1:], np.array(deflections), u


def creep_curve(alpha, times):
    return 1 - mittag_leffler(-((times / TAU) ** alpha), alpha, 1.0).real


def draw_beam(axes, u):
    V, comm = u.function_space, u.function_space.mesh.comm
    moved = V.tabulate_dof_coordinates()[:, :2] + u.x.array.reshape(-1, 2)
    for cells in comm.allgather(moved[V.dofmap.list[:, [0, 1, 3, 2]]]):
        for corners in cells:
            axes.fill(*corners.T, facecolor="wheat", edgecolor="sienna", linewidth=0.5)
    axes.add_patch(plt.Rectangle((0, 0), LENGTH, HEIGHT, fill=False, linestyle=":"))
    axes.set(aspect="equal", xlabel="x (m)")


def main(**sizes):
    figure, (above, below) = plt.subplots(2, height_ratios=(1, 3), layout="constrained")
    for alpha in (0.9, 0.6, 0.3):
        times, deflections, u = creep(alpha, **sizes)
        theory = ELASTIC * creep_curve(alpha, times)
        below.semilogx(times, 1000 * deflections, linewidth=3, label=f"α = {alpha}")
        dashed = below.semilogx(times, 1000 * theory, "k--", linewidth=1)
        if MPI.COMM_WORLD.rank == 0:
            gap = np.abs(deflections - theory).max() / ELASTIC
            print(f"alpha = {alpha}: tip at {1000 * deflections[-1]:.2f} mm, theory ± {gap:.2%}")
    draw_beam(above, u)
    above.set_title(f"The beam after {END:g} hours, with α = {alpha}")
    dashed[0].set_label("Mittag-Leffler")
    below.set(xlim=(1e-4, END), xlabel="t (hours)", ylabel="deflection of the tip (mm)")
    below.legend()
    if MPI.COMM_WORLD.rank == 0:
        Path("results").mkdir(exist_ok=True)
        figure.savefig("results/viscoelastic_beam.png")
        print("Wrote results/viscoelastic_beam.png")


if __name__ == "__main__":
    main()
