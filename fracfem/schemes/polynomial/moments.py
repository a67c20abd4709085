"""The integrals of a kernel against the derivatives of x, x², … over a step."""

import numpy as np
from numpy.polynomial.legendre import leggauss
from scipy.special import exprel, factorial

from fracfem.schemes.kernels import Kernel
from fracfem.schemes.polynomial.pieces import POWERS, WIDTH

_NODES, _WEIGHTS = leggauss(16)
PLACES, REMAINING = (1 + _NODES) / 2, (1 - _NODES) / 2
SLOPES = _WEIGHTS[:, None] / 2 * POWERS * PLACES[:, None] ** (POWERS - 1)
# Gauss's rule is exact to rounding for a step that lies this share of its length from the
# singularity, and for an exponential whose exponent changes by no more than the second figure.
NEAR, STEEP = 0.25, 10.0
FACTORIALS = factorial(POWERS)
# Entry (i, q) is 1/(q − i)!, and 0 where that has no meaning.
TAYLOR = np.triu(1 / factorial(np.abs(POWERS - POWERS[:, None])))


def kernel_moments(kernel: Kernel, gaps: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Return the moments by order, step and power, of steps that end `gaps` before the last."""
    moments = kernel.scaled_after_zero(0, gaps[:, None] + sizes[:, None] * REMAINING) @ SLOPES
    # Near the singularity, integrate by parts until the power is used up.
    moments[:, -1:] = kernel.scaled_after_zero(POWERS, sizes[-1:, None]) * FACTORIALS
    (near,) = (gaps[:-1] < NEAR * sizes[:-1]).nonzero()
    if len(near):
        gap, size = gaps[near, None], sizes[near, None]
        share = gap / size
        whole = kernel.scaled(POWERS, gap + size) * (1 + share) ** POWERS
        moments[:, near] = (
            whole - (kernel.scaled(POWERS, gap) * share**POWERS) @ TAYLOR
        ) * FACTORIALS
    return moments


def exponential_moments(rates: np.ndarray) -> np.ndarray:
    """Return the moments of exp(−rate·(1 − x)), with the powers along a new last axis."""
    moments = np.empty((*rates.shape, WIDTH))
    steep = rates > STEEP
    moments[~steep] = np.exp(np.outer(rates[~steep], -REMAINING)) @ SLOPES
    rate = rates[steep]
    rising = [exprel(-rate)]
    for power in POWERS[1:]:
        rising.append(power * (1 - rising[-1]) / rate)
    moments[steep] = np.transpose(rising)
    return moments
