"""Power series of products of powers of polynomials, in O(n log n)."""

from collections.abc import Sequence

import numpy as np

# A polynomial's coefficients, the constant first, and the power that it is raised to.
type Factor = tuple[Sequence[float] | np.ndarray, float]

# A series is cut off where its terms fall below this share of the first, far beneath rounding.
NEGLIGIBLE = 1e-25
# Up to this length of the shorter factor a product is taken directly, and beyond it by the FFT.
LONGEST_DIRECT = 1024


def expand(factors: Sequence[Factor], count: int) -> np.ndarray:
    """Return the first coefficients of the product. No root may lie inside the unit circle."""
    series = np.ones(1)
    places = np.arange(1, count)
    for coefficients, power in factors:
        part: np.ndarray = np.array([coefficients[0] ** power], dtype=complex)
        for root in np.roots(np.asarray(coefficients)[::-1]):
            binomial = np.cumprod(np.concatenate([[1], (places - 1 - power) / (places * root)]))
            part = _product(part, _trimmed(binomial), count)
        series = _product(series, _trimmed(part.real), count)
    return np.concatenate([series, np.zeros(count - len(series))])


def evaluate(factors: Sequence[Factor], z: np.ndarray) -> np.ndarray:
    """Return the product at real points, or 0 where a fractional power has a negative base."""
    values = np.ones_like(z)
    for coefficients, power in factors:
        base = np.polyval(np.asarray(coefficients)[::-1], z)
        real = (base > 0) | (power == round(power))
        values = values * np.where(real, base, 1.0) ** power * real
    return values


def convolve(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return the first terms of the product of two series, accurate even where `second` grows."""
    count = len(first)
    result = np.empty(count)
    while count:
        result[:count] = _product(first[:count], second[:count], count)
        count = count // 2 if count > 256 else 0
    return result


def _trimmed(series: np.ndarray) -> np.ndarray:
    return series[: np.flatnonzero(np.abs(series) > NEGLIGIBLE * abs(series[0]))[-1] + 1]


def _product(first: np.ndarray, second: np.ndarray, count: int) -> np.ndarray:
    if min(len(first), len(second)) <= LONGEST_DIRECT:
        return np.convolve(first, second)[:count]
    size = 1 << (len(first) + len(second)).bit_length()
    product = np.fft.ifft(np.fft.fft(first, size) * np.fft.fft(second, size))
    product = product[: min(count, len(first) + len(second) - 1)]
    return product if np.iscomplexobj(first) or np.iscomplexobj(second) else product.real
