"""The choice of a linear method by its cost, and what becomes of a method that fails."""

from dataclasses import replace
from types import SimpleNamespace

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from problems import Body, history_of
from scipy.sparse import csr_array
from scipy.spatial import Delaunay
from solvers.grammar.as_large import METHODS, as_large

import fracfem
from fracfem import Caputo, Dirichlet, Graded, Problem, Uniform
from fracfem.assembly.matrices import LocalMatrix
from fracfem.assembly.numbering import Numbering
from fracfem.assembly.pattern import Pattern
from fracfem.solvers.linear.methods import candidates, costs, multigrid, selection
from fracfem.solvers.linear.methods.costs import Shape
from fracfem.solvers.linear.methods.packages import ITERATIVE
from fracfem.solvers.linear.methods.selection import Workload
from fracfem.solvers.linear.options import Options

COMM = MPI.COMM_WORLD
PLANE = Shape(unknowns=500**2, entries=7 * 500**2, width=350, dim=2, ranks=1)
SOLID = Shape(unknowns=64**3, entries=15 * 64**3, width=2500, dim=3, ranks=1)
ROD = replace(SOLID, width=25)
GRADED = Workload.of_steps(100, one_matrix=False)


def choice(shape, workload=GRADED, components=1, block=1):
    numbering = SimpleNamespace(comm=MPI.COMM_SELF, block=block)
    settings = {"plain": False, "jacobi_first": False}
    return candidates.selection_for(
        shape, numbering, components, Options(None), workload, **settings
    )


@pytest.fixture
def packages(monkeypatch):
    """The packages that PETSc seems to have, with memory for any factor."""
    present = {"cholmod", "hypre", "metis"}
    for module in (candidates, costs):
        monkeypatch.setattr(module, "has_package", present.__contains__)
    monkeypatch.setattr(selection, "shared_room", lambda _: 1e12)
    return present


def test_the_width_of_a_strip_is_found_from_its_graph():
    strip = mesh.create_unit_square(MPI.COMM_SELF, 200, 9, mesh.CellType.quadrilateral)
    V = fem.functionspace(strip, ("Q", 1))
    mass = LocalMatrix(ufl.TrialFunction(V) * ufl.TestFunction(V) * ufl.dx, final=True)
    mass.assemble()
    numbering = Numbering(V, np.zeros(0, dtype=np.int32), ())
    shape = Shape.of(Pattern([mass.csr], numbering.length), numbering, 2)
    numbering.close()
    assert shape.width == pytest.approx(10, rel=0.05)


@pytest.mark.parametrize("scattered", [False, True])
def test_metis_orders_a_plane_mesh_only_if_it_is_no_lattice(packages, scattered):
    points = np.mgrid[:300, :300].reshape(2, -1).T.astype(float)
    if scattered:
        points = np.random.default_rng(0).random(points.shape)
    cells = Delaunay(points @ [[1, 0.1], [0, 1]]).simplices
    pairs = cells.repeat(3, axis=1).ravel(), np.tile(cells, 3).ravel()
    graph = csr_array((np.ones(len(pairs[0])), pairs))
    numbering = SimpleNamespace(comm=MPI.COMM_SELF, total=len(points))
    shape = Shape.of(Pattern([graph], len(points)), numbering, 2)
    assert costs.uses_metis(shape) == scattered


def test_a_rod_is_factorised_and_a_cube_of_as_many_unknowns_is_not(packages):
    assert choice(ROD).method not in ITERATIVE
    assert choice(SOLID).method in ITERATIVE


def test_only_what_petsc_has_is_chosen_and_no_dense_blocks_under_blis(packages):
    assert choice(PLANE).method == "cholmod"
    assert choice(replace(PLANE, slow_blas=True)).method not in ("cholmod", "pivoting")
    packages.clear()
    for shape in (PLANE, SOLID):
        chosen = choice(shape)
        assert {"cholmod", "hypre"}.isdisjoint([chosen.method, *chosen.sturdier])


def test_a_factor_that_would_not_fit_is_the_last_resort(packages, monkeypatch):
    wide, once = replace(PLANE, unknowns=10**6, entries=7 * 10**6), Workload(10**5, 1)
    assert choice(wide, once).method not in ITERATIVE
    monkeypatch.setattr(selection, "shared_room", lambda _: 1e8)
    chosen = choice(wide, once)
    assert chosen.method in ITERATIVE
    while chosen.give_way():
        pass
    assert chosen.method not in ITERATIVE


@pytest.mark.parametrize(("iterations", "method"), [(10, "jacobi"), (200, "hypre")])
def test_jacobi_stays_only_while_it_is_cheaper(packages, iterations, method):
    chosen = choice(SOLID)
    for _ in range(20):
        chosen.note_solve(iterations if chosen.method == "jacobi" else 5, 1e-3)
        chosen.reconsider()
    assert chosen.method == method


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("growth", "drift"), [(0, 0), (60, 0), (0, 40)])
def test_each_method_solves_or_gives_way(method, growth, drift, capfd):
    """Growth makes the matrix indefinite, with a positive diagonal. Drift makes it unsymmetric."""
    square = Body(10, dim=2, comm=COMM)
    rates = [fem.Constant(square.mesh, float(rate)) for rate in (growth, drift)]
    source = rates[0] * square.u - rates[1] * square.u.dx(0) + 1
    problem = square.diffusion(Caputo(square.u, 0.5), source, square.walls)
    wanted = history_of(problem, Graded(1, 5, 2), plain=True)[1]
    square.values[:] = 0.0
    with as_large(method):
        found = history_of(problem, Graded(1, 5, 2))[1]
    assert np.abs(found - wanted).max() < 1e-6 * COMM.allreduce(np.abs(wanted).max(), MPI.MAX)
    assert capfd.readouterr() == ("", "")


def beam(held):
    """A viscoelastic beam that is pulled at both ends, and held at the faces that `held` marks."""
    box = mesh.create_box(COMM, [[0, 0, 0], [8, 1, 1]], [24, 3, 3])
    V = fem.functionspace(box, ("P", 1, (3,)))
    u, v, x = fem.Function(V), ufl.TestFunction(V), ufl.SpatialCoordinate(box)
    strain = ufl.sym(ufl.grad(u + Caputo(u, 0.4)))
    F = (ufl.inner(strain, ufl.grad(v)) - v[0].dx(0) * (1 + x[1])) * ufl.dx
    wall = mesh.locate_entities_boundary(box, 2, lambda x: x[0] < 1e-9)
    return Problem(F, u, [Dirichlet(0.0, wall)] * held)


@pytest.mark.parametrize("method", ["jacobi", "gamg"])
def test_iterations_do_not_hide_that_a_balanced_body_floats(method):
    with as_large(method), pytest.raises(fracfem.RunError, match="null space"):
        fracfem.solve(beam(held=False), Uniform(1, 2))


def test_multigrid_gains_by_the_rigid_motions(monkeypatch):
    def iterations():
        options = {"ksp_type": "cg", "pc_type": "gamg"}
        return fracfem.solve(beam(held=True), Uniform(1, 1), petsc_options=options).iterations

    knowing = iterations()["linear"]
    monkeypatch.setattr(multigrid, "_displaced_points", lambda _: None)
    assert knowing < 0.7 * iterations()["linear"]
