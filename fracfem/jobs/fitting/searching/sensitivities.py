"""The Jacobian of the residuals in the parameters as they are written, by differences.

Each column comes with an estimate of its error. A combination of parameters whose effect is no
larger than that error is one that the data do not determine.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.linalg import norm

from fracfem.jobs.fitting.runs.residuals import Residuals, signal
from fracfem.jobs.fitting.runs.trials import Model, Trial
from fracfem.jobs.fitting.searching.unknowns import Unknown

# The usual offset of a parameter and the widest, in its coordinate.
OFFSET, WIDEST = 1e-3, 0.05
# An offset should change the residuals by at most this share of the signal. It is tried again if
# it misses its range by more than that factor.
STRONG, MISS, TRIES, BLIND_TRIES = 2e-3, 8, 4, 12
LEAP = 1e4  # the most that one try changes an offset by
SILENT = 30  # times the solver's noise: a smaller change is none
# A direction is looked at again, by central differences, unless its effect is so many times its
# error. After that it must be so many times its error, to count as determined.
DOUBTED, DETERMINED = 10, 3
INVOLVED = 0.02  # a parameter's part in a direction that is not determined, to share its fate


@dataclass(frozen=True, eq=False)
class Column:
    """The slope of the residuals in one parameter."""

    slope: np.ndarray
    error: float  # relative
    offset: float = 0.0  # of a one-sided difference that a second run could improve


class Jacobian:
    """The slopes, taken apart into the directions that the data determine and the others."""

    def __init__(self, matrix: np.ndarray, errors: list[float], stand_ins: np.ndarray) -> None:
        """`errors` are those of the columns. One of zeros counts with its norm in `stand_ins`."""
        self.matrix = matrix
        self.dead = ~self.matrix.any(axis=0)
        self.norms = np.where(self.dead, stand_ins, norm(self.matrix, axis=0))
        self._left, self._sizes, self._right = np.linalg.svd(self.matrix / self.norms, False)
        self._errors = norm(self._right * errors, axis=1)
        self._known = self._sizes > DETERMINED * self._errors

    @property
    def doubtful(self) -> bool:
        """Whether the errors of the columns could decide which directions count as determined."""
        return bool(np.sum(self._sizes < DOUBTED * self._errors) > self.dead.sum())

    @property
    def undetermined(self) -> np.ndarray:
        """Which parameters can move, alone or together, with no effect on the residuals."""
        return norm(self._right[~self._known], axis=0) > INVOLVED

    @property
    def steadied(self) -> np.ndarray:
        """The matrix with a further row for each direction, which holds the undetermined still."""
        seen = (self._left * (self._sizes * self._known)) @ self._right
        return np.vstack([seen, self._right * ~self._known[:, None]]) * self.norms

    @property
    def axes(self) -> np.ndarray:
        """Changes of the parameters, as columns, that change the residuals orthonormally."""
        return self._right[self._known].T / self._sizes[self._known] / self.norms[:, None]

    @property
    def inverse(self) -> np.ndarray:
        """The matrix that gives the least-squares change of the parameters for one of the data."""
        return self.axes @ self._left[:, self._known].T


class Differences:
    """Makes Jacobians, and remembers the offset that suits each parameter."""

    def __init__(self, model: Model) -> None:
        self._model = model
        self._strengths: dict[str, float] = {}  # the share of the signal for a change of 1
        self._stairs: set[str] = set()  # the parameters in which the model moves by jerks
        self._stuck: dict[str, str] = {}  # why runs failed on both sides of a parameter

    def jacobian(self, base: Trial, unknowns: Sequence[Unknown], residuals: Residuals) -> Jacobian:
        """Return the slopes at a trial, taken on its own steps."""
        self._centre(base, residuals)
        units = np.array([unknown.unit(base.values[unknown.name]) for unknown in unknowns])
        columns = [self._column(unknown) for unknown in unknowns]
        jacobian = _joined(columns, self._signal / units)
        if not jacobian.doubtful:
            return jacobian
        columns = [self._improved(*pair) for pair in zip(unknowns, columns, strict=True)]
        return _joined(columns, self._signal / units)

    def doubts(self) -> Iterator[str]:
        """Yield a warning for each parameter whose slope could not be found properly."""
        for name in sorted(self._stairs):
            yield (
                f"The model moves by jerks as {name} changes, as when a jump in the data crosses a "
                "cell or a fixed step. Its value and error are rough. Refine, or smooth the jump."
            )
        for name, failure in self._stuck.items():
            yield f"The runs fail on both sides of the value of {name}. {failure}"

    def scaled(self, unknown: Unknown, base: Trial, residuals: Residuals) -> Unknown:
        """Give a parameter that starts at 0 the scale on which it changes the curves."""
        self._centre(base, residuals)
        room = (unknown.high - unknown.low) / 2
        guess = room if math.isfinite(room) else 1.0
        offset, change = self._probe(unknown, OFFSET * guess, room, BLIND_TRIES)
        size = float(norm(change)) / self._signal
        if size < SILENT * base.noise:
            return replace(unknown, scale=guess)
        self._strengths[unknown.name] = size / abs(offset)
        return replace(unknown, scale=min(abs(offset) / size / 2, room))

    def _centre(self, base: Trial, residuals: Residuals) -> None:
        if base.chosen_at is base.values and not all(s.repeat_exactly for s in base.steps):
            base = self._model.attempt(base.values, base) or base
        self._base, self._residuals, self._at_base = base, residuals, residuals(base)
        self._signal = signal(base, residuals)
        self._weak = math.sqrt(base.noise)  # a smaller change has too few digits
        self._strong = max(STRONG, 2 * self._weak)

    def _column(self, unknown: Unknown) -> Column:
        name, noise = unknown.name, self._base.noise
        unit = unknown.unit(self._base.values[name])
        # One that has shrunk towards 0 may have little effect, and still matter if it grew again.
        reach = max(unit, unknown.unit(unknown.start))
        widest = min(WIDEST * reach, (unknown.high - unknown.low) / 2)
        offset = widest if name in self._stairs else OFFSET * unit
        if name in self._strengths and name not in self._stairs:
            strength = self._strengths[name]
            offset = min(max(offset, self._weak / strength), self._strong / strength)
        tries = 1 if name in self._stairs else TRIES
        offset, change = self._probe(unknown, min(offset, widest), widest, tries)
        size = float(norm(change)) / self._signal
        self._strengths[name] = max(size, noise) / abs(offset)
        if size < SILENT * noise:
            return Column(np.zeros_like(change), noise)
        column = Column(change / offset, noise / size + max(size, abs(offset) / reach), offset)
        return self._improved(unknown, column) if name in self._stairs else column

    def _probe(
        self, unknown: Unknown, offset: float, widest: float, tries: int
    ) -> tuple[float, np.ndarray]:
        """Find an offset whose change of the residuals is neither noise nor large. Return both."""
        found, expected = (offset, np.zeros_like(self._at_base)), math.inf
        self._stuck.pop(unknown.name, None)
        for attempt in range(tries):
            signed = offset
            if (change := self._change(unknown, signed)) is None:
                signed = -offset
                change = self._change(unknown, signed)
            if change is None:
                if attempt == tries - 1 and not found[1].any():
                    self._stuck[unknown.name] = self._model.failure
                offset /= math.sqrt(LEAP)
                continue
            found, size = (signed, change), float(norm(change)) / self._signal
            if size > SILENT * expected:
                self._stairs.add(unknown.name)
                break
            if size > MISS * self._strong:
                offset, expected = offset * max(self._weak / size, 1 / LEAP), math.inf
            elif size < self._weak / MISS and offset < widest:
                wider = min(offset * self._weak / max(size, self._weak / LEAP), widest)
                offset, expected = wider, (size + self._base.noise) * wider / offset
            else:
                break
        return found

    def _improved(self, unknown: Unknown, column: Column) -> Column:
        """Take a second difference, on the other side if it can be, for a slope of second order."""
        first = column.offset
        for second in (-first, 2 * first) if first else ():
            if (change := self._change(unknown, second)) is not None:
                other = change / second
                slope = (second * column.slope - first * other) / (second - first)
                size = norm(slope) or math.inf
                noise = self._base.noise * self._signal / abs(first)
                bend = min(norm(other - column.slope) / size, 1 / DOUBTED)
                return Column(slope, float(noise / size + bend**2))
        return column

    def _change(self, unknown: Unknown, offset: float) -> np.ndarray | None:
        """Return the change of the residuals, or None beyond a bound or if the run fails."""
        values = self._base.values
        moved = values[unknown.name] + offset
        if moved != unknown.clip(moved):
            return None
        trial = self._model.attempt(values | {unknown.name: moved}, self._base)
        return self._residuals(trial) - self._at_base if trial else None


def _joined(columns: Sequence[Column], stand_ins: np.ndarray) -> Jacobian:
    matrix = np.column_stack([column.slope for column in columns])
    return Jacobian(matrix, [column.error for column in columns], stand_ins)
