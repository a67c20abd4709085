"""What a run says of its start and its errors, and a run whose plots fail."""

import errno
import math

import numpy as np
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg
from runs import ROD, ROD_EXACT, contents, read_fields, read_series, read_summary, write_case

import fracfem
from fracfem.jobs.results.monitor import Monitor

INLET = ["equation.initial=0", "boundary.on=xmin", "boundary.value=1"]


@pytest.fixture(autouse=True)
def case(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_case(tmp_path, ROD)


def run(*overrides, output="out", **options):
    return fracfem.run_case("case.toml", overrides=overrides, output=output, **options)


def read_errors(folder):
    return np.loadtxt(f"{folder}/errors.csv", delimiter=",", skiprows=1)


@pytest.mark.parametrize("setting", ["space.degree=1", "space.degree=2", "space.projection=ritz"])
def test_the_state_at_the_start_stays_within_the_data_beside_an_inlet(setting):
    assert run(*INLET, setting, stop_after=0)["range"] == [0, 0]
    run(*INLET, setting, resume=True)
    assert not read_series("out")[0].any()
    assert not read_fields("out")[0][1][:, 3].any()


def test_the_steps_start_from_the_projection_all_the_same():
    """With no diffusion, u stays as it starts. The mass matrix's rows 1, 4, 1 give √3 − 2."""
    assert run(*INLET, "equation.diffusion=0")["final"]["min"] == pytest.approx(math.sqrt(3) - 2)


def test_the_error_at_each_time_is_kept_across_a_stop():
    """u stays 0, so its error is the exact solution's own size."""
    settings = ["equation.initial=0", "equation.exact=t^2 * sin(pi*x)", "output.plots=true"]
    run(*settings, stop_after=7)
    error = run(*settings, resume=True)["error"]
    times = read_series("out")[1:, 0]
    np.testing.assert_allclose(read_errors("out"), np.column_stack([times, times**2]), rtol=1e-14)
    assert error["h1"] == pytest.approx(math.pi / math.sqrt(2))
    assert contents("out")["errors.csv"].startswith(b"t,error_max\n")
    assert contents("out")["errors.png"].startswith(b"\x89PNG")
    run()
    assert not {"errors.csv", "errors.png"} & contents("out").keys()


def test_a_file_of_the_users_is_not_taken_for_the_errors(tmp_path):
    write_case(tmp_path, "mine", "errors.csv")
    with pytest.warns(fracfem.FracfemWarning, match="errors.csv and errors.png are not written"):
        run(ROD_EXACT, output=".")
    assert (tmp_path / "errors.csv").read_text() == "mine"


@pytest.mark.parametrize("exact", [[], [ROD_EXACT]], ids=["finer", "exact"])
@pytest.mark.parametrize("degree", [1, 2])
def test_the_gradient_converges_with_the_degree_of_the_elements(degree, exact):
    settings = [
        *exact,
        f"space.degree={degree}",
        "mesh.cells=4",
        "time.steps=200",
        "time.scheme=l2",
    ]
    rows = fracfem.study("case.toml", refine="space", levels=2, overrides=settings)
    assert list(rows[1])[-2:] == ["error_h1", "rate_h1"]
    assert rows[1]["rate_h1"] == pytest.approx(degree, abs=0.1)


@pytest.mark.parametrize("drawn", [0, 2])
def test_after_a_disk_fills_at_a_plot_resuming_only_draws(monkeypatch, drawn):
    run("output.plots=true", output="whole")
    draw, calls = FigureCanvasAgg.print_png, iter(range(9))

    def filling(*arguments, **options):
        if next(calls) >= drawn:
            raise OSError(errno.ENOSPC, "No space left on device")
        draw(*arguments, **options)

    with monkeypatch.context() as patch, pytest.raises(fracfem.RunError, match="`resume=True`"):
        patch.setattr(FigureCanvasAgg, "print_png", filling)
        run("output.plots=true")
    assert read_summary("out")["status"] == "failed"
    monkeypatch.setattr(Monitor, "measure", lambda *_: pytest.fail("A step was taken again."))
    assert run("output.plots=true", resume=True)["status"] == "finished"
    ours, wanted = contents("out"), contents("whole")
    assert ours.keys() == wanted.keys()
    assert [name for name in ours if ours[name] != wanted[name]] == ["summary.json"]


def test_the_h1_projection_does_not_weigh_by_the_diffusion():
    """In one dimension, the projection by the plain Laplacian interpolates."""
    settings = ["equation.diffusion=exp(9*x)", "space.projection=h1"]
    assert run(*settings, stop_after=0)["final"]["probes"][0] == pytest.approx(1, abs=1e-10)


def test_lumped_mass_on_distorted_cells_reports_the_total_of_narrow_data(tmp_path):
    disc = 'SetFactory("OpenCASCADE"); Disk(1) = {0, 0, 0, 1}; Mesh.RecombineAll = 1;\n'
    spot = "400 * (abs(x - 0.3) < 0.025) * (abs(y - 0.3) < 0.025)"
    tables = {
        "mesh": {"file": write_case(tmp_path, disc, "disc.geo"), "size": 0.3},
        "equation": {"alpha": 1, "initial": spot, "source": spot},
        "space": {"method": "lumped"},
        "time": {"end": 0.1, "steps": 4},
        "output": {"plots": False},
    }
    fracfem.run_case(tables, output="out")
    t, integral = read_series("out").T[:2]
    np.testing.assert_allclose(integral, 1 + t, rtol=1e-3)
