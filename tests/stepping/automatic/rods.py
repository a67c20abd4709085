"""Problems on a rod of linear elements, and their solutions in time by Laplace inversion."""

from dataclasses import dataclass

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from pymittagleffler import mittag_leffler
from scipy.linalg import eigh

import fracfem

COMM = MPI.COMM_WORLD
FRAMES = tuple(np.arange(1, 20) / 19)


def inverted(transform, t, points=28):
    """Invert a Laplace transform on Weideman's contour. It is good to about 1e-13."""
    angles = (np.arange(points // 2) + 0.5) * 2 * np.pi / points
    turned = 0.6407 * angles
    s = points / t * (0.5017 * angles / np.tan(turned) - 0.6122 + 0.2645j * angles)
    ds = points / t * (0.5017 * (1 / np.tan(turned) - turned / np.sin(turned) ** 2) + 0.2645j)
    terms = [np.exp(z * t) * dz * transform(z) for z, dz in zip(s, ds, strict=True)]
    return 2 / points * np.sum(terms, axis=0).imag


def ml(alpha, beta, z):
    return np.real(mittag_leffler(np.asarray(z, complex), alpha, beta))


class Rod:
    """The unit interval, with its matrices written out by hand."""

    def __init__(self, cells=32):
        self.mesh = mesh.create_unit_interval(COMM, cells)
        self.V = fem.functionspace(self.mesh, ("P", 1))
        self.u, self.v = fem.Function(self.V), ufl.TestFunction(self.V)
        self.t, self.x = fem.Constant(self.mesh, 0.0), np.linspace(0, 1, cells + 1)
        self.places = np.rint(self.V.tabulate_dof_coordinates()[:, 0] * cells).astype(int)
        ends = np.r_[1, np.full(cells - 1, 2), 1]
        above, below = np.eye(cells + 1, k=1), np.eye(cells + 1, k=-1)
        self.M = (2 * np.diag(ends) + above + below) / (6 * cells)
        self.K = (np.diag(ends) - above - below) * cells
        self.B = (above - below + np.diag(np.r_[-1, np.zeros(cells - 1), 1])) / 2

    def number(self, value):
        return fem.Constant(self.mesh, float(value))

    def owned(self, values):
        return values[: self.V.dofmap.index_map.size_local]

    def end(self, x):
        return mesh.locate_entities_boundary(self.mesh, 0, lambda p: np.isclose(p[0], x))

    def stiffness(self, w=None):
        return ufl.inner(ufl.grad(self.u if w is None else w), ufl.grad(self.v)) * ufl.dx

    def modes(self):
        """The eigenvalues, the modes with zero ends, and the matrix that expands nodal values."""
        rates, shapes = eigh(self.K[1:-1, 1:-1], self.M[1:-1, 1:-1])
        shapes = np.pad(shapes, ((1, 1), (0, 0)))
        return rates, shapes, shapes.T @ self.M

    def column(self, alpha, *, initial=0.0, source=(), inlet=(), drift=0.0, diffusion=1.0):
        """Dᵅu − D u″ + b u′ = f. The source and the inlet are sums of (time, rise) steps."""

        def steps(rises):
            on = (
                self.number(r) * ufl.conditional(ufl.ge(self.t, self.number(t)), 1, 0)
                for t, r in rises
            )
            return sum(on, self.number(0))

        u, v = self.u, self.v
        F = (fracfem.Caputo(u, alpha) + self.number(drift) * u.dx(0) - steps(source)) * v * ufl.dx
        F += self.number(diffusion) * self.stiffness()
        bcs = [fracfem.Dirichlet(steps(inlet), self.end(0)), fracfem.Dirichlet(0, self.end(1))]
        start = initial + 0 * self.x
        u.x.array[:] = start[self.places]

        def response(s, load, left):
            A = s**alpha * self.M + diffusion * self.K + drift * self.B
            inner = np.linalg.solve(A[1:-1, 1:-1], (load - A[:, 0] * left)[1:-1])
            return np.r_[left, inner, 0]

        def exact(t):
            whole = self.M.sum(axis=1)
            parts = [(0, lambda s: response(s, s ** (alpha - 1) * self.M @ start, 0))]
            parts += [(at, lambda s, r=r: response(s, r * whole / s, 0)) for at, r in source]
            parts += [(at, lambda s, r=r: response(s, 0 * whole, r / s)) for at, r in inlet]
            return sum(inverted(f, t - at) for at, f in parts if t > at * (1 + 1e-12))

        return fracfem.Problem(F, u, bcs, self.t), exact


@dataclass
class Outcome:
    """A finished run, its true error as a share of the spread, and its extremes over all steps."""

    run: object
    error: float
    low: float
    high: float

    def check(self, accuracy):
        assert self.error <= accuracy
        if self.error > 1e-9:
            assert 1 / 3 < self.run.estimated_error / self.error < 3


def measured(problem, grid, exact, places=slice(None), **options):
    """Run a problem, and compare it with `exact(t)[places]` at the times asked for."""
    u, asked = problem.u.x.array, {*grid.times, grid.end} - {0}
    low, high, error = u.min(initial=np.inf), u.max(initial=-np.inf), 0.0
    with fracfem.march(problem, grid, **options) as run:
        for step in run:
            low, high = u.min(initial=low), u.max(initial=high)
            if step.t in asked:
                asked.remove(step.t)
                error = np.abs(u - np.asarray(exact(step.t))[places]).max(initial=error)
    assert not asked
    low, high = COMM.allreduce(low, MPI.MIN), COMM.allreduce(high, MPI.MAX)
    return Outcome(run, COMM.allreduce(error, MPI.MAX) / (high - low), low, high)
