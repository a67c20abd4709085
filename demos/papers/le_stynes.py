"""Le and Stynes, Theorem 4.3 and Corollary 4.4: both errors in space, as α tends to 1.

They bound ‖u − u_h‖, and the root of ∫ ‖∇ ∂^(1−α)(u − u_h)‖² dt, by C h, with a C that stays
bounded as the largest α tends to 1. The corollary is the case with no drift.
"""

import math
import sys

import numpy as np
from comparison import Table, arguments, columns
from scipy.special import gamma

LOWEST = 0.6  # the order at x = 1
SLACK, GROWTH = 0.1, 1.5  # allowed of an order, and of an error as α tends to 1
GAUSS = np.polynomial.legendre.leggauss(3)


def order(x, top):
    return top - (top - LOWEST) * x


def gap(x, top, t, nodal):
    """u − u_h at these points: (time, point)."""
    alpha = order(x, top)
    exact = (gamma(alpha) + 2 * t[:, None] ** (3 - alpha) / gamma(4 - alpha)) * np.sin(np.pi * x)
    return exact - [np.interp(x, np.linspace(0, 1, len(row)), row) for row in nodal]


def mean_derivative(values, alpha, t):
    """The mean over each step of ∂^(1−α) of values that are linear within the steps."""
    slopes = np.diff(values, axis=0) / np.diff(t)[:, None]
    integrals = values[0] * t[:, None] ** alpha / gamma(1 + alpha)
    for n in range(1, len(t)):
        powers = (t[n] - t[: n + 1, None]) ** (1 + alpha) / gamma(2 + alpha)
        integrals[n] -= np.sum(slopes[:n] * np.diff(powers, axis=0), axis=0)
    return np.diff(integrals, axis=0) / np.diff(t)[:, None]


def errors(top, drift, cells, steps):
    """The error of u at t = 1, and that of the gradient of w over the run."""
    settings = {"parameters.top": top, "parameters.slope": top - LOWEST, "parameters.drift": drift}
    nodes = np.linspace(0, 1, cells + 1)
    settings |= {"mesh.cells": cells, "time.steps": steps, "output.probes": nodes.tolist()}
    series = columns("le_stynes.toml", settings, "series.csv")
    t, nodal = series[0], series[-len(nodes) :].T
    x = (nodes[:-1, None] + (GAUSS[0] + 1) / (2 * cells)).ravel()
    weights, nudge = np.tile(GAUSS[1] / (2 * cells), cells), 0.01 / cells
    # The order varies in space, so the gradient is taken after the derivative in time.
    right, left = (
        mean_derivative(gap(x + s, top, t, nodal), order(x + s, top), t) for s in (nudge, -nudge)
    )
    gradient = np.diff(t) @ ((right - left) / (2 * nudge)) ** 2 @ weights
    return math.sqrt(gap(x, top, t, nodal)[-1] ** 2 @ weights), math.sqrt(gradient)


def main():
    full = arguments(__doc__, "finer meshes, more steps and more orders").parse_args().full
    cells, steps = (32, 512) if full else (16, 128)
    table = Table(
        f"Errors on {cells} cells, and their orders from {cells // 2}; α falls to {LOWEST}",
        {"claim": 13, "largest_alpha": 13, "u": 8, "order_u": 7, "grad_w": 8, "order_grad_w": 12},
    )
    agree = True
    for claim, drift in (("Theorem 4.3", 1), ("Corollary 4.4", 0)):
        found = []
        for top in (0.9, 0.99, 0.999, 0.9999, 1) if full else (0.9, 0.9999):
            coarse, fine = (errors(top, drift, count, steps) for count in (cells // 2, cells))
            rates = np.log2(np.divide(coarse, fine))
            table.row(
                claim, top, f"{fine[0]:.2e}", f"{rates[0]:.2f}", f"{fine[1]:.2e}", f"{rates[1]:.2f}"
            )
            # The error of u is proved to have order 1, and has the 2 of linear elements.
            agree &= np.allclose(rates, [2, 1], rtol=0, atol=SLACK)
            found.append(fine)
        agree &= (np.max(found, axis=0) <= GROWTH * np.array(found[0])).all()
    if not agree:
        sys.exit("Some orders are not 2 and 1, or an error grows as α tends to 1.")


if __name__ == "__main__":
    main()
