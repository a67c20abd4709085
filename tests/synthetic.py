"""Exact solutions, and noisy tables made from them, for fits to find the way back from.

`python tests/synthetic.py` prints the data of `fracfem new fit`.
"""

import math

import mpmath
import numpy as np
from pymittagleffler import mittag_leffler

HOURS = [0.25, 0.5, 1, 1.5, 2, 3, 4, 5, 6, 8, 10, 12, 14, 16, 20, 24, 28, 32, 36, 40, 44, 48]


def relaxed(t, alpha, rate):
    """The solution of Dᵅu = −rate·u from u = 1, which stays 1 before t = 0."""
    z = -rate * np.maximum(np.asarray(t, float), 0) ** alpha
    return np.real(mittag_leffler(z, alpha, 1.0))


def fed(t, alpha):
    """The solution of Dᵅu = 1 from u = 0."""
    return np.maximum(t, 0) ** alpha / math.gamma(1 + alpha)


def released(t, alpha, diffusion, radius):
    """The share that has left a sphere, by inverting its Laplace transform."""

    def transform(s):
        q = radius * s ** (alpha / 2) / math.sqrt(diffusion)
        return 3 * (q * mpmath.coth(q) - 1) / (s * q**2)

    return np.array([float(mpmath.invertlaplace(transform, time)) for time in t])


def noise(count, size, seed=1):
    return size * np.random.RandomState(seed).standard_normal(count)


def example_table():
    shares = released(HOURS, 0.7, 0.06, 1.5) + noise(len(HOURS), 0.01)
    rows = "".join(f"{t:g},{share:.3f}\n" for t, share in zip(HOURS, shares, strict=True))
    about = "the exact release for alpha = 0.7 and D = 0.06 with Gaussian noise of 0.01"
    return f"# Synthetic data: {about}.\nhours,released\n{rows}"


if __name__ == "__main__":
    print(example_table(), end="")
