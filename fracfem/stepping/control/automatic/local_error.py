"""The error that one step makes, at its own degree and at those beside it."""

from typing import NamedTuple

import numpy as np

from fracfem.schemes.checks import TINY
from fracfem.schemes.polynomial.pieces import WIDTH, Pieces, Stencil
from fracfem.stepping.control.automatic.fading import Fading, moved_share
from fracfem.stepping.control.automatic.multipliers import Multipliers
from fracfem.stepping.control.automatic.pace import Pace
from fracfem.stepping.control.automatic.spreads import Spreads
from fracfem.stepping.posing.equation import Equation

# A step's own rounding, as a share of the error that need never be undercut.
ROUNDING = 0.02
# A new extreme is real if the step has moved it by so many times its error.
REAL = 4.0
# Any other may pass the old ones by this share of the accuracy, since bounds do not fade.
OVERSHOOT = 0.1
# The error of a rate is at most so many times u's of one degree more, over the step's size.
BY_DIFFERENCE = 4.0
# By the row of a step, those of its own increment and of the ones before it.
ROWS_OF_AGES = (np.arange(WIDTH + 1)[:, None] - np.arange(WIDTH)) % (WIDTH + 1)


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

    def __init__(self, equation: Equation, spreads: Spreads, fading: Fading, end: float) -> None:
        self._subfields, self._spreads, self._fading = equation.subfields, spreads, fading
        self._end, self._multipliers = end, Multipliers(equation, ~spreads.algebraic)
        # Each step has the row of its number, modulo their count.
        self._increments = np.zeros((WIDTH + 1, equation.layout.length))
        self._rates = np.zeros((WIDTH + 1 if fading.order > 1 else 0, equation.layout.length))

    def vectors(self) -> list[np.ndarray]:
        return [*self._increments, *self._rates]

    def put(self, step: int, increment: np.ndarray, pieces: Pieces) -> None:
        """Take in a step's increment, and for a wave its final rate."""
        self._increments[step % (WIDTH + 1)] = increment
        if len(self._rates):
            self._rates[step % (WIDTH + 1)] = _by_row(step, pieces.slopes(step)) @ self._increments

    def verdict(
        self,
        step: int,
        stencil: Stencil,
        degrees: list[int],
        moment: Moment,
        pace: Pace,
        tolerance: np.ndarray,
    ) -> Verdict:
        """Judge the step that was `put` last. `pace` has its degree, and the extremes with it."""
        own_and_beside = stencil.errors[degrees[0] : degrees[-1] + 1]
        rows = (
            _by_row(step, np.concatenate([own_and_beside, stencil.curvature[None]]))
            @ self._increments
        )
        self._multipliers.probe(self._increments[step % (WIDTH + 1)], rows[:-1])
        table = self._subfields.highest(*np.abs(rows, out=rows))
        errors, own = table[:-1], table[degrees.index(pace.degree)]
        scales = self._spreads.scales(pace.extremes)
        telling = min(max(pace.degree, 2), degrees[-1])  # degree 1 tells no more than the curvature
        steps_old = moment.age / moment.size
        moved = moved_share(table[-1], table[degrees.index(telling)], scales, steps_old, telling)
        weights = self._fading.weights(moment.age, moment.span, moved)
        weights[self.waiting(pace)] = min(moment.age / moment.span, 1.0) ** 2
        noise = np.maximum(ROUNDING * self._spreads.floors(pace.extremes), pace.noise)
        allowed = np.maximum(tolerance * scales / (weights + TINY), noise) + TINY
        self._multipliers.put_errors(errors, allowed, noise)
        shares = errors / allowed
        if len(self._rates):
            # An error in a wave's rate acts for as long as the wave takes to turn.
            lasting = np.minimum(moment.size * np.sqrt(scales / (table[-1] + TINY)), self._end)
            least = np.maximum(allowed * np.maximum(weights, 1.0), noise * lasting / moment.size)
            shares = np.maximum(
                shares, self._of_rates(step, stencil, degrees, pace, moment.size) * lasting / least
            )
        excesses = dict(zip(degrees, shares.max(axis=1).tolist(), strict=True))
        return Verdict(excesses, own, allowed, weights, moved)

    def waiting(self, pace: Pace) -> np.ndarray:
        """Mark the subfields whose errors count only as the next aim comes near.

        One with no time derivative is singular at the start, and has yet to show the spread that
        will count. A multiplier is singular after any break.
        """
        return self._multipliers.marked if pace.asked else self._spreads.algebraic

    def _of_rates(
        self, step: int, stencil: Stencil, degrees: list[int], pace: Pace, size: float
    ) -> np.ndarray:
        """Return the errors in the rates, but for degrees that reach the first, which may leap."""
        of_changes = _by_row(step, stencil.errors[degrees])
        of_changes[np.array(degrees) > step - pace.first_step - 2] = 0.0
        rows = (of_changes - np.roll(of_changes, -1, axis=1)) @ self._rates
        errors = self._subfields.largest(*rows)
        # Where Dirichlet data drive u, each change of step or degree kinks the rates, but leaves no
        # error. There u is smooth, and its next higher difference tells the same as theirs should.
        higher = np.minimum(np.array(degrees) + 1, pace.depth(step) - 1)
        of_u = self._subfields.largest(*_by_row(step, stencil.errors[higher]) @ self._increments)
        return np.minimum(errors, BY_DIFFERENCE * of_u / size) * ~self._spreads.algebraic


def _by_row(step: int, weights: np.ndarray) -> np.ndarray:
    """Put weights that go back from this step into the order of the rows."""
    spread = np.zeros((*weights.shape[:-1], WIDTH + 1))
    spread[..., ROWS_OF_AGES[step % (WIDTH + 1)]] = weights
    return spread


def overshoot(
    pace: Pace, before: np.ndarray, verdict: Verdict, limits: tuple[float, float] | None
) -> float:
    """Return by what share of its spread a single field may have passed its bounds by error.

    It also brings the `trusted` extremes up to date. `before` has those before the step.
    """
    (error,), (weight,) = verdict.errors.tolist(), verdict.weights.tolist()
    extremes = pace.extremes
    if extremes.tolist() == before.tolist() == pace.trusted.tolist():
        return 0.0
    real = (extremes - before > REAL * error) | (pace.degree == 1 or weight >= 1)
    pace.trusted = np.where(real, extremes, pace.trusted)
    if pace.degree == 1:
        return 0.0
    beyond = np.where(extremes > before, extremes - pace.trusted, 0.0)
    if limits is not None:
        beyond = np.maximum(beyond, (extremes > before) * (extremes - [[limits[1]], [-limits[0]]]))
    return min(float(beyond.max()), error) / (OVERSHOOT * float(extremes.sum()) + TINY)
