"""The error that one step makes, at its own degree and at those beside it."""

from typing import NamedTuple

import numpy as np

from fracfem.schemes.checks import TINY
from fracfem.schemes.polynomial.pieces import WIDTH, Stencil
from fracfem.stepping.control.automatic.fading import Fading, moved_share
from fracfem.stepping.control.automatic.pace import Pace
from fracfem.stepping.control.automatic.spreads import Spreads
from fracfem.stepping.posing.equation import Equation

# A step's own rounding, as a share of the error that need never be undercut.
ROUNDING = 0.02
# A new extreme is real if the step has moved it by so many times its error.
REAL = 4.0
# Any other may pass the old ones by this share of the accuracy, since bounds do not fade.
OVERSHOOT = 0.1


class Moment(NamedTuple):
    """A step's `size`, and its `age` and the `span` to the next aim, both since the last break."""

    size: float
    age: float
    span: float


class Verdict(NamedTuple):
    """What a step's errors are, by subfield unless they are `excesses`."""

    # By degree, the largest error as a share of what is allowed.
    excesses: dict[int, float]
    errors: np.ndarray
    allowed: np.ndarray
    weights: np.ndarray
    moved: np.ndarray


class LocalError:
    """Keeps the latest increments, and judges a step by their differences. Collective."""

    def __init__(self, equation: Equation, spreads: Spreads, fading: Fading) -> None:
        self._subfields, self._spreads, self._fading = equation.subfields, spreads, fading
        self.increments = np.zeros((WIDTH + 1, equation.layout.length))

    def put(self, step: int, increment: np.ndarray) -> None:
        self.increments[step % len(self.increments)] = increment

    def combined(self, step: int, weights: np.ndarray) -> np.ndarray:
        """Return sums of the increments, by weights that go back from this step's."""
        count = len(self.increments)
        spread = np.zeros((*weights.shape[:-1], count))
        spread[..., (step - np.arange(WIDTH)) % count] = weights
        return spread @ self.increments

    def verdict(
        self,
        step: int,
        stencil: Stencil,
        degrees: list[int],
        moment: Moment,
        pace: Pace,
        tolerance: float,
    ) -> Verdict:
        """Judge the step that was `put` last. `pace` has its degree, and the extremes with it."""
        rows = self.combined(step, np.vstack([stencil.errors[degrees], stencil.curvature]))
        table = self._subfields.highest(*np.abs(rows, out=rows))
        errors, own = table[:-1], table[degrees.index(pace.degree)]
        scales = self._spreads.scales(pace.extremes)
        moved = moved_share(table[-1], own, scales, moment.age / moment.size, pace.degree)
        weights = self._fading.weights(moment.age, moment.span, moved)
        if not pace.asked:
            # Such a field is singular at the start, and has yet to show the spread that will count.
            weights[self._spreads.algebraic] = min(moment.age / moment.span, 1.0) ** 2
        noise = np.maximum(ROUNDING * self._spreads.floors(pace.extremes), pace.noise)
        allowed = np.maximum(tolerance * scales / (weights + TINY), noise) + TINY
        excesses = dict(zip(degrees, (errors / allowed).max(axis=1).tolist(), strict=True))
        return Verdict(excesses, own, allowed, weights, moved)


def overshoot(
    pace: Pace, before: np.ndarray, verdict: Verdict, limits: tuple[float, float] | None
) -> float:
    """Return by what share of its spread a single field may have passed its bounds by error.

    It also brings the `trusted` extremes up to date. `before` has those before the step.
    """
    (error,), (weight,) = verdict.errors.tolist(), verdict.weights.tolist()
    extremes = pace.extremes
    real = (extremes - before > REAL * error) | (pace.degree == 1 or weight >= 1)
    pace.trusted = np.where(real, extremes, pace.trusted)
    if pace.degree == 1:
        return 0.0
    beyond = np.where(extremes > before, extremes - pace.trusted, 0.0)
    if limits is not None:
        beyond = np.maximum(beyond, (extremes > before) * (extremes - [[limits[1]], [-limits[0]]]))
    return min(float(beyond.max()), error) / (OVERSHOOT * float(extremes.sum()) + TINY)
