"""Small versions of the demos with their own forms, against mathematics."""

import json
import runpy

import mpmath
import nbformat
import numpy as np
import pytest
from nbclient import NotebookClient
from scipy.special import erfcx
from support import ROOT, python

import fracfem


def demo(name):
    return runpy.run_path(str(ROOT / "demos" / f"{name}.py"))


def test_the_beam_creeps_as_the_mittag_leffler_function():
    beam = demo("viscoelastic_beam")
    times, deflections, _ = beam["creep"](0.5, cells=(20, 1), steps=100)
    # E_½(−z) = erfcx(z). The shape holds on any mesh, and the height for a slender beam.
    elastic = deflections / (1 - erfcx(np.sqrt(times / beam["TAU"])))
    assert np.abs(deflections * (1 - elastic[-1] / elastic)).max() < 1e-3 * elastic[-1]
    assert elastic[-1] == pytest.approx(beam["ELASTIC"], rel=1e-2)


def amplitudes(pattern, wavenumber, time):
    """Of a ripple in the linearised equations, by Talbot's inversion of their Laplace transform."""
    (a, s), alpha, beta = pattern["EVEN"], pattern["ALPHA"], pattern["BETA"]
    reaction = mpmath.matrix([[2 * a * s - 1, a**2], [-2 * a * s, -(a**2)]])
    spreading = wavenumber**2 * mpmath.diag([1, pattern["DIFFUSION"]])

    def transform(z):
        system = mpmath.diag([z**alpha, z**beta]) + spreading - reaction
        return mpmath.lu_solve(system, [z ** (alpha - 1), 0])

    return [float(mpmath.invertlaplace(lambda z, i=i: transform(z)[i], time)) for i in (0, 1)]


@pytest.mark.parametrize(("waves", "grows"), [(4, True), (10, False)])
def test_a_ripple_in_the_pattern_follows_the_linear_theory(waves, grows):
    pattern, size = demo("pattern"), 1e-4
    wavenumber = 2 * np.pi * waves / pattern["SIDE"]
    # A sine, unlike a cosine, would feel closed walls.
    problem = pattern["pose"]((64 * waves, 2), lambda x: size * np.sin(wavenumber * x[0]))
    fracfem.solve(problem, fracfem.Graded(3.0, 60, 2.0), fracfem.L2(), tolerance=1e-11)
    expected = amplitudes(pattern, wavenumber, 3.0)
    assert (expected[0] > 1) == grows
    for index, amplitude in enumerate(expected):
        x, _, values = pattern["gathered"](problem.u.sub(index))
        ripple = (values - pattern["EVEN"][index]) / size
        assert ripple == pytest.approx(amplitude * np.sin(wavenumber * x), abs=abs(amplitude) / 100)


@pytest.mark.parametrize(
    ("name", "sizes"),
    [
        ("viscoelastic_beam", {"cells": (10, 1), "steps": 30}),
        ("pattern", {"cells": (16, 16), "end": 10.0, "steps": 10}),
    ],
)
def test_two_ranks_say_and_draw_what_one_does(name, sizes, tmp_path, monkeypatch, capsys):
    script = f"import {name}; {name}.main(**{sizes})"
    result = python("-c", script, ranks=2, cwd=tmp_path, env={"PYTHONPATH": str(ROOT / "demos")})
    assert result.returncode == 0, result.stderr
    assert (tmp_path / "results" / f"{name}.png").read_bytes().startswith(b"\x89PNG")
    monkeypatch.chdir(tmp_path)
    demo(name)["main"](**sizes)
    assert result.stdout == capsys.readouterr().out


def outlet(beta, time):
    """Of the notebook's fracture, by Laplace's method, with no diffusion along it in the rock."""
    width, in_rock, in_fracture, exchange = 0.05, 0.01, 4.0, 5.0

    def transform(s):
        decay = mpmath.sqrt(s**0.5 / in_rock)
        uptake = 1 / (1 / exchange + 1 / (2 * in_rock * decay * mpmath.tanh(decay / 2)))
        return 1 / (s * mpmath.cosh(2 * mpmath.sqrt((s**beta + uptake / width) / in_fracture)))

    return float(mpmath.invertlaplace(transform, time))


def test_the_notebook_is_stored_bare_and_runs_in_a_kernel():
    notebook = nbformat.read(ROOT / "demos" / "fracture.ipynb", as_version=4)
    cells = [cell for cell in notebook.cells if cell.cell_type == "code"]
    assert not any(cell.outputs or cell.execution_count for cell in cells)
    results = "[times, heat, lingering, arrivals[0.3][1], arrivals[0.9][1]]"
    report = nbformat.v4.new_code_cell(f"print([values.tolist() for values in {results}])")
    notebook.cells.append(report)
    NotebookClient(notebook, timeout=300).execute()
    outputs = [output for cell in cells for output in cell.outputs]
    assert sum("image/png" in output.get("data", ()) for output in outputs) == 3
    assert not any("FracfemWarning" in output.get("text", "") for output in outputs)
    times, heat, lingering, *arrivals = map(np.array, json.loads(report.outputs[0].text))
    assert heat == pytest.approx(np.exp(-(np.pi**2) / 4 * times), abs=5e-3)
    assert lingering == pytest.approx(erfcx(np.pi**2 / 4 * times**0.5), abs=5e-3)
    for beta, curve in zip((0.3, 0.9), arrivals, strict=True):
        assert curve[[39, 79]] == pytest.approx([outlet(beta, 0.5), outlet(beta, 4)], rel=0.03)
