"""Assembly by batches of cells gives what DOLFINx gives, and leaves to it what it cannot take."""

import gc

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, jit, mesh
from problems import VERTEX
from support import python
from ufl import conditional, div, dot, grad, inner
from ufl.algorithms import expand_derivatives

from fracfem.assembly.batched import lanes
from fracfem.assembly.batched.assemblers import (
    BatchedMatrix,
    BatchedVector,
    repeated_matrix,
    repeated_vector,
)
from fracfem.assembly.matrices import LocalMatrix, LocalVector

COMM = MPI.COMM_WORLD
random = np.random.default_rng(COMM.rank)


@pytest.fixture(autouse=True)
def quick_compiler(monkeypatch):
    options = jit.DOLFINX_DEFAULT_JIT_OPTIONS
    monkeypatch.setitem(options, "cffi_extra_compile_args", (["-O0", "-g0"], ""))


def bent(cell, *, degree=1, lifted=False):
    """Seven or more uneven cells, so that the last batch is not full."""
    kind = getattr(mesh.CellType, cell)
    if cell == "interval":
        flat = mesh.create_unit_interval(MPI.COMM_SELF, 7)
    elif cell in ("triangle", "quadrilateral"):
        flat = mesh.create_unit_square(MPI.COMM_SELF, 3, 3, kind)
    else:
        flat = mesh.create_unit_cube(MPI.COMM_SELF, 3, 1, 3, kind)
    dim = flat.topology.dim
    nodes = fem.functionspace(flat, ("P", degree))
    x = nodes.tabulate_dof_coordinates()
    x = (x + 0.1 * np.sin(x @ [[1, 2, 1], [2, 1, 1], [1, 1, 2]]))[:, : dim + lifted].copy()
    cells = nodes.dofmap.list.astype(np.int64)
    mine = slice(None if COMM.rank == 0 else 0)
    element = basix.ufl.element("P", cell, degree, shape=(dim + lifted,))
    return mesh.create_mesh(COMM, cells[mine], ufl.Mesh(element), x[mine])


def filled(domain, element):
    function = fem.Function(fem.functionspace(domain, element))
    function.x.array[:] = random.uniform(0.1, 0.9, len(function.x.array))
    return function


def assert_as_dolfinx(form, u=None, *, batched=True):
    """Compare the vector and, given u, its Jacobian, after the inputs have changed in place."""
    form = expand_derivatives(form)
    pairs = [(repeated_vector(form), LocalVector(form))]
    if u is not None:
        tangent = expand_derivatives(ufl.derivative(form, u))
        pairs.append((repeated_matrix(tangent), LocalMatrix(tangent)))
    gc.collect()
    for ours, theirs in pairs:
        assert isinstance(ours, BatchedVector | BatchedMatrix) == batched
        ours.assemble()
        for function in form.coefficients():
            function.x.array[:] *= 0.9
        for constant in form.constants():
            constant.value *= 1.1
        got, wanted = (
            part.array if part.assemble() is not None else part.csr.toarray()
            for part in (ours, theirs)
        )
        assert np.isfinite(wanted).all() and wanted.any()
        assert np.abs(got - wanted).max() <= 1e-13 * np.abs(wanted).max()


@pytest.mark.parametrize(
    ("cell", "degree", "shape"),
    [
        ("interval", 3, {}),
        ("triangle", 3, {"degree": 2}),
        ("triangle", 1, {"lifted": True}),
        ("quadrilateral", 2, {}),
        ("tetrahedron", 1, {}),
        ("hexahedron", 1, {}),
    ],
)
def test_a_nonlinear_flux_on_every_kind_of_cell(cell, degree, shape):
    domain = bent(cell, **shape)
    u = filled(domain, ("P", degree))
    v, x = ufl.TestFunction(u.function_space), ufl.SpatialCoordinate(domain)
    flux = ufl.exp(-u) * grad(u) + u * x
    assert_as_dolfinx((dot(flux, grad(v)) + u**3 * v) * ufl.dx(degree=3), u)


def test_a_system_with_tensors_and_other_spaces():
    domain = bent("triangle")
    parts = [
        basix.ufl.element("P", "triangle", 2, shape=(2,)),
        basix.ufl.element("DG", "triangle", 0),
    ]
    both = filled(domain, basix.ufl.mixed_element(parts))
    (w, p), (v, q) = ufl.split(both), ufl.TestFunctions(both.function_space)
    stored = filled(domain, basix.ufl.quadrature_element("triangle", (2,), degree=2))
    stiffness = fem.Constant(domain, np.array([[1.0, 2.0], [3.0, 4.0]]))
    strain = ufl.Identity(2) + filled(domain, ("P", 1, (2, 2))) * grad(w)
    form = inner(ufl.det(strain) * stiffness * strain.T, grad(v)) - p * div(v)
    assert_as_dolfinx((form + dot(stored, w) * p * q) * ufl.dx(degree=2), both)


@pytest.mark.parametrize("cell", ["interval", "triangle"])
def test_a_vector(cell):
    domain = bent(cell)
    u = filled(domain, ("P", 1, (domain.topology.dim,)))
    v = ufl.TestFunction(u.function_space)
    assert_as_dolfinx(dot(grad(u) * u, v) * ufl.dx(degree=2), u)


