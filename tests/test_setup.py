"""Where docker/setup.sh takes DOLFINx from. Stand-ins play conda and pip, so nothing is fetched."""

import shutil
import venv
from pathlib import Path

import pytest
from support import ROOT, run, write_script

TOOLS = ("sh", "dirname", "mv", "rm", "cat", "cksum", "mkdir", "mktemp", "ln", "tail")


@pytest.fixture(autouse=True)
def checkout(tmp_path, monkeypatch):
    """A checkout on a machine with no conda client, and a Python with no DOLFINx and no pip."""
    shutil.copytree(ROOT / "docker", tmp_path / "docker")
    shutil.copy(ROOT / "pyproject.toml", tmp_path)
    venv.create(tmp_path / "bare", symlinks=True)
    for tool in TOOLS:
        (tmp_path / "bare/bin" / tool).symlink_to(shutil.which(tool))
    write_script(tmp_path / "bare/bin/uname", "echo Linux aarch64")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", str(tmp_path / "bare/bin"))
    for name in ("PYTHON", "PYTHONPATH", "CONDA_PREFIX"):
        monkeypatch.delenv(name, raising=False)


def set_up(**variables):
    return run(["sh", "docker/setup.sh"], env=variables)


def add_client(name):
    """One that starts on the environment, and then fails."""
    body = f'[ "$1" = --version ] && exit; echo {name} "$@" >>calls; mkdir "$5"; exit 1'
    write_script(Path("bare/bin", name), body)


def test_an_interpreter_that_does_not_run_is_named():
    done = set_up(PYTHON="false")
    assert (done.returncode, done.stdout) == (1, "")
    assert "PYTHON=false does not run" in done.stderr


def test_the_first_conda_client_that_runs_builds_the_environment_file(tmp_path):
    write_script(Path("bare/bin/micromamba"), "exit 127")
    add_client("mamba")
    add_client("conda")
    done = set_up()
    assert (done.returncode, done.stdout) == (1, "")
    assert "mamba could not build" in done.stderr
    wanted = f"mamba env create --quiet --prefix {tmp_path}/.venv --file docker/environment.yml\n"
    assert Path("calls").read_text() == wanted


def test_a_users_venv_is_kept_and_a_half_built_one_is_not():
    add_client("conda")
    Path(".venv").mkdir()
    Path(".venv/mine").touch()
    assert "kept as .venv.old1" in set_up().stderr
    assert "kept" not in set_up().stderr
    assert [path.name for path in Path().glob(".venv.old*/*")] == ["mine"]


def test_a_conda_environment_that_has_moved_is_built_again():
    add_client("conda")
    Path(".venv").mkdir()
    Path(".venv/.fracfem-prefix").write_text("/elsewhere/.venv\n")
    write_script(Path(".venv/python"), "exit 0")
    Path(".venv/bin").symlink_to(".")
    assert "Building .venv with conda" in set_up().stderr


def test_a_checkout_with_a_space_in_its_path_gets_an_environment_with_none(tmp_path):
    add_client("conda")
    shutil.copytree("docker", "my checkout/docker")
    run(["sh", "my checkout/docker/setup.sh"], env={"XDG_CACHE_HOME": str(tmp_path / "cache")})
    prefix = Path("my checkout/.venv").readlink()
    assert prefix.is_relative_to(tmp_path / "cache") and prefix.is_dir()


def test_with_no_conda_client_and_no_wheel_for_the_machine_it_says_what_to_install():
    done = set_up()
    assert done.returncode == 1
    assert "only for Linux on x86-64. Put micromamba" in done.stderr
    assert not Path(".venv").exists()


def test_a_dolfinx_without_pip_is_borrowed_and_left_unchanged(tmp_path):
    add_client("conda")
    packages = next(tmp_path.glob("bare/lib/python*/site-packages"))
    (packages / "dolfinx.py").write_text("__version__ = '0.11.0'")
    (packages / "mpi4py.py").write_text("MPI = None")
    write_script(Path("bare/bin/mpiexec"), "echo the right one")
    Path("pip.py").write_text("import sys; open('calls', 'a').write(' '.join(sys.argv[1:]))")

    done = set_up(CC="sh", PYTHONDONTWRITEBYTECODE="1")
    assert (done.returncode, done.stdout) == (0, f"{tmp_path}/.venv/bin/python\n"), done.stderr
    assert "need gmsh, which cannot load" in done.stderr
    assert Path("calls").read_text().endswith("--editable .")
    assert {path.stem for path in packages.glob("[!_]*")} == {"dolfinx", "mpi4py"}
    assert run([".venv/bin/python", "-c", "import dolfinx"]).returncode == 0
    assert run([".venv/bin/mpiexec"]).stdout == "the right one\n"
