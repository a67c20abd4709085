"""The first steps under starting weights, each of which depends on all the others.

They are solved by sweeps of ordinary steps. The matrix that couples them is factored as L·U, and
a sweep treats L implicitly. That converges at once for stiff modes, and within as many sweeps as
there are steps for slow ones. Anderson acceleration takes care of those between.
"""

import numpy as np

from fracfem.history.readings import Reading
from fracfem.schemes.rules import Rule
from fracfem.solvers.anderson import Anderson
from fracfem.solvers.equation import Equation
from fracfem.solvers.newton import NewtonFailure


def coupled_start(
    equation: Equation, rule: Rule, initial: np.ndarray, taken: np.ndarray, tolerance: float
) -> np.ndarray:
    """The change in u from t = 0 to each coupled step. `taken` has the increments so far."""
    count, first, numbering = rule.coupled, len(taken), equation.numbering
    rows = np.zeros((2 * count, len(initial)))
    old, new = rows[:count], rows[count:]
    old[:first] = new[:first] = np.cumsum(taken, axis=0)
    old[first:] = old[first - 1] if first else 0.0
    weights = [_sweep_weights(rule, field.reading, first) for field in equation.derivatives]
    mixer, last = Anderson(numbering.comm, numbering.owned, 30), np.inf
    for sweep in range(200):
        for index in range(first, count):
            before, older = (new[index - age] if index >= age else 0.0 for age in (1, 2))
            equation.previous[:], equation.older[:] = initial + before, initial + older
            for field, table in zip(equation.derivatives, weights, strict=True):
                field.load(field.reading.terms(table[:, index], rows, rule.timeline, index + 1))
            equation.pose(rule, index + 1)
            increment = old[index] - before
            boundary = equation.constraints.values(rule.timeline.times[index + 1])
            equation.solve(increment, boundary, tolerance * 1e-3)
            new[index] = before + increment
        change = new - old
        size = max(numbering.comm.allgather(np.abs(change).max(initial=0.0)))
        size /= max(equation.newton.sizes.magnitude, 1e-290)
        if size <= tolerance / 10 or (sweep > 20 and last <= size < 1e-8) or count - first == 1:
            return new.copy()
        old[:], last = new, size
        mixer.note(old, change)
        mixer.improve(old)
    raise NewtonFailure(
        f"the {count} coupled first steps did not converge (give fewer exponents in "
        "`corrections`, or `start_substeps`)"
    )


def _sweep_weights(rule: Rule, reading: Reading, first: int) -> np.ndarray:
    """By order and step: weights of the last sweep's values, this sweep's, and the increment."""
    steps, kernel = np.arange(1, rule.coupled + 1), reading.kernel
    on_increments = rule.weights(kernel, steps, 1) + rule.starting_weights(kernel, steps)
    whole = -np.diff(on_increments, axis=2, append=0.0)
    lower = whole.copy()
    for pivot in range(first, len(steps) - 1):
        ratios = lower[:, pivot, pivot + 1 :] / lower[:, pivot, pivot, None]
        lower[:, :, pivot + 1 :] -= lower[:, :, pivot, None] * ratios[:, None]
    lower = np.tril(lower)
    lead = np.diagonal(lower, axis1=1, axis2=2)[..., None]
    newer = np.tril(lower, -1) + lead * np.eye(len(steps), k=-1)
    return reading.summed(np.concatenate([whole - lower, newer, lead], axis=2))
