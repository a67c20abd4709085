"""A job that is called from Python leaves the process as it was, and speaks to that caller."""

import ast
import re
from base64 import b64decode
from textwrap import dedent

import nbformat
import pytest
from nbclient import NotebookClient
from runs import ROD, write_case
from support import ROOT, python

import fracfem
from fracfem.cli.commands import JOBS
from fracfem.cli.main import main

ON_TWO_RANKS = """
    import ctypes, signal, warnings
    import fracfem, fracfem.jobs.study

    # A handler of which Python knows nothing.
    libc, caught = ctypes.CDLL(None), []
    handler = ctypes.CFUNCTYPE(None, ctypes.c_int)(caught.append)
    signal.signal(signal.SIGINT, signal.default_int_handler)
    numbers = [signal.SIGINT, signal.SIGTERM, signal.SIGUSR1]
    for number in numbers:
        libc.signal(number, handler)

    too_few = ["time.steps=8", "time.scheme=bdf6"]
    assert len(fracfem.run_case("case.toml", overrides=too_few)["warnings"]) == 1
    fracfem.study("case.toml", refine="space", levels=1, overrides=too_few)
    for number in numbers:
        signal.raise_signal(number)
    assert caught == numbers

    warnings.simplefilter("error", fracfem.FracfemWarning)
    try:
        fracfem.run_case("case.toml", overrides=too_few)
    except fracfem.FracfemWarning:
        print("raised")
"""


@pytest.fixture(autouse=True)
def case(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_case(tmp_path, ROD)


def test_handlers_of_c_libraries_are_put_back_and_one_rank_warns():
    done = python("-c", dedent(ON_TWO_RANKS), ranks=2)
    assert done.returncode == 0, done.stderr
    assert done.stderr.count("The first 5 steps") == 2 and done.stdout.count("raised") == 2


@pytest.mark.parametrize(
    ("job", "keywords", "words", "in_python", "as_command"),
    [
        ("run", {"resume": 1, "overwrite": 1}, "--resume --overwrite", "`resume=True`", "--resume"),
        ("run", {"stop_after": -1}, "--stop-after -1", "`stop_after` takes", "--stop-after takes"),
        ("run", {"overrides": ["a.b="]}, "--set a.b=", '`overrides=["a.b="]`', "--set a.b= "),
        (
            "study",
            {"refine": "both", "levels": 1, "reference_steps": 9},
            "--refine both --levels 1 --reference-steps 9",
            '`reference_steps` goes with `refine="time"`, not `refine="both"`',
            "--reference-steps goes with --refine time, not --refine both",
        ),
    ],
)
def test_a_message_names_what_its_caller_wrote(job, keywords, words, in_python, as_command, capsys):
    assert main([job, "case.toml", *words.split()]) == 2
    assert as_command in capsys.readouterr().err
    with pytest.raises(fracfem.InputError, match=re.escape(in_python)):
        getattr(fracfem, JOBS[job].function)("case.toml", **keywords)


def test_no_message_outside_the_command_line_spells_a_flag_itself():
    flags = [option.flag for job in JOBS.values() for option in job.options]
    flag, found = re.compile("|".join([*flags, "--set", "--output"])), []

    def search(node, path):
        is_docstring = isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant)
        if is_docstring or getattr(getattr(node, "func", None), "id", None) == "option":
            return
        if isinstance(node, ast.Constant) and flag.search(str(node.value)):
            found.append(f"{path}:{node.lineno}")
        for child in ast.iter_child_nodes(node):
            search(child, path)

    for path in (ROOT / "fracfem").rglob("*.py"):
        if path.parent.name != "cli" and flag.search(source := path.read_text()):
            search(ast.parse(source), path)
    assert not found


def test_a_notebook_gets_one_bar_and_the_plots(tmp_path):
    start = 'import fracfem; plots = ["output.plots=true", "output.frames=1"]\n'
    sources = [
        start + 'summary = fracfem.run_case("case.toml", overrides=plots)',
        'summary = fracfem.run_case("case.toml", overrides=plots, resume=True, quiet=True)',
        'rows = fracfem.study("case.toml", refine="time", levels=2, overrides=plots)',
    ]
    notebook = nbformat.v4.new_notebook(cells=[nbformat.v4.new_code_cell(s) for s in sources])
    NotebookClient(notebook, timeout=300, kernel_name="python3").execute()
    run, _, study = ([o.data for o in c.outputs if "data" in o] for c in notebook.cells)
    bar, *pictures = run
    assert '<progress value="1.0000"' in bar["text/html"] and "step 20/20" in bar["text/plain"]
    files = sorted(path.read_bytes() for path in tmp_path.rglob("*.png"))
    assert sorted(b64decode(shown["image/png"]) for shown in pictures + study) == files
    assert len(pictures) >= 2 and len(study) == 1 and not notebook.cells[1].outputs
