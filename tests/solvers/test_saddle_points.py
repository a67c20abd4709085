"""Stokes flow with memory: pivoting, and the null space of an enclosed pressure."""

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from problems import Body
from ufl import div, grad, inner

import fracfem
from fracfem import BDF, L1, Alikhanov, Caputo, Dirichlet, Problem, Uniform
from fracfem.solvers.linear.methods import packages

COMM = MPI.COMM_WORLD
VELOCITY = basix.ufl.element("P", "triangle", 2, shape=(2,))
TAYLOR_HOOD = basix.ufl.mixed_element([VELOCITY, basix.ufl.element("P", "triangle", 1)])


class Flow(Body):
    """The elements and the schemes hold u = t·(y², 0) and p = 2t·(x − 1), up to a constant."""

    def __init__(self, *, enclosed, leak=0.0):
        super().__init__(3, dim=2, element=TAYLOR_HOOD, comm=COMM)
        (u, p), (v, q), (x, y) = ufl.split(self.u), ufl.split(self.v), self.x
        self.shape = ufl.as_vector([y**2, 0])
        self.F = inner(Caputo(u, 1) - self.shape, v) * ufl.dx
        self.F += (inner(grad(u), grad(v)) - p * div(v) - q * div(u)) * ufl.dx
        outlet = mesh.locate_entities_boundary(self.mesh, 1, lambda x: np.isclose(x[0], 1))
        walls = self.faces if enclosed else np.setdiff1d(self.faces, outlet)
        given = self.t * self.shape * (1 + fem.Constant(self.mesh, leak) * x)
        self.bcs = [Dirichlet(given, walls, self.V.sub(0))]
        self.constant = fem.Function(self.V)
        self.constant.sub(1).interpolate(lambda x: np.ones(x.shape[1]))

    def solve(self, scheme=None, nullspace=(), **options):
        problem = Problem(self.F, self.u, self.bcs, self.t, nullspace=nullspace)
        fracfem.solve(problem, Uniform(1, 4), scheme or L1(), **options)

    def error(self, zero_at):
        """Of the velocity and the pressure together, if that is 0 at x = `zero_at`."""
        u, p = ufl.split(self.u)
        gap = p - 2 * (self.x[0] - fem.Constant(self.mesh, zero_at))
        square = (inner(u - self.shape, u - self.shape) + gap**2) * ufl.dx
        return np.sqrt(COMM.allreduce(fem.assemble_scalar(fem.form(square))))


@pytest.mark.parametrize("options", [None, {"ksp_type": "preonly", "pc_type": "lu"}], ids=str)
def test_a_zero_block_is_factorised_with_pivoting(options):
    flow = Flow(enclosed=False)
    flow.solve(petsc_options=options)
    assert flow.error(1.0) < 1e-10


@pytest.mark.parametrize("package", ["superlu_dist", "umfpack", "superlu"])
def test_any_pivoting_package_serves(package, monkeypatch):
    """Each is tried where this PETSc has it. Without it, the next best must do."""
    monkeypatch.setattr(packages, "PIVOTING", {package: packages.PIVOTING[package], "mumps": True})
    packages.pivoting_package.cache_clear()
    try:
        flow = Flow(enclosed=False)
        flow.solve(petsc_options={"pc_type": "lu"})
    finally:
        packages.pivoting_package.cache_clear()
    assert flow.error(1.0) < 1e-10


@pytest.mark.parametrize("plain", [False, True])
@pytest.mark.parametrize("scheme", [L1(), Alikhanov(), BDF(1)], ids=repr)
def test_with_its_null_space_the_pressure_has_the_mean_zero(scheme, plain):
    flow = Flow(enclosed=True)
    flow.solve(scheme, [flow.constant], plain=plain)
    assert flow.error(0.5) < 1e-8


@pytest.mark.parametrize("plain", [False, True])
def test_without_it_the_refusal_names_the_cure(plain):
    with pytest.raises(fracfem.RunError, match=r"null space.*nullspace=\[f\]"):
        Flow(enclosed=True).solve(plain=plain)


def test_what_is_no_null_space_is_refused():
    flow = Flow(enclosed=False)
    with pytest.raises(fracfem.InputError, match="not in the null space"):
        flow.solve(nullspace=[flow.constant])


def test_a_flow_into_a_closed_box_is_refused():
    flow = Flow(enclosed=True, leak=1.0)
    with pytest.raises(fracfem.RunError, match="out of balance"):
        flow.solve(nullspace=[flow.constant])


def test_a_nonlinear_flow_is_refused_without_it_too():
    flow = Flow(enclosed=True, leak=1e-3)
    (u, _), (v, _) = ufl.split(flow.u), ufl.split(flow.v)
    flow.F += inner(grad(u) * u, v) * ufl.dx
    with pytest.raises(fracfem.RunError, match="null space"):
        flow.solve()


def test_a_body_that_nothing_holds_is_refused():
    """Its derivative stands under a gradient, and so does not see it drift."""
    rod = Body(7, comm=COMM)
    F = ((Caputo(rod.u, 0.5) + rod.u).dx(0) * rod.v.dx(0) * (1 + rod.x[0] / 3) - rod.v) * ufl.dx
    with pytest.raises(fracfem.RunError, match="null space"):
        fracfem.solve(Problem(F, rod.u), Uniform(1, 4))
