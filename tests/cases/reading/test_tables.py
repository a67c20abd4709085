"""The meaning of each key, its default, and what is refused."""

import contextlib
import re
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from posing import toml

from fracfem.cases.case import KEYS
from fracfem.cases.reading.reader import read_case
from fracfem.errors import InputError

CASE = """
[mesh]
shape = "rectangle"
cells = 4
[equation]
alpha = 0.5
[[boundary]]
on = "all"
type = "dirichlet"
[time]
end = 2
steps = 8
"""
FILE = "mesh={ file = 'a.msh' }"
FOKKER = "equation.kind=fokker-planck"
LEVY = "equation.kind=space-fractional; equation.beta=1.5; mesh.shape=interval"
SEEDED = settings(derandomize=True, database=None, deadline=None, max_examples=300)


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    path = tmp_path_factory.mktemp("cases") / "plate.toml"
    path.write_text(CASE)
    return path


def read(path, changes):
    return read_case(path, changes.split("; "))


def test_defaults(path):
    case = read_case(path)
    mesh, equation, space, time, output = (
        getattr(case, name) for name in ("mesh", "equation", "space", "time", "output")
    )
    assert (mesh.lower, mesh.upper, mesh.cells, mesh.cell) == ((0, 0), (1, 1), (4, 4), "triangle")
    data = (equation.diffusion, equation.source, equation.initial, case.boundaries[0].value)
    assert [value.tree.value for value in data] == [1, 0, 0, 0]
    assert (space.method, space.degree) == ("galerkin", 1)
    assert (space.projection, space.reaction) == ("l2", "quadrature")
    assert (time.scheme, time.nonlinearity, time.history) == ("l1", "implicit", "compressed")
    assert (time.history_tolerance, case.solver.tolerance) == (1e-8, 1e-8)
    assert (output.frames, output.plots, output.checkpoint_seconds) == (20, True, 600)
    assert output.directory == Path("results", "plate")
    grid = read(path, "space.method=finite-difference")
    assert (grid.mesh.cell, grid.space.projection) == ("quadrilateral", "auto")


def test_an_expression_stands_wherever_a_number_may(path):
    case = read(
        path,
        "parameters={ n = '2^m', m = 3, a = '1/4' }; equation.alpha=a; mesh.cells=['n', 'n/2']; "
        "time.steps=n^2; time.grading=(2 - alpha)/alpha; output.probes=[['a', '1 - a']]",
    )
    assert (case.equation.alpha, case.mesh.cells) == (0.25, (8, 4))
    assert (case.time.steps, case.time.grading, case.output.probes) == (64, 7, ((0.25, 0.75),))


def test_paths_are_relative_to_the_case(path):
    case = read(path, f"{FILE}; output.directory=out")
    assert (case.mesh.file, case.output.directory) == (path.parent / "a.msh", path.parent / "out")


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ("equation.difusion=1", "Did you mean 'diffusion'"),
        ("boundaries.on=all", "Did you mean 'boundary'"),
        ("time.scheme=bfd2", "Did you mean 'bdf2'"),
        ("boundary.type=dirchlet", "Did you mean 'dirichlet'"),
        ("mesh.cell=tetrahedron", "triangle, quadrilateral"),
        ("mesh.periodic=['z']", "`mesh.periodic` cannot be 'z'"),
        ("mesh.cells=", "`mesh.cells` is missing"),
        ("mesh.cells=2.5", "whole number"),
        ("mesh.cells=[1, 2, 3]", "one per axis"),
        ("mesh.upper=[1, 0]", "must exceed `lower`"),
        ("time.steps=; time.scheme=l2", "needs `steps`, or a `tolerance`"),
        ("time.steps=0", "at least 1"),
        ("time.steps=true", "not true"),
        ("time.end=inf", "positive number"),
        ("time.end=x", "must be a constant"),
        ("time.grading=0.5", "at least 1"),
        ("time.scheme=bdf2; time.grading=2", "needs uniform steps"),
        ("time.scheme=bn-theta", "`time.theta` is missing"),
        ("time.scheme=bdf2; time.corrections=[0.5, 0.5]", "distinct positive"),
        *((f"equation.alpha={alpha}", "0 < alpha ≤ 1") for alpha in (0, -0.1, 2.01, 2.5, "nan")),
        (f"{FOKKER}; equation.alpha=0.5 + t", "may depend only on x, y, z"),
        ("equation.alpha=[0.8, 0.3]; equation.weights=[1]", "each of the 2 orders"),
        ("equation.alpha=[0.8, 0.3]; equation.weights=[1, -1]", "at least 0"),
        ("equation.alpha=[0.8, 0.3]; equation.source=alpha", "no single value"),
        ("equation.tempering=-1", "at least 0"),
        ("equation.initial=u", "'u' has no meaning here"),
        ("equation.diffusion=[[1, 0], [1]]", "square list"),
        ("equation.bounds=[1, 0]", "low < high"),
        ("boundary.type=robin", "`boundary.1.coefficient` is missing"),
        ("space.method=lumped; space.degree=2", "must be 1"),
        (f"{FILE}; space.method=finite-difference", "method = 'lumped'"),
        ("output.times=[3]", "between 0 and the end"),
        ("output.probes=[0.5, 0.5]", "list of points"),
        ("output.probes=[[0, 5, 0, 5]]", "decimal comma"),
        ("parameters={ a = 'b', b = 'a' }", "a → b → a"),
        ("parameters={ t = 1 }", "built-in name"),
        ("parameters={ a = '1/0' }", "must be finite"),
        (f"{FOKKER}; equation.alpha=1.5", "0 < alpha ≤ 1"),
        (f"{FOKKER}; equation.source=u", "'u' has no meaning here"),
        (f"{FOKKER}; time.scheme=bdf2", "'bdf2' does not apply to fokker-planck"),
        (f"{FOKKER}; time.scheme=alikhanov", "'alikhanov' does not apply to fokker-planck"),
        (f"{LEVY}; equation.beta=1", "1 < beta ≤ 2"),
        (f"{LEVY}; mesh.shape=box", "needs an interval"),
        (f"{LEVY}; boundary.value=1", "zero ends"),
    ],
)
def test_a_bad_value_is_named(path, changes, message):
    with pytest.raises(InputError, match=re.escape(message)):
        read(path, changes)


