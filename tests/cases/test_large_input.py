"""Many regions, groups, parameters and comparisons run, and what is past a limit is refused."""

import math

import mpmath
import numpy as np
import pytest
from posing import Posed, grid
from runs import ROD, contents, write_case

import fracfem
from fracfem.cases.reading.reader import read_case
from fracfem.expressions.functions import mittag_leffler

BEDS = np.arange(1, 301)
COLUMN = (
    "".join(f"Point({k + 1}) = {{{k / 300}, 0, 0}};" for k in range(301))
    + "".join(f'Line({k}) = {{{k}, {k + 1}}}; Physical Curve("bed{k}") = {{{k}}};' for k in BEDS)
    + "Mesh.MeshSizeMin = 1;\n"
)


def by_bed(value):
    return {f"bed{k}": value(k) for k in BEDS.tolist()}


def test_beds_in_series_add_their_resistances():
    ends = [{"on": "xmin", "type": "dirichlet"}, {"on": "xmax", "type": "neumann", "value": 1}]
    equation = {"alpha": 1, "diffusion": by_bed(lambda k: f"{k} + 0*x")}
    posed = Posed(COLUMN, equation, ends, end=1e12, steps=1).solve()
    assert posed.at([1]) == pytest.approx(np.mean(1 / BEDS), rel=1e-8)


@pytest.mark.parametrize("space", [{}, {"method": "lumped"}, {"reaction": "interpolated"}], ids=str)
def test_each_bed_has_its_own_order_source_and_reaction(space):
    """u = t throughout, which L1 holds exactly."""
    equation = {
        "alpha": by_bed(lambda k: 0.2 + (k * 0.37) % 0.8),
        "source": by_bed(lambda k: f"t^(1 - alpha) / gamma(2 - alpha) + {k} * (t - u)"),
    }
    np.testing.assert_allclose(Posed(COLUMN, equation, space=space).solve().nodal(), 1, atol=1e-6)


def test_each_of_many_faces_feeds_its_own_flux():
    count = 40
    rim = [(k / 10, 0) for k in range(10)] + [(1, k / 10) for k in range(10)]
    rim += [(1 - x, 1 - y) for x, y in rim]
    script = "".join(f"Point({k}) = {{{x}, {y}, 0}};" for k, (x, y) in enumerate(rim, 1))
    for k in range(1, count + 1):
        script += f"Line({k}) = {{{k}, {k % count + 1}}}; Physical Curve({k}) = {{{k}}};"
    script += "Curve Loop(1) = {1:40}; Plane Surface(1) = {1}; Physical Surface(99) = {1};"
    script += "Transfinite Curve{1:40} = 2; Transfinite Surface{1} = {1, 11, 21, 31};\n"
    walls = [{"on": k, "type": "neumann", "value": f"{k} * t"} for k in range(1, count + 1)]
    assert Posed(script, {"alpha": 1}, walls, steps=1).solve().integral() == pytest.approx(82)


def test_parameters_may_come_in_any_order(tmp_path):
    chain = "".join(f'p{k} = "p{k - 1} + 1"\n' for k in range(3000, 0, -1))
    case = write_case(tmp_path, f"[parameters]\n{chain}p0 = 'alpha'\n{ROD}")
    assert read_case(case).parameters["p3000"] == 3000.5
    with pytest.raises(fracfem.InputError, match=r"defined by itself: p3000 → p2999 .* … → p3000"):
        read_case(case, ["parameters.p0=p3000"])


def test_nested_chains_of_comparisons_are_evaluated_once_each():
    source = "(0 < " * 30 + "x" + " < 2)" * 30
    posed = Posed(grid("interval", 4), {"alpha": 1, "source": source}, steps=1)
    assert posed.solve().integral() == pytest.approx(1)


@pytest.mark.parametrize(
    ("settings", "key"),
    [
        ("output.frames=1e9", "output.frames"),
        ("mesh.shape=box mesh.cells=1 output.probes= space.degree=16", "space.degree"),
        ("time.scheme=bdf2 time.corrections=[0.5] time.start_substeps=1e12", "time.start_substeps"),
    ],
)
def test_what_is_past_a_limit_is_refused_by_name_and_earlier_results_stay(tmp_path, settings, key):
    case, folder = write_case(tmp_path, ROD), tmp_path / "out"
    fracfem.run_case(case, output=folder)
    before = contents(folder)
    with pytest.raises(fracfem.InputError, match=key):
        fracfem.run_case(case, overrides=settings.split(), output=folder)
    assert contents(folder) == before


@pytest.mark.parametrize("alpha", [0.5, 1, 1.5])
@pytest.mark.parametrize("beta", [11, 20, 60, 150])
def test_mittag_leffler_keeps_its_digits_at_a_large_beta(alpha, beta):
    with mpmath.workdps(120):
        for z in (-0.9, 3, -0.9 * beta**alpha, -1.1 * beta**alpha, 1.1 * beta**alpha):
            terms = (mpmath.mpf(z) ** k * mpmath.rgamma(alpha * k + beta) for k in range(900))
            assert mittag_leffler(alpha, beta, z) == pytest.approx(
                float(sum(terms)), rel=1e-7, abs=0
            )


def test_mittag_leffler_vanishes_at_a_huge_beta_until_its_exponential_takes_over():
    assert not mittag_leffler(0.5, 1e9, [-1e9, -1, 0, 1, 1e4]).any()
    assert mittag_leffler(1, 200, 1500) == pytest.approx(math.exp(1500 - 199 * math.log(1500)))
