"""The first steps under starting weights, each of which depends on all the others.

They are solved by sweeps of ordinary steps. The first sweep leaves the starting weights out. Each
later one treats implicitly a multiple of the identity, the geometric mean of the eigenvalues of the
matrix that couples the steps. Those lie close together in the right half-plane, so the sweeps
converge however stiff the problem is, and Anderson acceleration makes them quick.
"""

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from fracfem.history.readings import Reading
from fracfem.schemes.checks import TINY
from fracfem.schemes.rules import Rule
from fracfem.solvers.anderson import Anderson
from fracfem.solvers.failures import StepFailure
from fracfem.stepping.histories import Histories
from fracfem.stepping.posing.equation import Equation

if TYPE_CHECKING:
    from fracfem.stepping.stepper import Stepper

MOST_SWEEPS = 300
# Anderson acceleration combines so many of the latest sweeps.
SWEEPS_MIXED = 30
# Each solve in a sweep gets this share of the tolerance, so that its error cannot stall the sweeps.
SOLVE_SHARE = 1e-3
# Sweeps that have stopped gaining below this share of u have reached its rounding.
STALLED = 1e-8


class CoupledStart:
    """Solves the coupled steps when the first of them is asked for, and again after a change."""

    def __init__(
        self,
        equation: Equation,
        histories: Histories,
        initial: np.ndarray,
        tolerance: float,
        new_stepper: Callable[[Equation, Histories, float], "Stepper"],
    ) -> None:
        self._equation, self._histories, self._initial = equation, histories, initial
        self._tolerance, self._new_stepper = tolerance, new_stepper
        # The change in u from t = 0 to each coupled step.
        self.changes: np.ndarray | None = None
        self._disturbed = False
        # The boundary values with which each of them was solved.
        self._boundaries: list[np.ndarray] = []

    def forget(self, *, midway: bool) -> None:
        """Drop the solved steps, since the problem has changed before or `midway` through them."""
        self.changes = None
        self._disturbed = midway

    def increment(self, step: int, boundary: np.ndarray) -> np.ndarray:
        """Return the increment of one of the coupled steps, solving them all if need be."""
        equation, rule = self._equation, self._histories.rule
        solved = self.changes is not None
        if solved and equation.numbering.anywhere(boundary != self._boundaries[step - 1]):
            self.forget(midway=step > 1)
        if self.changes is None:
            times = rule.timeline.times[1 : rule.coupled + 1]
            self._boundaries = [equation.boundary_values(time) for time in times]
            with equation.borrowing_past():
                self.changes = self._solved()
        return self.changes[step - 1] - (self.changes[step - 2] if step > 1 else 0.0)

    def _solved(self) -> np.ndarray:
        rule = self._histories.rule
        if not self._disturbed and (finer := rule.substepped()):
            return self._substepped(finer, finer.timeline.steps // rule.coupled)
        taken = self._histories.first_increments()
        taken = taken if self._disturbed else taken[:0]
        return _by_sweeps(self._equation, rule, self._initial, taken, self._tolerance)

    def _substepped(self, finer: Rule, substeps: int) -> np.ndarray:
        """Return the change in u up to each coupled step, found by the shorter steps of `finer`."""
        equation = self._equation
        changes = []
        equation.u[:] = self._initial
        histories = Histories(equation.derivatives, finer, self._histories.tolerance)
        stepper = self._new_stepper(equation, histories, self._tolerance)
        for _ in range(finer.timeline.steps):
            stepper.prepare()
            stepper.attempt()
            stepper.accept()
            if stepper.index % substeps == 0:
                changes.append(equation.u - self._initial)
        return np.array(changes)


def _by_sweeps(
    equation: Equation, rule: Rule, initial: np.ndarray, taken: np.ndarray, tolerance: float
) -> np.ndarray:
    """Return the change in u from t = 0 to each coupled step, found by sweeping over them.

    `taken` has the increments before a change to the problem. The solution is then no sum of
    powers of t, and the remaining steps do without starting weights.
    """
    count, first = rule.coupled, len(taken)
    numbering, subfields = equation.numbering, equation.subfields
    rows = np.zeros((2 * count, len(initial)))
    old, new = rows[:count], rows[count:]
    old[:first] = new[:first] = np.cumsum(taken, axis=0)
    old[first:] = old[first - 1] if first else 0.0
    tables = [_sweep_weights(rule, field.reading) for field in equation.derivatives]
    mixer = Anderson(numbering.comm, numbering.owned, SWEEPS_MIXED)
    last = np.inf
    weights: np.ndarray | float = 1.0
    for sweep in range(MOST_SWEEPS):
        for index in range(first, count):
            before, older = (new[index - age] if index >= age else 0.0 for age in (1, 2))
            equation.previous[:], equation.older[:] = initial + before, initial + older
            for field, (opening, later) in zip(equation.derivatives, tables, strict=True):
                table = later if sweep else opening
                field.load(field.reading.terms(table[:, index], rows, rule.timeline, index + 1))
            boundary = equation.boundary_values(rule.timeline.times[index + 1])
            equation.pose(rule, index + 1)
            increment = np.empty_like(initial)
            guess = partial(_as_guess, old[index] - before)
            equation.solve(increment, boundary, tolerance * SOLVE_SHARE, guess)
            new[index] = before + increment
        change = new - old
        changes, sizes = subfields.largest(
            *(np.abs(a).max(axis=0) for a in (change, initial + new))
        )
        sizes = np.maximum(sizes, TINY)
        size = float(np.max(changes / sizes))
        weights = weights if sweep > 1 else subfields.by_dof(1 / sizes)
        stalled = sweep > SWEEPS_MIXED and last <= size < STALLED
        if first or (sweep and size <= tolerance / 10) or stalled:
            return new.copy()
        old[:] = new
        last = size
        if sweep:
            mixer.note(old, change * weights)
            mixer.improve(old)
    raise StepFailure(
        f"the {count} coupled first steps did not converge (give fewer exponents in "
        "`corrections`, or `start_substeps`)"
    )


def _as_guess(increment: np.ndarray) -> tuple[np.ndarray, None]:
    return increment, None


def _sweep_weights(rule: Rule, reading: Reading) -> list[np.ndarray]:
    """Return the weights by order and step, for the first sweep and for later ones.

    They weigh the last sweep's values, then this sweep's, and last the increment.
    """
    steps = np.arange(1, rule.coupled + 1)
    kernel = reading.kernel
    plain = -np.diff(rule.weights(kernel, steps, 1), axis=2, append=0.0)
    whole = plain - np.diff(rule.starting_weights(kernel, steps), axis=2, append=0.0)
    mean = np.exp(np.linalg.slogdet(whole)[1] / len(steps))[:, None, None] * np.eye(len(steps))
    tables = []
    for implicit, explicit in ((plain, 0 * plain), (mean, whole - mean)):
        lead = np.diagonal(implicit, axis1=1, axis2=2)[..., None]
        newer = np.tril(implicit, -1) + lead * np.eye(len(steps), k=-1)
        tables.append(reading.summed(np.concatenate([explicit, newer, lead], axis=2)))
    return tables
