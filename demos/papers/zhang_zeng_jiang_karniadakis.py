"""Zhang, Zeng, Jiang and Karniadakis: the orders that they prove for convolution quadrature.

The paper has no tables. Each row is the observed order of the largest nodal error over all times,
beside the order that the paper proves and the most that the solution's smoothness allows. The
problem has the interpolated reaction, Ritz initial data and no error in space.

With one or two starting weights the second-order schemes have the same largest error, since up to
step m the weights fix the rule. §6 names the orders of extrapolation without a proof.
"""

import math
import sys
from typing import NamedTuple

from comparison import Table, arguments, study

ALPHA = 0.6
TYPICAL = (0.6, 1.2, 1.8, 2.4)  # the powers σ of t in the solution: multiples of α
ROUGH, MILD, SMOOTH = (0.6, 0.9, 1.3, 1.3), (0.6, 2.5, 3, 4), (3, 4, 5, 6)
SLACK = 0.15


class Trial(NamedTuple):
    claim: str
    scheme: str
    weights: int  # the number m of starting weights
    proved: float
    ceiling: float
    powers: tuple = TYPICAL
    variant: str = ""


def starting_weights(scheme, m, powers=TYPICAL, variant=""):
    """Theorems 2.1 and 2.2. The first power that is left uncorrected limits the order."""
    p = 1 if scheme == "bdf1" else 2
    proved, ceiling = min(p, powers[m] - ALPHA / 2), min(p, powers[m])
    claim = "(2.18)" if m == 1 else "(2.19)"
    return Trial(claim, scheme, m, proved, ceiling, powers, variant)


def two_level(scheme, powers):
    """Theorem 4.1, where σ₁ = α and so γ = σ₂ − α."""
    return Trial("(4.10)", scheme, 0, min(2, powers[1] - ALPHA / 2), min(2, powers[1]), powers)


def trials(full):
    # The theorems need σ_m ≤ p + α/2, which limits m.
    for scheme, most in {"bdf1": 2, "bdf2": 3, "gngf2": 3, "bn-theta": 3}.items():
        least = 1 if full or scheme == "bdf2" else most
        yield from (starting_weights(scheme, m) for m in range(least, most + 1))
    yield starting_weights("bdf2", 2, ROUGH, "substeps")
    # With D fixed, the last term of (2.19) is the largest: q₁ − α/2.
    yield Trial("(2.19)", "bdf2", 3, TYPICAL[1] - ALPHA, TYPICAL[1], variant="4-substeps")
    for scheme in ("crank-nicolson", "trapezoidal"):
        yield from (two_level(scheme, powers) for powers in (TYPICAL, MILD))
    yield Trial("§6", "bdf2", 0, 1, 1, SMOOTH, "lagged")
    yield Trial("§6", "bdf2", 0, 2, 2, SMOOTH, "extrapolated")


def error(trial, steps):
    settings = {f"parameters.s{k}": power for k, power in enumerate(trial.powers, 1)}
    settings |= {"equation.alpha": ALPHA, "time.scheme": trial.scheme, "time.steps": steps}
    settings["time.corrections"] = list(trial.powers[: trial.weights]) or "none"
    if trial.scheme == "bn-theta":
        settings["time.theta"] = 0.25
    if trial.variant in ("lagged", "extrapolated"):
        settings["time.nonlinearity"] = trial.variant
    elif trial.variant == "4-substeps":
        settings["time.start_substeps"] = 4
    elif trial.variant == "substeps":
        # D grows so that the last term of (2.19), τ^(q₁ − α/2) / D^q₁, falls like τ^q₂.
        q1 = trial.powers[1] - ALPHA / 2
        growth = (trial.proved - q1 + ALPHA / 2) / q1
        settings["time.start_substeps"] = round(steps**growth)
    return study("zhang_zeng_jiang_karniadakis.toml", settings)[0]["error_max_all_times"]


def main():
    full = arguments(__doc__, "every scheme with every m, and more steps").parse_args().full
    steps = 1024 if full else 256
    widths = {"claim": 6, "scheme": 14, "m": 1, "sigma2": 6, "variant": 12, "error": 8}
    table = Table(
        f"Orders from {steps // 2} to {steps} steps, with α = {ALPHA}",
        widths | {"proved": 6, "fracfem": 7, "ceiling": 7},
    )
    agree = True
    for trial in trials(full):
        coarse, fine = error(trial, steps // 2), error(trial, steps)
        order = math.log2(coarse / fine)
        agree &= trial.proved - SLACK <= order <= trial.ceiling + SLACK
        orders = (f"{value:.2f}" for value in (trial.proved, order, trial.ceiling))
        table.row(*trial[:3], trial.powers[1], trial.variant or "-", f"{fine:.2e}", *orders)
    if not agree:
        sys.exit(f"Some orders are more than {SLACK} outside their range.")


if __name__ == "__main__":
    main()
