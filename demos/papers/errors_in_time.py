"""The error of L1 at each time, beside Kopteva's (4.2) and Theorem 3.3 of Jin, Lazarov and Zhou.

Each bound is a function of the time and the number of steps, up to a constant. The demo measures
that constant at two numbers of steps. If the bound is sharp, it stays the same.
"""

import sys
from pathlib import Path

from mpi4py import MPI

import numpy as np
from comparison import Table, arguments, columns, say
from matplotlib.figure import Figure

ALPHA = 0.5
SLACK = 1.25  # the factor by which a constant may change
# The theorem is for the linear equation with no source. Here its solution is a single mode.
DECAY = {
    "mesh.upper": "pi",
    "space.degree": 6,
    "equation.source": 0,
    "equation.initial": "sin(x)",
    "equation.exact": "mittag_leffler(alpha, -t^alpha) * sin(x)",
}
CLAIMS = [
    ("Kopteva (4.2)", 1.2, {}),
    ("Kopteva (4.2)", 2, {}),
    ("Kopteva (4.2)", 3, {}),
    ("Jin et al. 3.3 (a)", 1, DECAY),
]


def bound(t, steps, grading):
    """At grading 1, the first case is the τ t^(α − 1) of Jin, Lazarov and Zhou."""
    if grading < 2 - ALPHA:
        return steps**-grading * t ** (ALPHA - 1)
    return steps ** (ALPHA - 2) * t ** (ALPHA - (2 - ALPHA) / grading)


def main():
    full = arguments(__doc__, "more steps").parse_args().full
    counts = (1024, 4096) if full else (64, 256)
    table = Table(
        f"The ratio of error to bound over all times, with α = {ALPHA}",
        {"claim": 18, "grading": 7, "steps": 5, "largest": 7, "least": 7},
    )
    figure = Figure((11, 3), layout="constrained")
    sharp = True
    for axes, (claim, grading, settings) in zip(
        figure.subplots(1, len(CLAIMS)), CLAIMS, strict=True
    ):
        constants = []
        for colour, steps in zip(("C0", "C1"), counts, strict=True):
            chosen = settings | {
                "equation.alpha": ALPHA,
                "time.steps": steps,
                "time.grading": grading,
            }
            t, error = columns("errors_in_time.toml", chosen, "errors.csv")
            ratios = error / bound(t, steps, grading)
            constants.append(ratios.max())
            table.row(claim, grading, steps, f"{ratios.max():.4f}", f"{ratios.min():.4f}")
            axes.loglog(t, error, colour, label=f"{steps} steps")
            axes.loglog(t, constants[0] * bound(t, steps, grading), f"{colour}--", linewidth=1)
        sharp &= abs(np.log(constants[1] / constants[0])) < np.log(SLACK)
        axes.set(title=f"{claim}, r = {grading}", xlabel="t")
    figure.axes[0].set_ylabel("largest nodal error")
    figure.axes[0].legend(title="dashed: the bound", frameon=False, loc="lower left")
    if MPI.COMM_WORLD.rank == 0:
        Path("results").mkdir(exist_ok=True)
        figure.savefig("results/errors_in_time.png", dpi=90)
    say("\nThe plot is results/errors_in_time.png")
    if not sharp:
        sys.exit(f"Some constants change by more than a factor of {SLACK}.")


if __name__ == "__main__":
    main()
