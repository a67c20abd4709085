"""The two measured plots of the manual."""

from collections.abc import Iterator

import matplotlib.pyplot as plt
from measure import RESULTS, by_accuracy, case
from targets import Row

TIGHT = ("solver.tolerance=1e-11", "time.history_tolerance=1e-11")
PROBLEMS = {
    "Linear, with a jump in the initial data": (
        "linear",
        "equation.initial=x < 0.5",
        "space.projection=l2",
        "output.probes=[[0.3, 0.4], [0.8, 0.5]]",
    ),
    "Allen-Cahn": ("allen_cahn", "output.probes=[[0.8, 2.4], [2.4, 0.8]]"),
}
GRADINGS = {"l1": 3, "alikhanov": 4, "l2": 5, "bdf2": 1, "bdf4": 1}
STEPS, ACCURACIES = (16, 64, 256, 1024), (1e-2, 1e-4, 1e-6, 1e-8)


def _fixed(scheme: str, steps: int, grading: float) -> list[str]:
    return [*TIGHT, f"time.scheme={scheme}", f"time.steps={steps}", f"time.grading={grading}"]


def schemes() -> Iterator[str]:
    """The error at the end against the run time, for fixed steps and for automatic ones."""
    figure, panels = plt.subplots(1, 2, figsize=(10, 4), layout="constrained", sharey=True)
    for panel, (title, posed) in zip(panels, PROBLEMS.items(), strict=True):

        def run(*settings: str, posed: tuple = posed) -> tuple[float, list[float]]:
            found = case(*posed, "mesh.cells=48", *settings)
            return found.seconds, found.summary["final"]["probes"]

        exact = run(*_fixed("l2", 4096, 5))[1]
        ladders = {name: [_fixed(name, n, r) for n in STEPS] for name, r in GRADINGS.items()}
        ladders["automatic"] = [by_accuracy(posed[0], accuracy) for accuracy in ACCURACIES]
        for name, ladder in ladders.items():
            runs = [run(*settings) for settings in ladder]
            errors = [
                max(abs(a - b) for a, b in zip(probes, exact, strict=True)) for _, probes in runs
            ]
            style = "ks-" if name == "automatic" else "o-"
            panel.loglog([seconds for seconds, _ in runs], errors, style, label=name)
            yield f"{title}, {name}: " + ", ".join(
                f"{e:.1e} in {r[0]:.2f} s" for e, r in zip(errors, runs, strict=True)
            )
        panel.set(title=title, xlabel="stepping time (s)")
        panel.grid(alpha=0.3)
    panels[0].set_ylabel("error at t = 1")
    panels[1].legend()
    figure.savefig(RESULTS / "schemes.png", dpi=100)


def draw_gains(rows: list[Row]) -> None:
    gains = [row for row in rows if row.least >= 5][::-1]
    if not gains:
        return
    figure, panel = plt.subplots(figsize=(8, 1.2 + 0.35 * len(gains)), layout="constrained")
    bars = panel.barh([row.name for row in gains], [row.ratio for row in gains], color="#2a6f97")
    panel.bar_label(bars, fmt="%.0f×", padding=3)
    panel.set_xlabel("times faster than a hand-written L1 loop, or than pycaputo")
    panel.margins(x=0.1)
    figure.savefig(RESULTS / "speed.png", dpi=100)
