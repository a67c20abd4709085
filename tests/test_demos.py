"""Small versions of the demos with their own forms, against mathematics."""

import runpy

import mpmath
import numpy as np
import pytest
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
