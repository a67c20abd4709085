"""What restores the order of convolution quadrature, which the singular start destroys."""

import math
from functools import cache

import numpy as np
from scipy.special import bernoulli, hyp1f1, rgamma

from fracfem.schemes.quadratures.series import convolve

# Past this, rounding in the starting weights comes near the solver's tolerance.
LARGEST_CONDITION = 1e8


@cache
def data_correction(order: int) -> np.ndarray:
    """Return the weights with which the residual of the initial data corrects the first steps.

    Row n − 1 has the weights at step n of that residual at steps 0 … order − 2.

    This is Jin, Li and Zhou's correction, with the data's derivatives taken from their interpolant.
    """
    count = order - 1
    numbers = bernoulli(order)
    minus_zeta = [(-1) ** (m + 1) * numbers[m + 1] / (m + 1) for m in range(count)]
    by_derivative = np.zeros((count, count))
    for level in range(count):
        steps = np.arange(1.0, count - level + 1)
        moments = np.vander(steps, increasing=True).T
        by_derivative[: len(steps), level] = np.linalg.solve(moments, minus_zeta[level:])
    return by_derivative @ np.linalg.inv(np.vander(np.arange(float(count)), increasing=True))


def power_defect(weights: np.ndarray, alpha: float, sigma: float, decay: float = 0) -> np.ndarray:
    """Return the derivative of t^σ less its quadrature, at steps 1, 2, … of size 1."""
    steps = np.arange(1.0, len(weights) + 1)
    exact = math.gamma(sigma + 1) * rgamma(sigma + 1 - alpha) * steps ** (sigma - alpha)
    if decay:
        exact *= hyp1f1(1 - alpha, sigma + 1 - alpha, -decay * steps)
    with np.errstate(divide="ignore"):
        increments = -(steps**sigma) * np.expm1(sigma * np.log1p(-1 / steps))
    return exact - convolve(weights, increments)


def starting_system(exponents: tuple[float, ...]) -> np.ndarray:
    """Return the first increments of each power t^σ, as in (2.3) of Zhang et al."""
    return np.diff(np.arange(len(exponents) + 1.0) ** np.array(exponents)[:, None], axis=1)