def test_regions_rules_and_faces_in_one_form():
    domain = bent("triangle")
    u = filled(domain, ("P", 1))
    v = ufl.TestFunction(u.function_space)
    cells = np.arange(len(domain.geometry.dofmaps[0]), dtype=np.int32)
    dx = ufl.dx(subdomain_data=mesh.meshtags(domain, 2, cells, cells % 3))
    custom = {
        "quadrature_rule": "custom",
        "quadrature_points": np.array([[0.1, 0.2], [0.6, 0.3]]),
        "quadrature_weights": np.array([0.4, 0.1]),
    }
    form = u**2 * v * dx(1, metadata=VERTEX) + u**3 * v.dx(0) * dx(2, metadata=custom)
    assert_as_dolfinx(form + u * v * dx(7, degree=2), u)
    assert_as_dolfinx(form + u * v * ufl.ds(degree=2))


@pytest.mark.parametrize("vector_library", [True, False])
def test_every_function_and_condition(vector_library, monkeypatch):
    if not vector_library:  # as on another processor
        monkeypatch.setattr(lanes, "has_avx2", lambda: False)
        monkeypatch.setattr(lanes, "_vector_library", lambda: None)
        monkeypatch.setattr("fracfem.assembly.batched.libraries.prelude", lanes.prelude.__wrapped__)
    u = filled(bent("interval"), ("DG", 0))
    undefined = ufl.sqrt(u - 0.5)
    terms = [kind(u) for kind in lanes.FUNCTIONS] + [
        kind(u, 1 + u) for kind in lanes.FUNCTIONS_OF_TWO
    ]
    terms += [abs(u - 0.5), conditional(u > 0.5, undefined, 1 / u)]
    for extreme in (ufl.min_value, ufl.max_value):
        terms += [extreme(undefined, 0.3), extreme(0.3, undefined)]
    level = ufl.min_value(u, 0.5)
    tests = [compare(level, 0.5) for compare in (ufl.eq, ufl.ne, ufl.lt, ufl.le, ufl.gt, ufl.ge)]
    tests += [ufl.And(u > 0.3, u < 0.6), ufl.Or(u < 0.3, u > 0.6), ufl.Not(u > 0.4)]
    terms += [conditional(test, 1, u) for test in tests]
    total = sum((1 + place) * term for place, term in enumerate(terms))
    assert_as_dolfinx(total * ufl.TestFunction(u.function_space) * ufl.dx(degree=1))


def test_functions_are_exact_where_a_state_of_rest_needs_it():
    zero = filled(bent("interval"), ("DG", 0))
    zero.x.array[:] = 0
    terms = [ufl.exp(zero) - 1, ufl.cos(zero) - 1, ufl.cosh(zero) - 1, ufl.ln(1 + zero)]
    terms += [ufl.sin(zero), ufl.tanh(zero), zero**1.5, (1 + zero) ** 1.5 - 1]
    form = sum(map(abs, terms)) * ufl.TestFunction(zero.function_space) * ufl.dx(degree=1)
    assert not repeated_vector(form).assemble().any()


def test_other_elements_and_second_derivatives_are_left_to_dolfinx():
    domain = bent("triangle")
    u, flux = filled(domain, ("P", 2)), filled(domain, ("RT", 1))
    v = ufl.TestFunction(u.function_space)
    form = dot(flux, grad(v)) * ufl.dx(degree=1) + div(grad(u)) * v * ufl.dx(degree=2)
    assert_as_dolfinx(form, batched=False)


def test_a_cached_loop_needs_no_compiler_and_a_damaged_one_is_mended(tmp_path, monkeypatch):
    u = filled(bent("interval"), ("DG", 0))
    form = u * u * ufl.TestFunction(u.function_space) * ufl.dx(degree=1)
    wanted = LocalVector(form).assemble()

    def use(name):
        (tmp_path / name).mkdir(exist_ok=True)
        monkeypatch.setitem(jit.DOLFINX_DEFAULT_JIT_OPTIONS, "cache_dir", (tmp_path / name, ""))
        return repeated_vector(form)

    use("first")
    (tmp_path / "second").mkdir()
    for path in (tmp_path / "first").iterdir():
        (tmp_path / "second" / path.name).touch()
    assert use("second").assemble() == pytest.approx(wanted, rel=1e-14)
    monkeypatch.setenv("CC", "/no/compiler")
    assert isinstance(use("first"), BatchedVector) and isinstance(use("second"), BatchedVector)


def test_dolfinx_assembles_if_the_compiler_refuses_a_loop(monkeypatch):
    monkeypatch.setattr("fracfem.assembly.batched.libraries.prelude", lambda: "#error")
    u = filled(bent("interval"), ("DG", 0))
    assert_as_dolfinx(u * u * ufl.TestFunction(u.function_space) * ufl.dx(degree=1), batched=False)


def test_on_two_ranks():
    chosen = ["-k", "regions or vector and triangle or refuses"]
    done = python("-m", "pytest", "-q", "-p", "no:cacheprovider", __file__, *chosen, ranks=2)
    assert done.returncode == 0, done.stdout + done.stderr
