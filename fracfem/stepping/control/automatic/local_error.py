"""The error that one step makes, at its own degree and at those beside it."""

import math
from typing import NamedTuple

import numpy as np

from fracfem.schemes.checks import TINY
from fracfem.schemes.polynomial.pieces import WIDTH, Pieces, Stencil
from fracfem.stepping.control.automatic.fading import Fading, Moment, moved_share
from fracfem.stepping.control.automatic.multipliers import Multipliers
from fracfem.stepping.control.automatic.pace import Pace
from fracfem.stepping.control.automatic.spreads import Spreads
from fracfem.stepping.posing.equation import Equation

# A step's own rounding, as a share of the error that need never be undercut.
ROUNDING = 0.02
# The error of a rate is at most so many times u's of one degree more, over the step's size.
BY_DIFFERENCE = 4.0
# Data such as sin(60 t) round as if t did. Differences magnify that so many times.
JITTER = 64.0
# By the row of a step, the matrix that takes its increment and those before it to their rows.
ROWS_OF_AGES = np.eye(WIDTH + 1)[(np.arange(WIDTH + 1)[:, None] - np.arange(WIDTH)) % (WIDTH + 1)]


class Finding(NamedTuple):
    """A step's error in one subfield, what is `allowed` it, and why."""

    error: float
    allowed: float
    # The rounding that it need not undercut, and the share by which it counts.
    noise: float
    weight: float
    # The share of the subfield that has moved so that errors fade.
    moved: float
    # Whether errors count only as the next aim comes near.
    waits: bool


class Verdict(NamedTuple):
    """By degree, the largest error as a share of what is allowed; and a finding by subfield."""

    excesses: dict[int, float]
    findings: list[Finding]


class LocalError:
    """Keeps the latest increments, and judges a step by their differences. Collective."""

    def __init__(self, equation: Equation, spreads: Spreads, fading: Fading, end: float) -> None:
        self._subfields, self._spreads, self._fading = equation.subfields, spreads, fading
        self._end, self._evolving = end, ~np.array(spreads.algebraic)
        self._multipliers = Multipliers(equation, self._evolving)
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
        scales: list[float],
        aims: list[float],
    ) -> Verdict:
        """Judge the step that was `put` last. `aims` has the errors allowed at a weight of 1."""
        weights = np.concatenate([stencil.errors[degrees[0] : degrees[-1] + 1], stencil.curvature])
        rows = _by_row(step, weights) @ self._increments
        self._multipliers.probe(self._increments[step % (WIDTH + 1)], rows[:-1])
        table = self._subfields.highest(*np.abs(rows, out=rows))
        findings = self._findings(table, degrees, moment, pace, scales, aims)
        allowed = [finding.allowed for finding in findings]
        self._multipliers.put_errors(table[:-1], allowed, [finding.noise for finding in findings])
        shares = table[:-1] / allowed
        if len(self._rates):
            # An error in a wave's rate acts for as long as the wave takes to turn.
            lasting = np.minimum(moment.size * np.sqrt(scales / (table[-1] + TINY)), self._end)
            (rates,) = self._subfields.largest(self._rates[step % (WIDTH + 1)])
            noises = np.maximum([f.noise for f in findings], JITTER * math.ulp(moment.time) * rates)
            aimed = [finding.allowed * max(finding.weight, 1.0) for finding in findings]
            least = np.maximum(aimed, noises * lasting / moment.size)
            of_rates = self._of_rates(step, stencil, degrees, pace, moment.size)
            shares = np.maximum(shares, of_rates * lasting / least)
        return Verdict(dict(zip(degrees, map(max, shares.tolist()), strict=True)), findings)

    def _findings(
        self,
        table: np.ndarray,
        degrees: list[int],
        moment: Moment,
        pace: Pace,
        scales: list[float],
        aims: list[float],
    ) -> list[Finding]:
        """Weigh each subfield's error. `table` has them by degree, and then the curvatures."""
        telling = min(max(pace.degree, 2), degrees[-1])  # degree 1 tells no more than the curvature
        # A subfield with no time derivative is singular at the start, and has yet to show the
        # spread that will count. A multiplier is singular after any break.
        waiting = self._multipliers.marked if pace.asked else self._spreads.algebraic
        floors, findings = self._spreads.floors(pace.extents), []
        for label, (*errors, curvature) in enumerate(table.T.tolist()):
            told, waits = errors[telling - degrees[0]], waiting[label]
            moved = moved_share(curvature, told, scales[label], moment, telling)
            if waits:
                weight = min(moment.age / moment.span, 1.0) ** 2
            else:
                weight = self._fading.weight(moment, moved)
            noise = max(ROUNDING * floors[label], pace.noise[label])
            allowed = max(aims[label] / (weight + TINY), noise) + TINY
            error = errors[pace.degree - degrees[0]]
            findings.append(Finding(error, allowed, noise, weight, moved, waits))
        return findings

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
        return np.minimum(errors, BY_DIFFERENCE * of_u / size) * self._evolving


def _by_row(step: int, weights: np.ndarray) -> np.ndarray:
    """Put weights that go back from this step into the order of the rows."""
    return weights @ ROWS_OF_AGES[step % (WIDTH + 1)]
