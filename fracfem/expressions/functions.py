"""What each operation of an expression means, in NumPy."""

import math
from collections.abc import Callable
from functools import reduce

import numpy as np
from numpy.typing import ArrayLike

type Operation = Callable[..., np.ndarray]

# Inside this radius the power series converges fast, and the closed forms of the library cancel.
SERIES_RADIUS = 0.5
SERIES_TERMS = 64
# For a larger |β|, the library loses all its digits.
MODEST_BETA = 10
VANISHING_BETA = 180  # beyond it, 1/Γ(β) is 0 in floating point
MOST_TERMS, LARGEST_EXPONENT = 20_000, 700
LARGEST_ORDER = 300  # beyond it, the series serves for every z that a float can hold


def mittag_leffler(alpha: ArrayLike, beta: ArrayLike, z: ArrayLike) -> np.ndarray:
    """E_{α,β}(z) = Σ zᵏ / Γ(αk + β) for real arguments, which broadcast.

    It is NaN unless α > 0, and for β < −10 unless z is near enough to 0 for the series.
    """
    if np.ndim(alpha) == np.ndim(beta) == 0:
        values, where = np.unique(np.asarray(z, dtype=float), return_inverse=True)
        return _one_order(np.asarray(alpha).item(), np.asarray(beta).item(), values)[where]
    alphas, betas, points = np.broadcast_arrays(alpha, beta, z)
    orders = (alphas + 1j * betas).ravel()
    ranking = np.argsort(orders)
    result = np.empty(orders.size)
    arguments = points.ravel().astype(float)
    for group in np.split(ranking, np.flatnonzero(np.diff(orders[ranking])) + 1):
        if group.size:
            order = orders[group[0]]
            result[group] = _one_order(order.real, order.imag, arguments[group])
    return result.reshape(points.shape)


def _one_order(alpha: float, beta: float, z: np.ndarray) -> np.ndarray:
    from scipy.special import rgamma

    result = np.full(z.shape, np.nan)
    if not (0 < alpha < math.inf and math.isfinite(beta)):
        return result
    # Beyond α = 2 the terms fall so fast that the series serves until they start to cancel.
    radius = SERIES_RADIUS if alpha <= 2 else 10.0 ** min(alpha, LARGEST_ORDER)
    near = np.abs(z) <= radius
    if beta > MODEST_BETA:
        near = np.abs(z) <= np.exp(min(alpha * math.log(beta), LARGEST_EXPONENT))
        result[near] = _falling_series(alpha, beta, z[near])
    elif near.any():
        series = rgamma(alpha * np.arange(SERIES_TERMS) + beta)
        result[near] = np.polyval(series[::-1], z[near])
    far = np.isfinite(z) & ~near & (beta >= -MODEST_BETA)
    if far.any() and alpha < LARGEST_ORDER:
        # E_α(z) is the mean of E_{α/m} over the m-th roots of z.
        count = math.ceil(alpha / 2)
        turns = np.exp(2j * np.pi * np.arange(count) / count)
        roots = np.outer(turns, z[far].astype(complex) ** (1 / count) if count > 1 else z[far])
        values = _far(roots.ravel(), alpha / count, beta)
        result[far] = np.reshape(values, roots.shape).real.mean(axis=0)
    return result


def _falling_series(alpha: float, beta: float, z: np.ndarray) -> np.ndarray:
    """Sum the series where |z| ≤ βᵅ. Its terms then fall from the start, and nothing cancels."""
    from scipy.special import poch, rgamma

    term = np.full(z.shape, rgamma(beta))
    total = term.copy()
    for k in range(MOST_TERMS):
        if (np.abs(term) <= np.finfo(float).eps * np.abs(total)).all():
            return total
        term *= z / poch(alpha * k + beta, alpha)
        total += term
    return np.full(z.shape, np.nan)


def _far(z: np.ndarray, alpha: float, beta: float) -> np.ndarray:
    """Take the library's value at a modest β, and raise β by a recurrence that |z| > βᵅ damps."""
    import pymittagleffler
    from scipy.special import rgamma

    if beta > VANISHING_BETA:
        return _exponential_part(z, alpha, beta)
    steps = max(math.ceil((beta - MODEST_BETA) / alpha), 0)
    if steps > MOST_TERMS:
        return np.full(z.shape, np.nan)
    values = np.asarray(pymittagleffler.mittag_leffler(z, alpha, beta - steps * alpha))
    if not steps:
        return values
    with np.errstate(all="ignore"):
        for term in rgamma(beta - alpha * np.arange(steps, 0, -1)):
            values = (values - term) / z
    return np.where(np.isfinite(values), values, _exponential_part(z, alpha, beta))


def _exponential_part(z: np.ndarray, alpha: float, beta: float) -> np.ndarray:
    """Return w^(1 − β) exp(w) / α at w = z^(1/α): all that is left once 1/Γ(β) underflows."""
    with np.errstate(all="ignore"):
        logarithm = np.log(z.astype(complex)) / alpha
        values = np.exp((1 - beta) * logarithm + np.exp(logarithm)) / alpha
    return np.where(np.abs(logarithm.imag) < np.pi / 2, values, 0)


def _special(name: str) -> Operation:
    def call(*arguments: ArrayLike) -> np.ndarray:
        import scipy.special

        return getattr(scipy.special, name)(*arguments)

    return call


def _comparison(compare: np.ufunc) -> Operation:
    """Worth 1 or 0, but an undefined operand stays undefined, so that the checks find it."""
    return lambda a, b: np.where(np.isnan(a) | np.isnan(b), np.nan, compare(a, b))


COMPARISONS = {
    "<": np.less,
    "<=": np.less_equal,
    ">": np.greater,
    ">=": np.greater_equal,
    "==": np.equal,
    "!=": np.not_equal,
}
FUNCTIONS: dict[str, Operation] = {
    "where": lambda test, a, b: np.where(np.isnan(test), np.nan, np.where(test != 0, a, b)),
    "min": lambda *values: reduce(np.minimum, values),
    "max": lambda *values: reduce(np.maximum, values),
    "abs": np.abs,
    "sqrt": np.sqrt,
    "exp": np.exp,
    "log": np.log,
    "sin": np.sin,
    "cos": np.cos,
    "tan": np.tan,
    "sinh": np.sinh,
    "cosh": np.cosh,
    "tanh": np.tanh,
    "erf": _special("erf"),
    "erfc": _special("erfc"),
    "log10": np.log10,
    "atan2": np.arctan2,
    "floor": np.floor,
    "ceil": np.ceil,
    "mod": np.mod,
    "gamma": _special("gamma"),
    "bessel_j": _special("jv"),
    "mittag_leffler": mittag_leffler,
}
SPECIAL = ("gamma", "bessel_j", "mittag_leffler")
STEPWISE = ("floor", "ceil", "mod")


class _Operations(dict[str, Operation]):
    def __missing__(self, operation: str) -> Operation:
        """Let the lookup of a table stand for itself."""
        if callable(operation):
            return operation
        raise KeyError(operation)


OPERATIONS = _Operations(
    {
        "+": np.add,
        "*": np.multiply,
        "/": np.divide,
        "^": np.power,
        "negate": np.negative,
        **{symbol: _comparison(compare) for symbol, compare in COMPARISONS.items()},
        **FUNCTIONS,
    }
)
