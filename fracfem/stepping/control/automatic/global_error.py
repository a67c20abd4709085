"""The error in time, carried along with u.

The corrected solution u + e meets the equations with derivatives of one degree more. The small e
takes a stable formula, and a history of two digits. One correction by the Jacobian at hand then
gives e at each step. It counts the error of the solves too.
"""

import math
from functools import cache

import numpy as np

from fracfem.assembly.equations.amounts import AmountField
from fracfem.assembly.equations.derivatives import DerivativeField
from fracfem.history.readings import Terms
from fracfem.history.store import History
from fracfem.schemes.checks import TINY
from fracfem.schemes.exponentials import checked_lattice
from fracfem.schemes.polynomial.rule import PolynomialRule
from fracfem.stepping.histories import Histories, kernels_of
from fracfem.stepping.posing.equation import Equation

KERNEL_TOLERANCE = 1e-2
# Corrections go on until one is below this share of the error, or so many have been made.
SETTLED, MOST_CORRECTIONS = 0.25, 8
# They have stalled if that share falls by less than this factor.
STALLED = 0.7
# In a wave, what a correction leaves is an error in the rate. It acts for the run over this.
WAVE_TURNS = 30

_identity = cache(np.eye)


class GlobalError:
    """Finds e at the end of a solved step, and remembers it once the step is accepted."""

    def __init__(self, equation: Equation, histories: Histories, rule: PolynomialRule) -> None:
        self._equation, self._rule, self._sharper = equation, rule.for_errors(), rule.sharpened()
        self._pairs = histories.pairs
        # The error at the last step accepted, its change over that step, and the error just found.
        self._last, self._change, self._found = np.zeros((3, equation.layout.length))
        self._histories = [self._history(*pair) for pair in histories.pairs]
        # For each history of an amount: the error in that amount, as accepted and as just found.
        self._amounts = {
            place: (group[0], np.zeros_like(self._last), np.zeros_like(self._last))
            for place, (_, group) in enumerate(self._pairs)
            if isinstance(group[0], AmountField)
        }

    @property
    def count(self) -> int:
        """The most solution-sized vectors that it has held at once."""
        return 3 + 2 * len(self._amounts) + sum(each.most_rows for each in self._histories)

    def find(
        self, step: int, increment: np.ndarray, slight: list[float]
    ) -> tuple[list[float], list[float]]:
        """Return the largest error by subfield after the step just solved, and second difference.

        Errors below `slight` need not be found well. It leaves the posed step spoilt. Collective.
        """
        equation, system, sizes = self._equation, self._equation.system, self._rule.pieces.sizes
        previous, assembled = equation.previous, system.assembled.copy()
        stored = {k: f.amount_of(previous + increment) for k, (f, *_) in self._amounts.items()}
        with equation.timers.history:
            boost = self._load(increment, stored)
        system.state.set(1.0, previous + self._last)
        smooth = self._rule.pieces.depths[step] > 2
        straight = self._change * (sizes[step] / sizes[step - 1] if smooth else 0.0)
        try:
            errors, bends, stalls = self._settle(step, increment, straight, boost, slight)
            if stalls:
                equation.newton.renew_at(increment)
                errors, bends, _ = self._settle(step, increment, straight, boost, slight)
        finally:
            system.state.set(1.0, previous)
            system.assembled[:] = assembled
        if nullspace := equation.nullspace:
            whole = increment.copy()
            nullspace.normalise(whole, previous + self._found)
            self._found += whole - increment
            errors = equation.subfields.largest(self._found)[0].tolist()
        for place, (field, _, found) in self._amounts.items():
            amount = field.amount_of(previous + increment + self._found) - stored[place]
            found[:] = np.where(np.isfinite(amount), amount, 0.0)
        return errors, bends

    def _settle(
        self,
        step: int,
        increment: np.ndarray,
        straight: np.ndarray,
        boost: float,
        slight: list[float],
    ) -> tuple[list[float], list[float], bool]:
        """Correct the error's change from its `straight` guess, and return what `find` does.

        Tell also whether the corrections have stalled, as they do with an old Jacobian in which the
        lead and a growing reaction nearly cancel.
        """
        equation, change = self._equation, straight.copy()
        settled = SETTLED * min(WAVE_TURNS * self._rule.share_of_tolerance(step), 1.0)
        before = math.inf
        for _ in range(MOST_CORRECTIONS):
            correction, is_exact = equation.newton.correction_at(increment + change)
            change += boost * correction
            np.add(self._last, change, out=self._found)
            table = equation.subfields.largest(self._found, correction, change - straight)
            errors, corrections, bends = table.tolist()
            pairs = list(zip(corrections, map(max, errors, slight), strict=True))
            if is_exact or not any(last > settled * whole for last, whole in pairs):
                break
            share = max(last / (whole + TINY) for last, whole in pairs)
            if share > max(STALLED * before, SETTLED):
                return errors, bends, True
            before = share
        return errors, bends, False

    def accept(self) -> None:
        """Add the error that was found last to the histories."""
        np.subtract(self._found, self._last, out=self._change)
        self._last[:] = self._found
        for place, history in enumerate(self._histories):
            if place in self._amounts:
                _, last, found = self._amounts[place]
                history.push(found - last)
                last[:] = found
            else:
                history.push(self._change)

    def state(self) -> list[list[int]]:
        """Return what a checkpoint must keep beside the `vectors`."""
        return [[history.base, history.count] for history in self._histories]

    def restore(self, state: list[list[int]]) -> None:
        for history, (base, count) in zip(self._histories, state, strict=True):
            history.restore(base, count)

    def vectors(self) -> list[np.ndarray]:
        """Return the arrays that a checkpoint must keep. Collective."""
        for place, (field, last, _) in self._amounts.items():
            field.saved([last, *self._histories[place].arrays()])
        rows = [row for history in self._histories for row in history.arrays()]
        return [self._last, self._change, *(last for _, last, _ in self._amounts.values()), *rows]

    def resume(self) -> None:
        """Make ready to go on, once the vectors have been read."""
        for place, (field, last, _) in self._amounts.items():
            field.restored([last, *self._histories[place].arrays()])

    def _load(self, increment: np.ndarray, stored: dict[int, np.ndarray]) -> float:
        """Fill each derivative with the sharper one of u, plus that of the error.

        Return the factor by which the step's Jacobian overrates their lead. Were the corrections
        short by that, a slow oscillation of the error would grow from step to step.
        """
        boost = 1.0
        for place, (history, group) in enumerate(self._pairs):
            errors = self._histories[place]
            errors.readings = history.readings
            new = self._amounts[place][0].gain(stored[place]) if place in stored else increment
            for index, field in enumerate(group):
                sharp = history.terms_by(index, self._sharper)
                own = errors.terms_by(index, self._rule)
                lead = max(field.extremes)
                channels = sharp.known @ sharp.rows + own.known @ own.rows
                channels += (sharp.lead - own.lead)[:, None] * new
                if place in stored:
                    channels -= np.outer(own.lead, self._amounts[place][1])
                field.load(Terms(_identity(len(channels)), channels, own.lead, own.reference))
                boost = max(boost, lead / max(field.extremes))
        return boost

    def _history(self, of_u: History, group: list[DerivativeField]) -> History:
        lattice, kernels = checked_lattice(KERNEL_TOLERANCE, 1), kernels_of(group)
        window = self._rule.window(kernels, lattice, KERNEL_TOLERANCE)
        banks = self._rule.own_banks(kernels, lattice, window)
        history = History(self._rule, of_u.readings, banks, window)
        zero = np.zeros(self._equation.layout.length)
        history.allocate(self._equation.layout, {"value": zero, "rate": zero})
        return history
