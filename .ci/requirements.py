"""Print requirements from pyproject.toml, one to a line, for the checks of .ci/full.

`lowest` pins each requirement of the package to its lower bound, and `lowest-build` each of the
build. `arm` gives those that apply on Linux for ARM, since pip judges markers by its own machine.
"""

import sys
import tomllib
from pathlib import Path

from packaging.requirements import Requirement

ARM = {"sys_platform": "linux", "platform_system": "Linux", "platform_machine": "aarch64"}


def pinned(requirement: Requirement) -> str:
    (bound,) = (part.version for part in requirement.specifier if part.operator == ">=")
    return f"{requirement.name}=={bound}"


def lines(kind: str) -> list[str]:
    settings = tomllib.loads((Path(__file__).parent.parent / "pyproject.toml").read_text())
    needed = [Requirement(text) for text in settings["project"]["dependencies"]]
    if kind == "arm":
        applying = (one for one in needed if not one.marker or one.marker.evaluate(ARM))
        return [f"{one.name}{one.specifier}" for one in applying]
    if kind == "lowest-build":
        return [pinned(Requirement(text)) for text in settings["build-system"]["requires"]]
    needed += map(Requirement, settings["project"]["optional-dependencies"]["binary"])
    return [pinned(one) for one in needed]


if __name__ == "__main__":
    print(*lines(sys.argv[1]), sep="\n")
