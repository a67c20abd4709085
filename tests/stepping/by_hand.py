"""Forms of many kinds, each solved by fracfem and by a plain L1 loop. Run it on any ranks."""

import math
import sys

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import NonlinearProblem
from ufl import avg, div, dot, dS, ds, dx, grad, inner, jump

import fracfem

TIMES = (np.arange(20) / 19) ** 2
square = mesh.create_unit_square(MPI.COMM_WORLD, 5, 4, ghost_mode=mesh.GhostMode.shared_facet)
left = mesh.locate_entities_boundary(square, 1, lambda x: np.isclose(x[0], 0))
x, t = ufl.SpatialCoordinate(square), fem.Constant(square, 0.0)


def unknown(element):
    V = fem.functionspace(square, element)
    return V, fem.Function(V), ufl.TestFunction(V)


def bump(x):
    return 1 + np.cos(3 * x[0]) * x[1]


def steered(D):
    """A constant, a function and a boundary value change in the loop, and so does u itself."""
    V, u, v = unknown(("P", 1))
    u.interpolate(bump)
    rate, field, wall = fem.Constant(square, 1.0), fem.Function(V), fem.Constant(square, 0.0)
    lumped = dx(metadata={"quadrature_rule": "vertex", "quadrature_degree": 1})
    F = (D(u, u, 0.6) + rate * u**3 - ufl.sin(t * x[1])) * v * lumped
    F += (1 + field) * dot(grad(u), grad(v)) * dx(degree=2) + (D(u, u, 0.3) + t * u) * v * ds

    def steer(step):
        rate.value, wall.value = 1 + step % 3, 0.1 * step
        field.interpolate(lambda x: (step // 5) * x[0])
        u.x.array[:] *= 0.9 if step == 7 else 1

    return u, F, [fem.dirichletbc(wall, fem.locate_dofs_topological(V, 1, left), V)], steer


def reacting(D):
    _, u, v = unknown(("P", 2))
    u.interpolate(bump)
    return u, ((D(u, u, 0.7) + (1 + t) * ufl.sin(u)) * v + dot(grad(u), grad(v))) * dx, [], None


def discontinuous(D):
    _, u, v = unknown(("DG", 1))
    u.interpolate(bump)
    w, n = u + 0.1 * D(u, u, 0.5), ufl.FacetNormal(square)
    F = (D(u, u, 0.5) * v + dot(grad(w), grad(v))) * dx
    return u, F + (60 * jump(w) * jump(v) - dot(avg(grad(w)), jump(v, n))) * dS, [], None


def system(D):
    """A vector field and a scalar one, of other orders and of sizes far apart."""
    parts = [basix.ufl.element("P", "triangle", 1, shape=shape) for shape in ((2,), None)]
    _, u, v = unknown(basix.ufl.mixed_element(parts))
    u.sub(1).interpolate(lambda x: 1e-5 * bump(x))
    (w, c), (z, q) = ufl.split(u), ufl.split(v)
    F = inner(grad(w) + D(u, 2 * ufl.sym(grad(w)), 0.4), grad(z)) + dot(w, z) - 1e5 * t * div(z)
    F += (D(u, c, 0.8) + 1e10 * c**3) * q + dot(grad(c), grad(q))
    return u, F * dx, [], None


def by_hand(pose):
    terms = {}

    def derivative(u, w, alpha):
        new = (fem.Constant(square, 0.0), fem.Function(u.function_space))
        lead, past = terms.setdefault(alpha, new)
        return ufl.replace(w, {u: lead * u + past})

    u, F, bcs, steer = pose(derivative)
    options = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
    options |= {"snes_linesearch_type": "none", "snes_max_it": 6, "snes_convergence_test": "skip"}
    newton = NonlinearProblem(F, u, bcs=bcs, petsc_options_prefix="hand_", petsc_options=options)
    states = []
    for step in range(1, len(TIMES)):
        if steer:
            steer(step)
        states.append(u.x.array.copy())
        t.value, known = TIMES[step], TIMES[: step + 1]
        for alpha, (lead, past) in terms.items():
            primitive = (known[-1] - known) ** (1 - alpha) / math.gamma(2 - alpha)
            weights = -np.diff(primitive) / np.diff(known)
            lead.value = weights[-1]
            past.x.array[:] = weights[:-1] @ np.diff(states, axis=0) - weights[-1] * states[-1]
        newton.solve()
    return u


def by_fracfem(pose):
    u, F, bcs, steer = pose(lambda u, w, alpha: fracfem.Caputo(w, alpha))
    run = fracfem.march(fracfem.Problem(F, u, bcs, t), TIMES)
    while not run.finished:
        if steer:
            steer(run.index + 1)
        next(run)
    return u


def gap(pose):
    """The largest in any field, relative to that field."""
    expected, found = by_hand(pose), by_fracfem(pose)
    V, gaps = expected.function_space, []
    for part in [V.sub(i) for i in range(V.num_sub_spaces)] or [V]:
        dofs = part.dofmap.list.ravel()
        sizes = [
            np.abs(a[dofs]).max() for a in (found.x.array - expected.x.array, expected.x.array)
        ]
        difference, size = np.max(square.comm.allgather(sizes), axis=0)
        gaps.append(difference / size)
    return max(gaps)


if __name__ == "__main__":
    gaps = {pose.__name__: gap(pose) for pose in (steered, reacting, discontinuous, system)}
    sys.exit(None if max(gaps.values()) < 1e-7 else f"fracfem differs from the plain loop: {gaps}")
