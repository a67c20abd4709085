"""Where users of similar programs got stuck. Each test stands for a kind of fault."""

import itertools
import json
import math

import numpy as np
import pytest
from runs import PLANE, ROD, decay, read_fields, read_series, read_summary, write_case
from support import python

from fracfem.errors import InputError
from fracfem.jobs.run import run_case

SQUARE = """
equation = { alpha = 0.5, initial = "sin(pi*x) * sin(pi*y)" }
boundary = [{ on = "all", type = "dirichlet" }]
space = { degree = 2 }
time = { end = 1, steps = 200 }
output = { probes = [[0.5, 0.5]], plots = false, times = [1] }
"""
CENTRE = pytest.approx(decay(2 * math.pi**2), abs=2e-5)


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return lambda text, *overrides: run_case(
        write_case(tmp_path, text), overrides=overrides, output="out"
    )


def write_square(path, *, mixed=False, n=12):
    """A unit square as gmsh saves it with no physical groups, three coordinates to a node."""
    nodes = [f"{i / n} {j / n} 0" for j, i in itertools.product(range(n + 1), repeat=2)]
    cells = []
    for j, i in itertools.product(range(n), repeat=2):
        a, b, c, d = (j * (n + 1) + i + offset for offset in (1, 2, n + 3, n + 2))
        triangles = [f"2 2 0 1 {a} {b} {c}", f"2 2 0 1 {a} {c} {d}"]
        cells += [f"3 2 0 1 {a} {b} {c} {d}"] if mixed and 2 * i < n else triangles
    text = "$MeshFormat\n2.2 0 8\n$EndMeshFormat\n"
    for name, lines in (("Nodes", nodes), ("Elements", cells)):
        body = "".join(f"{number} {line}\n" for number, line in enumerate(lines, start=1))
        text += f"${name}\n{len(lines)}\n{body}$End{name}\n"
    path.write_text(text)


def test_each_mode_of_the_initial_data_decays_at_its_own_rate(run):
    data = ["equation.initial=1.5 * sin(pi*x) - 0.5 * sin(3*pi*x)", "mesh.cells=512"]
    centre = run(ROD, *data, "time.steps=2000")["final"]["probes"][0]
    assert centre == pytest.approx(1.5 * decay(math.pi**2) + 0.5 * decay(9 * math.pi**2), abs=2e-6)
    heat = ["equation.alpha=1", "time.end=0.1", "time.steps=400", "time.scheme=bdf2"]
    wanted = 1.5 * math.exp(-0.1 * math.pi**2) + 0.5 * math.exp(-0.9 * math.pi**2)
    assert run(ROD, *data, *heat)["final"]["probes"][0] == pytest.approx(wanted, abs=1e-5)


@pytest.mark.parametrize("grading", [1, 3])
def test_saved_times_are_exact_and_add_no_step(run, grading):
    summary = run(PLANE, "output.times=[0.3, 0.35]", f"time.grading={grading}")
    assert (summary["steps"], summary["time"], len(read_series("out"))) == (10, 1.0, 11)
    fields = read_fields("out")
    assert [t for t, _ in fields] == [0.3, 0.35]
    for t, rows in fields:
        np.testing.assert_allclose(rows[:, 3], t * (1 + rows[:, 0] + 2 * rows[:, 1]), atol=1e-8)


def test_a_closed_domain_keeps_its_integral(run):
    closed = ROD.replace('[[boundary]]\non = "all"\ntype = "dirichlet"\n', "")
    fine = ["mesh.cells=512", "time.steps=2000", "output.probes=[[0]]"]
    summary = run(closed, "equation.initial=1 + cos(pi*x)", *fine)
    np.testing.assert_allclose(read_series("out")[:, 1], 1, rtol=0, atol=1e-9)
    assert summary["final"]["probes"] == pytest.approx([1 + decay(math.pi**2)], abs=2e-6)


@pytest.mark.parametrize(
    "reaction", ["", "(t * (1 + x + 2*y))^3 - u^3 + "], ids=["linear", "Newton"]
)
def test_boundary_values_move(run, reaction):
    summary = run(PLANE.replace('source = "', f'source = "{reaction}'))
    assert summary["final"]["probes"][1] == pytest.approx(2.5, abs=1e-8)


def test_probes_on_two_ranks_are_counted_once_or_refused_first(tmp_path):
    write_case(tmp_path, PLANE)
    script = """if True:
        from fracfem.cli.main import main
        assert main(["run", "case.toml", "--output", "out"]) == 0
        raise SystemExit(main(["run", "case.toml", "--set", "output.probes=[[2, 2]]"]))
    """
    done = python("-c", script, ranks=2, cwd=tmp_path)
    assert read_summary(tmp_path / "out")["final"]["probes"] == pytest.approx([1, 2.5, 4])
    assert done.returncode == 2
    (message,) = done.stderr.splitlines()
    assert "outside" in message
    assert not (tmp_path / "results").exists()


@pytest.mark.parametrize("overrides", [[], ["equation.advection=[0, 0]"]], ids=str)
def test_a_flat_mesh_with_no_groups_is_ordinary(run, tmp_path, overrides):
    write_square(tmp_path / "square.msh")
    assert run(SQUARE, "mesh.file=square.msh", *overrides)["final"]["probes"][0] == CENTRE


def test_triangles_with_quadrilaterals_keep_their_boundary(run, tmp_path):
    write_square(tmp_path / "square.msh", mixed=True)
    assert run(SQUARE, "mesh.file=square.msh")["final"]["probes"][0] == CENTRE


def test_fields_of_degree_two_open_with_graded_times_kept_apart(run):
    times = [(step / 200) ** 3 for step in (0, 1, 2, 3, 200)]
    run(SQUARE, "mesh.shape=rectangle", "mesh.cells=12", f"output.times={json.dumps(times)}")
    fields = read_fields("out")
    assert [t for t, _ in fields] == times
    assert {len(rows) for _, rows in fields} == {25**2}
    peaks = [rows[:, 3].max() for _, rows in fields]
    assert peaks == sorted(set(peaks), reverse=True)
    assert peaks[-1] == CENTRE


def test_mittag_leffler_is_right_far_along_the_negative_axis(run):
    summary = run(ROD, "equation.initial=mittag_leffler(0.5, -28)", "space.method=lumped")
    assert summary["range"][1] == pytest.approx(decay(28), abs=1e-13)


@pytest.mark.parametrize("alpha", ["0", "-0.1", "2.5", "nan", "0.5 + x", "x - 0.5"])
def test_an_order_out_of_range_is_named_with_the_range(run, alpha):
    with pytest.raises(InputError, match=r"(?s)alpha.*\b0\b.*\b[12]\b"):
        run(ROD, f"equation.alpha={alpha}")
