"""Exit statuses and messages."""

import os
import re
from pathlib import Path

import pytest
from runs import PLANE, ROD, assert_same_results, read_summary, write_case
from support import launcher, python, run

from fracfem.cli.main import main
from fracfem.cli.new import examples


@pytest.fixture(autouse=True)
def case(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return write_case(tmp_path, ROD)


def fracfem(words, ranks):
    return python("-m", "fracfem", *words.split(), ranks=ranks)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("rnu case.toml", "Did you mean 'run'"),
        ("run", "CASE"),
        ("run missing.toml", "missing.toml"),
        ("run case.toml --resum", "Did you mean '--resume'"),
        ("run case.toml --stop-after -1", "--stop-after"),
        ("run case.toml --stop-after soon", "--stop-after"),
        ("run case.toml --set time.stpes=3", "steps"),
        ("study case.toml --refine tme --levels 2", "Did you mean 'time'"),
        ("study case.toml --refine time --levels 0", "--levels"),
        ("study case.toml --refine space --levels 39", "memory.*fewer --levels"),
        ("study case.toml --refine time --levels 39", "memory.*fewer --levels"),
        ("study case.toml --refine space --levels 2 --reference-steps 500", "--refine time"),
        ("study case.toml --refine time --levels 2 --reference-steps 40", "more than the 40"),
        ("new alen-cahn", "Did you mean 'allen-cahn'"),
        ("new", "already exists"),
    ],
)
def test_bad_input_gets_status_2_and_one_line(words, message, capsys, tmp_path):
    assert main(words.split()) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert re.match(f"error: .*{message}", line)
    assert [path.name for path in tmp_path.iterdir()] == ["case.toml"]


@pytest.mark.parametrize("example", [name for name, _ in examples()])
def test_every_example_runs_as_it_is(example, capsys):
    assert main(["new", example, "mine.toml"]) == 0
    assert "case.toml" not in Path("mine.toml").read_text(encoding="utf-8")
    assert main(["run", "mine.toml", "--set", "output.plots=false"]) == 0
    assert capsys.readouterr().err == ""
    assert read_summary("results/mine")["status"] == "finished"


def test_a_log_gets_plain_lines_and_quiet_gets_none(capsys):
    assert main(["run", "case.toml"]) == 0
    printed = capsys.readouterr().out
    assert "100%  step 20/20" in printed
    assert "\r" not in printed and "\x1b" not in printed
    assert main(["run", "case.toml", "--quiet"]) == 0
    assert capsys.readouterr() == ("", "")


def test_a_log_that_cannot_be_written_does_not_end_the_run():
    reader, writer = os.pipe()
    os.close(reader)
    with open(writer, "w") as closed:
        words = [*launcher(1), "-m", "fracfem", "run", "case.toml"]
        done = run(words, stdout=closed)
    assert (done.returncode, done.stderr) == (0, "")
    assert read_summary("results/case")["status"] == "finished"


def test_a_run_goes_on_with_any_number_of_ranks(tmp_path):
    write_case(tmp_path, PLANE.replace("source = ", 'initial = "x * y"\nsource = '))
    assert main(["run", "case.toml", "--output", "whole"]) == 0
    assert main(["run", "case.toml", "--output", "out", "--stop-after", "4"]) == 0
    for ranks, options in [(3, "--stop-after 4"), (2, "--set output.plots=true")]:
        done = fracfem(f"run case.toml --output out --resume {options}", ranks)
        assert (done.returncode, done.stderr) == (0, "")
        assert done.stdout.count("results") == 1
    assert_same_results("out", "whole")
    assert (tmp_path / "out/field.png").exists()


def test_warnings_and_failures_are_printed_once_under_mpi():
    blow_up = "--set equation.source=12*u^3 --set equation.initial=3*sin(pi*x) --set time.steps=400"
    done = fracfem(f"run case.toml {blow_up}", ranks=2)
    summary = read_summary("results/case")
    assert done.returncode == 1
    warnings = [f"warning: {text}\n" for text in summary["warnings"]]
    assert done.stderr == f"{''.join(warnings)}error: {summary['failure']}\n"


def test_a_disk_that_fills_for_one_rank_fails_once_and_the_run_resumes(tmp_path):
    script = """if True:
        import resource
        from mpi4py import MPI
        from fracfem.cli.main import main
        assert main("run case.toml --output out --stop-after 3".split()) == 0
        if MPI.COMM_WORLD.rank == 1:
            resource.setrlimit(resource.RLIMIT_FSIZE, (100, 100))
        raise SystemExit(main("run case.toml --output out --resume".split()))
    """
    write_case(tmp_path, ROD + "[solver]\ntolerance = 1e-11")
    done = python("-c", script, ranks=2, timeout=120)
    assert done.returncode == 1
    assert re.fullmatch(r"error: .*t = .*Free some space.*--resume\.\n", done.stderr)
    assert main(["run", "case.toml", "--output", "out", "--resume"]) == 0
    assert main(["run", "case.toml", "--output", "whole"]) == 0
    assert_same_results("out", "whole")


def test_an_error_on_one_rank_alone_ends_them_all():
    script = """if True:
        from mpi4py import MPI
        from fracfem.cli import main, reporting
        reporting.PATIENCE = 0.1
        main._execute = lambda *_: 1 / 0 if MPI.COMM_WORLD.rank else MPI.COMM_WORLD.Barrier()
        main.main(["new"])
    """
    done = python("-c", script, ranks=2, timeout=60)
    assert done.returncode == 1
    assert done.stderr.count("error on rank 1: ZeroDivisionError") == 1
    assert "Traceback" not in done.stderr


def test_a_missing_dolfinx_is_named_with_the_cure(monkeypatch, capsys):
    monkeypatch.setattr("importlib.util.find_spec", lambda name: None)
    assert main(["run", "case.toml"]) == 2
    assert "[binary]" in capsys.readouterr().err


def test_a_log_gets_plain_lines_under_mpi():
    done = fracfem("run case.toml", ranks=2)
    assert "\n100%  step 20/20" in done.stdout
    assert "\x1b" not in done.stdout