@pytest.mark.parametrize(
    "changes",
    [
        "mesh.size=0.1",
        f"{FILE}; mesh.size=0.1",
        f"{FILE}; mesh.cells=4",
        "equation.beta=1.5",
        "equation.weights=[1]",
        "equation.initial_rate=1",
        "equation.alpha_distribution={}; equation.alpha=0.5",
        f"{FOKKER}; equation.tempering=1",
        f"{FOKKER}; time.nonlinearity=lagged",
        f"{LEVY}; equation.advection=[1]",
        "boundary.1.coefficient=1",
        "space.method=lumped; space.reaction=interpolated",
        "time.theta=0.25",
        "time.corrections=none",
        "time.scheme=bdf2; time.start_substeps=4",
        "time.tolerance=1e-3; time.steps=8",
        "time.history=direct; time.history_tolerance=1e-6",
    ],
)
def test_a_key_that_would_be_ignored_is_refused(path, changes):
    key = changes.split("; ")[-1].partition("=")[0]
    with pytest.raises(InputError, match=f"`{key}` does not apply"):
        read(path, changes)


def assert_written_back(case):
    copy = case.path.with_name("copy.toml")
    copy.write_text(case.to_toml(), encoding="utf-8")
    again = read_case(copy)
    assert (again.identity(), again.to_toml()) == (case.identity(), case.to_toml())
    assert (again.equation, again.time, again.mesh) == (case.equation, case.time, case.mesh)


@pytest.mark.parametrize(
    "changes",
    [
        FOKKER,
        LEVY,
        f"{FILE}; equation.alpha={{ 'a b' = 0.3, c = 'x' }}; equation.diffusion={{ c = [1, 'u'] }}",
        "equation.alpha=; equation.alpha_distribution={ to = 0.5, density = 'alpha' }",
        "equation.alpha=[1.5, 0.5]; equation.bounds=[0, inf]; output.times=[]",
        "time={ end = 1, tolerance = 1e-3 }; solver.petsc={ ksp_view = true }; mesh.periodic=x",
        "time.scheme=bn-theta; time.theta=0; time.corrections=[0.5]; time.start_substeps=4",
    ],
)
def test_a_case_that_is_written_back_reads_the_same(path, changes):
    assert_written_back(read(path, changes))


WORDS = ["x", "alpha", "1/0", "0,5", "", "all", "robin", "bdf3", "lumped", "box", "none", "a.geo"]
VALUES = st.recursive(
    st.sampled_from([0, 1, 2, 0.5, True, 10**400, *WORDS]) | st.floats() | st.text(max_size=4),
    lambda values: (
        st.lists(values, max_size=3)
        | st.dictionaries(st.sampled_from(["a", "to", "density"]), values, max_size=2)
    ),
    max_leaves=4,
)
NAMES = ["parameters", *KEYS, *(f"{table}.{key}" for table, keys in KEYS.items() for key in keys)]


@SEEDED
@given(st.dictionaries(st.sampled_from(NAMES), VALUES, min_size=1, max_size=2))
def test_any_value_under_any_key_is_read_for_good_or_refused(path, changes):
    try:
        case = read_case(path, [f"{key}={toml(value)}" for key, value in changes.items()])
    except InputError:
        return
    assert_written_back(case)


@SEEDED
@given(st.integers(0, len(CASE)), st.integers(0, 6), st.binary(max_size=4))
def test_a_damaged_file_is_read_for_good_or_refused(path, start, length, patch):
    damaged, case = path.with_name("damaged.toml"), None
    damaged.write_bytes(CASE[:start].encode() + patch + CASE[start + length :].encode())
    with contextlib.suppress(InputError):
        case = read_case(damaged)
    if case is not None:
        assert_written_back(case)
