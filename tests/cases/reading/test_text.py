"""Case files as editors save them, and the settings on top of them."""

import re
import unicodedata

import pytest

from fracfem.cases.reading.reader import read_case
from fracfem.cases.reading.text import MAX_BYTES
from fracfem.errors import InputError

CASE = """# Diffusion à travers une gélule
[parameters]
"épaisseur" = 0.25
[mesh]
file = "maillages/gélule fine.geo"
[equation]
kind = "subdiffusion"
alpha = 0.5
diffusion = { "cœur" = "épaisseur", Coat = 2 }
source = '''1 +
    sin(x)'''
[[boundary]]
on = "Paroi"
type = "dirichlet"
[time]
end = 1
steps = 4
scheme = "bdf2"
[output]
plots = false
"""


@pytest.fixture
def read(tmp_path):
    def read(data, *overrides):
        path = tmp_path / "mon essai é.toml"
        path.write_bytes(data if isinstance(data, bytes) else data.encode())
        return read_case(path, overrides)

    return read


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
def test_encodings_and_line_ends_give_the_same_case(read, tmp_path, encoding, newline):
    case = read(CASE.replace("\n", newline).encode(encoding))
    assert case.mesh.file == tmp_path / "maillages" / "gélule fine.geo"
    assert case.equation.diffusion["cœur"].tree.value == 0.25
    assert case == read(CASE)


@pytest.mark.parametrize("spell", [str.upper, str.title])
def test_keywords_take_any_letter_case_and_names_keep_theirs(read, spell):
    keywords = r"(?m)^\[+\w+|^[a-z]+ |subdiffusion|dirichlet|bdf2|false"
    case = read(re.sub(keywords, lambda word: spell(word[0]), CASE))
    assert case == read(CASE)
    assert (case.boundaries[0].on, list(case.equation.diffusion)) == (("Paroi",), ["cœur", "Coat"])


def test_decomposed_accents_give_the_same_values(read):
    case = read(unicodedata.normalize("NFD", CASE))
    assert case.equation.diffusion["cœur"].tree.value == 0.25


@pytest.mark.parametrize("form", ["NFC", "NFD"])
def test_a_file_is_found_with_its_accents_in_either_form(read, tmp_path, form):
    file = tmp_path / "maillages" / unicodedata.normalize(form, "gélule fine.geo")
    file.parent.mkdir()
    file.touch()
    assert read(CASE).mesh.file.samefile(file)


@pytest.mark.parametrize(
    "written", [r'"a\new\tube.msh"', r'"a\\new\\tube.msh"', r"'a\new\tube.msh'"]
)
def test_a_windows_path_names_its_folders(read, tmp_path, written):
    case = read(CASE.replace('"maillages/gélule fine.geo"', written))
    assert case.mesh.file == tmp_path / "a" / "new" / "tube.msh"


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("alpha = 0,5", "decimal comma"),
        ('alpha = "0,5"', "decimal comma"),
        ("alpha = [1,5, 1,2]", "decimal comma"),
        ("alpha = .5", "digit on both sides"),
        ("alpha = “0.5”", "typographic quotes"),
        ("alpha =\u00a00.5", "invisible character"),
        ("alpha = 1/2", "go in quotes"),
        ("α = 0.5", "accents or spaces goes in quotes"),
        ("alpha = { outer layer = 0.5 }", "accents or spaces goes in quotes"),
        ("alpha: 0.5", "key = value"),
        ("// alpha = 0.5", "starts with #"),
        ("alpha = 0.5\nalpha = 0.6", "stands twice"),
        ("alpha = 0.5\nAlpha = 0.6", "stands twice"),
        ("alpha = " + "[" * 5000 + "]" * 5000, "too deeply"),
    ],
    ids=lambda text: text[:20],
)
def test_a_slip_is_named_with_its_cure(read, line, message):
    with pytest.raises(InputError, match=message):
        read(CASE.replace("alpha = 0.5", line))


@pytest.mark.parametrize(
    "data", [b"$MeshFormat\n4.1 0 8\n", b"\x89HDF\r\n\x1a\n\0\0", b"#" * (MAX_BYTES + 1)], ids=len
)
def test_another_kind_of_file_is_refused(read, data):
    with pytest.raises(InputError, match=r"not a (case|text) file"):
        read(data)


def test_a_missing_file_and_a_folder_are_refused(tmp_path):
    with pytest.raises(InputError, match="fracfem new"):
        read_case(tmp_path / "none.toml")
    with pytest.raises(InputError, match="cannot be read"):
        read_case(tmp_path)


def test_a_setting_is_a_toml_value_or_else_a_string(read):
    case = read(
        CASE,
        "TIME.Steps=256",
        "time.scheme=bn-theta",
        "time.theta = 1/4",
        "equation.diffusion.Coat=3",
        "parameters.épaisseur=0.5",
        "boundary.value=t == 1",
        "boundary.1.on=['a', 2]",
        "solver.petsc.ksp_type=cg",
        "output.plots=",
    )
    assert (case.time.steps, case.time.scheme, case.time.theta) == (256, "bn-theta", 0.25)
    assert [part.tree.value for part in case.equation.diffusion.values()] == [0.5, 3]
    assert (case.boundaries[0].on, case.boundaries[0].value.text) == (("a", 2), "t == 1")
    assert case.solver.petsc == {"ksp_type": "cg"}
    assert case.output.plots


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ("time.steps", "table.key=value"),
        ("steps=4", r"belongs under \[time\]"),
        ("time.step=4", "Did you mean 'steps'"),
        ("time.end.x=4", "not a table"),
        ("time.grading=", "has no `time.grading`"),
        ("boundary.2.value=1", r"has 1 \[\[boundary\]\]"),
        ("time.end=0,5", "decimal comma"),
        ("parameters.epaisseur=1", "Did you mean 'épaisseur'"),
    ],
)
def test_a_wrong_setting_is_named(read, setting, message):
    with pytest.raises(InputError, match=message):
        read(CASE, setting)


@pytest.mark.parametrize("name", ['disc 2" wide', 'a = True, [1,5, 2] # "b"', "tab\there", "it's"])
def test_valid_toml_that_means_what_it_says_is_not_repaired(tmp_path, name):
    tables = {"mesh": {"shape": "interval", "cells": 2}, "equation": {"alpha": 1}}
    tables |= {"time": {"end": 1, "steps": 1}, "output": {"directory": tmp_path / name}}
    (tmp_path / "again.toml").write_text(read_case(tables).to_toml())
    assert read_case(tmp_path / "again.toml").output.directory == tmp_path / name


@pytest.mark.parametrize("written", [r'{ directory = "runs\new\" }', r'{ directory = "runs\new" }'])
def test_a_windows_path_is_understood_in_an_inline_table(tmp_path, written):
    text = "mesh = { shape = 'interval', cells = 2 }\nequation.alpha = 1"
    text += "\ntime = { end = 1, steps = 1 }"
    (tmp_path / "case.toml").write_text(f"{text}\noutput = {written}\n")
    assert read_case(tmp_path / "case.toml").output.directory == tmp_path / "runs" / "new"
