"""Helpers that tests share."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parent.parent


def launcher(ranks):
    """The words that start Python on so many ranks."""
    if ranks == 1:
        return [sys.executable]
    mpiexec = shutil.which("mpiexec", path=Path(sys.executable).parent) or "mpiexec"
    return [mpiexec, "-n", str(ranks), sys.executable]


def python(*arguments, ranks=1, cwd=None, env=None, timeout=300):
    """Run Python in a new process. A hang fails the test when the time is up."""
    return subprocess.run(
        [*launcher(ranks), *map(str, arguments)],
        cwd=cwd,
        env=os.environ | (env or {}),
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
        timeout=timeout,
    )
