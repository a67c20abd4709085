"""Small problems for the library's tests, and their exact solutions."""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from pymittagleffler import mittag_leffler
from scipy.linalg import eigh

import fracfem

VERTEX = {"quadrature_rule": "vertex", "quadrature_degree": 1}


def relaxation(alpha, rate, t):
    """The solution of Dᵅy = −rate·y with y(0) = 1."""
    return mittag_leffler(-rate * np.maximum(t, 0.0) ** alpha, alpha, 1.0).real


class Body:
    """The unit interval, square or cube, with the pieces that a form is made of."""

    def __init__(self, cells, dim=1, element=("P", 1), comm=MPI.COMM_SELF):
        create = (mesh.create_unit_interval, mesh.create_unit_square, mesh.create_unit_cube)
        self.mesh = create[dim - 1](comm, *[cells] * dim)
        self.mesh.topology.create_connectivity(dim - 1, dim)
        self.V = fem.functionspace(self.mesh, element)
        self.u, self.v = fem.Function(self.V), ufl.TestFunction(self.V)
        self.t, self.x = fem.Constant(self.mesh, 0.0), ufl.SpatialCoordinate(self.mesh)
        self.faces = mesh.exterior_facet_indices(self.mesh.topology)
        self.walls = [fracfem.Dirichlet(0, self.faces)]
        self.values = self.u.x.array

    def diffusion(self, derivative, source=None, bcs=(), **options):
        """derivative − Δu = source"""
        u, v = self.u, self.v
        F = (ufl.inner(derivative, v) + ufl.inner(ufl.grad(u), ufl.grad(v))) * ufl.dx
        if source is not None:
            F -= ufl.inner(source, v) * ufl.dx
        return fracfem.Problem(F, u, bcs, self.t, **options)

    def ode(self, derivative, source=None, start=1.0, **options):
        """With closed walls and even data, every node follows derivative = source."""
        self.values[:] = start
        return self.diffusion(derivative, -self.u if source is None else source, **options)

    def bump(self):
        self.u.interpolate(lambda x: np.sin(np.pi * x[: self.mesh.topology.dim]).prod(axis=0))


class Modes:
    """The eigenvectors of a body with zero walls, in which the exact time evolution is known."""

    def __init__(self, body):
        w, v = ufl.TrialFunction(body.V), body.v
        walls = fem.locate_dofs_topological(body.V, body.mesh.topology.dim - 1, body.faces)
        self.free = np.setdiff1d(np.arange(len(body.values)), walls)
        mass, stiffness = (
            fem.assemble_matrix(fem.form(a * ufl.dx)).to_dense()[self.free]
            for a in (w * v, ufl.inner(ufl.grad(w), ufl.grad(v)))
        )
        self.rates, vectors = eigh(stiffness[:, self.free], mass[:, self.free])
        self._analysis, self.unit_load = vectors.T @ mass[:, self.free], vectors.T @ mass.sum(1)
        body.values[walls] = 0.0

    def of(self, values):
        """Their 2-norm is the L2 norm of the function."""
        return self._analysis @ values[self.free]


def history_of(problem, grid, scheme=None, **options):
    """The times, and u at each of them by row."""
    run = fracfem.march(problem, grid, scheme or fracfem.L1(), **options)
    times, rows = zip(*[(step.t, problem.u.x.array.copy()) for step in run], strict=True)
    return np.array(times), np.array(rows)
