"""One measurement is one new process, with one thread on each rank."""

import json
import os
import shutil
import subprocess
import sys
import tempfile
import tomllib
from dataclasses import dataclass
from pathlib import Path
from time import perf_counter

HERE = Path(__file__).parent
RESULTS = Path("results/benchmarks")
ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
NO_OUTPUT = ("output.plots=false", "output.frames=0")


@dataclass(frozen=True)
class Measurement:
    summary: dict
    wall_seconds: float
    # Of the largest single process.
    peak_bytes: float
    # Of all processes, imports and set-up included.
    cpu_seconds: float

    @property
    def seconds(self) -> float:
        return self.summary["stepping_seconds"]

    @property
    def norm(self) -> float:
        return self.summary["final"]["l2_norm"]


def script(name: str, *arguments: int) -> Measurement:
    """A program of this folder, which prints its summary."""
    output, *costs = _execute([str(HERE / f"{name}.py"), *map(str, arguments)], 1, {})
    return Measurement(json.loads(output.splitlines()[-1]), *costs)


def case(
    name: str, *settings: str, ranks: int = 1, output: bool = False, env: dict | None = None
) -> Measurement:
    """`fracfem run` on a case of this folder. Fields and plots are written only on request."""
    with tempfile.TemporaryDirectory() as folder:
        words = ["-m", "fracfem", "run", str(HERE / "cases" / f"{name}.toml"), "--quiet"]
        words += [f"--set={setting}" for setting in (*settings, *(() if output else NO_OUTPUT))]
        _, *costs = _execute([*words, "--output", folder], ranks, env or {})
        return Measurement(json.loads((Path(folder) / "summary.json").read_text()), *costs)


def by_accuracy(name: str, accuracy: float) -> list[str]:
    """The settings that put an accuracy in the place of a case's fixed steps."""
    fixed = tomllib.loads((HERE / "cases" / f"{name}.toml").read_text())["time"].keys() - {"end"}
    return [*(f"time.{key}=" for key in fixed), f"time.accuracy={accuracy}"]


def example(name: str, command: str, count: int) -> Measurement:
    """The quickest of some whole processes, on a case of `fracfem new` as it stands."""
    with tempfile.TemporaryDirectory() as folder:
        path, found = str(Path(folder) / "case.toml"), []
        _execute(["-m", "fracfem", "new", name, path], 1, {})
        for _ in range(count):
            words = ["-m", "fracfem", command, path, "--quiet", "--output", folder]
            _, *costs = _execute(words, 1, {})
            result = Path(folder) / ("fit.json" if command == "fit" else "summary.json")
            found.append(Measurement(json.loads(result.read_text()), *costs))
        return min(found, key=lambda measurement: measurement.wall_seconds)


def best(count: int, name: str, *settings: str, **options: int) -> Measurement:
    """The quickest of some runs, for work so short that any disturbance would show."""
    return min((case(name, *settings, **options) for _ in range(count)), key=lambda m: m.seconds)


def _execute(words: list[str], ranks: int, env: dict) -> tuple[str, float, float, float]:
    mpiexec = shutil.which("mpiexec", path=Path(sys.executable).parent) or "mpiexec"
    command = [*([mpiexec, "-n", str(ranks)] if ranks > 1 else []), sys.executable, *words]
    started = perf_counter()
    with subprocess.Popen(
        command,
        stdout=subprocess.PIPE,
        stdin=subprocess.DEVNULL,
        text=True,
        env=os.environ | ONE_THREAD | env,
    ) as process:
        output = process.stdout.read()
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise SystemExit(f"This failed: {' '.join(command)}")
    return (
        output,
        perf_counter() - started,
        usage.ru_maxrss * 1024.0,
        usage.ru_utime + usage.ru_stime,
    )
