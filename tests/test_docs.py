"""Every example in the README and the manual runs, and every link leads somewhere.

The blocks of a page run in order, in a folder with copies of meshes/ and demos/. `python` blocks
share a namespace. A `toml` block is a whole case, saved under the name in its first comment. In a
`console` block, each line that starts with `$ ` is a command.
"""

import os
import re
import shlex
import shutil
import sys
from pathlib import Path

import pytest
from support import ROOT, run

import fracfem

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
FENCE = re.compile(r"^( *)```(\w*)\n(.*?)^\1```$", re.MULTILINE | re.DOTALL)
NOT_RUN = {"sh", "text", "ini", "math", "bibtex"}

each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


def blocks(page):
    """The language, the text, and the number of lines above it."""
    text = page.read_text(encoding="utf-8")
    for fence in FENCE.finditer(text):
        code = re.sub(f"(?m)^{fence[1]}", "", fence[3])
        yield fence[2], code, text.count("\n", 0, fence.start(3))


def prose(page):
    return FENCE.sub("", page.read_text(encoding="utf-8"))


def anchors(page):
    headings = re.findall(r"(?m)^#+ (.*)", prose(page))
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


def run_command(command):
    result = run(["sh", "-c", command])
    assert result.returncode == 0, f"{command}\n{result.stdout}{result.stderr}"


def run_toml(code, above, commands):
    named = re.match(r"# (\S+\.toml)\n", code)
    path = Path(named[1] if named else f"line_{above}.toml")
    path.write_text(code, encoding="utf-8")
    if not any(["run", path.name] == shlex.split(command)[-2:] for command in commands):
        assert fracfem.run_case(path, overrides=["output.plots=false"])["status"] == "finished"


def commands_in(code):
    return re.findall(r"(?m)^\$ (.*)", code.replace("\\\n", " "))


@pytest.mark.filterwarnings("error::fracfem.FracfemWarning")
@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if any(language not in NOT_RUN for language, _, _ in blocks(page))],
    ids=lambda page: page.name,
)
def test_the_examples_run(page, tmp_path, monkeypatch):
    for folder in ("meshes", "demos"):
        shutil.copytree(ROOT / folder, tmp_path / folder)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)
    monkeypatch.setenv("MPLBACKEND", "agg")
    commands = [c for kind, code, _ in blocks(page) if kind == "console" for c in commands_in(code)]
    namespace = {"__name__": "__main__"}
    for language, code, above in blocks(page):
        if language == "python":  # padded, so that a traceback names the page's own line
            exec(compile("\n" * above + code, page, "exec"), namespace)
        elif language == "toml":
            run_toml(code, above, commands)
        elif language == "console":
            assert commands_in(code), f"The block at line {above} has no command after '$ '."
            for command in commands_in(code):
                run_command(command)
        else:
            assert language in NOT_RUN, f"The block at line {above} has no known language."


@each_page
def test_links_and_images_lead_somewhere(page):
    text = re.sub(r"`[^`\n]*`", "", prose(page))
    broken = []
    for link in re.findall(r"\]\(([^)\s]+)", text) + re.findall(r'(?:src|href)="([^"]+)"', text):
        if re.match(r"\w+:", link):
            continue
        name, _, anchor = link.partition("#")
        target = page.parent / name if name else page
        if not target.exists() or (anchor and anchor not in anchors(target)):
            broken.append(link)
    assert not broken


def test_the_readme_leads_to_every_page():
    assert [page.name for page in PAGES[1:] if f"docs/{page.name}" not in prose(PAGES[0])] == []


def test_the_reference_has_every_public_name():
    reference = prose(ROOT / "docs" / "python.md")
    assert [name for name in fracfem.__all__ if not re.search(rf"`{name}[(`]", reference)] == []


def test_the_gallery_has_every_demo():
    gallery = (ROOT / "docs" / "gallery.md").read_text(encoding="utf-8")
    demos = [*ROOT.glob("demos/*.py"), *ROOT.glob("demos/*.toml"), *ROOT.glob("demos/*.ipynb")]
    assert [demo.name for demo in demos if f"demos/{demo.name}" not in gallery] == []
