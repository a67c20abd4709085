"""An independent solver for Dᵅu + g(u, t) = 0: the L1 sum written out, and bisection."""

import math

import numpy as np
from scipy.optimize import brentq


def l1_steps(alpha, times, start, g, bracket, edit=lambda step, value: value):
    """Return u after each step. The root is sought only within `bracket`."""
    values = [start]
    for step, now in enumerate(times[1:], 1):
        order = alpha(step) if callable(alpha) else alpha
        ages, sizes = now - times[:step], np.diff(times[: step + 1])
        # A plain difference of two powers would cancel on the first steps of a strong grading.
        shares = np.append(-np.expm1((1 - order) * np.log1p(-sizes[:-1] / ages[:-1])), 1.0)
        weights = ages ** (1 - order) * shares / sizes / math.gamma(2 - order)
        past = weights[:-1] @ np.diff(values) - weights[-1] * values[-1]

        def residual(u, now=now, past=past, lead=weights[-1]):
            return lead * u + past + g(u, now)

        root = brentq(residual, *bracket, xtol=1e-300, rtol=1e-15, maxiter=2000)
        values.append(edit(step, root))
    return np.array(values[1:])
