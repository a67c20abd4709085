"""The first steps under starting weights, each of which depends on all the others.

They are solved by sweeps of ordinary steps. The first sweep leaves the starting weights out. Each
later one treats implicitly a multiple of the identity, the geometric mean of the eigenvalues of the
matrix that couples the steps. Those lie close together in the right half-plane, so the sweeps
converge however stiff the problem is, and Anderson acceleration makes them quick.
"""

import numpy as np

from fracfem.history.readings import Reading
from fracfem.schemes.rules import Rule
from fracfem.solvers.anderson import Anderson
from fracfem.solvers.failures import StepFailure
from fracfem.stepping.equation import Equation


def coupled_start(
    equation: Equation, rule: Rule, initial: np.ndarray, taken: np.ndarray, tolerance: float
) -> np.ndarray:
    """The change in u from t = 0 to each coupled step.

    `taken` has the increments before a change to the problem. The solution is then no sum of
    powers of t, and the remaining steps do without starting weights.
    """
    count, first, numbering = rule.coupled, len(taken), equation.numbering
    rows = np.zeros((2 * count, len(initial)))
    old, new = rows[:count], rows[count:]
    old[:first] = new[:first] = np.cumsum(taken, axis=0)
    old[first:] = old[first - 1] if first else 0.0
    tables = [_sweep_weights(rule, field.reading) for field in equation.derivatives]
    mixer, last = Anderson(numbering.comm, numbering.owned, 30), np.inf
    subfields = equation.newton.algebra.subfields
    weights: np.ndarray | float = 1.0
    for sweep in range(300):
        for index in range(first, count):
            before, older = (new[index - age] if index >= age else 0.0 for age in (1, 2))
            equation.previous[:], equation.older[:] = initial + before, initial + older
            for field, pair in zip(equation.derivatives, tables, strict=True):
                table = pair[sweep > 0]
                field.load(field.reading.terms(table[:, index], rows, rule.timeline, index + 1))
            equation.pose(rule, index + 1)
            increment, guess = np.empty_like(initial), old[index] - before
            boundary = equation.constraints.values(rule.timeline.times[index + 1])
            equation.solve(increment, boundary, tolerance * 1e-3, lambda guess=guess: (guess, None))
            new[index] = before + increment
        change = new - old
        changes, sizes = subfields.largest(
            *(np.abs(a).max(axis=0) for a in (change, initial + new))
        )
        sizes = np.maximum(sizes, 1e-290)
        size = float(np.max(changes / sizes))
        weights = weights if sweep > 1 else subfields.by_dof(1 / sizes)
        if first or (sweep and size <= tolerance / 10) or (sweep > 30 and last <= size < 1e-8):
            return new.copy()
        old[:], last = new, size
        if sweep:
            mixer.note(old, change * weights)
            mixer.improve(old)
    raise StepFailure(
        f"the {count} coupled first steps did not converge (give fewer exponents in "
        "`corrections`, or `start_substeps`)"
    )


def _sweep_weights(rule: Rule, reading: Reading) -> list[np.ndarray]:
    """For the first sweep and for later ones, by order and step.

    They weigh the last sweep's values, then this sweep's, and last the increment.
    """
    steps, kernel = np.arange(1, rule.coupled + 1), reading.kernel
    plain = -np.diff(rule.weights(kernel, steps, 1), axis=2, append=0.0)
    whole = plain - np.diff(rule.starting_weights(kernel, steps), axis=2, append=0.0)
    mean = np.exp(np.linalg.slogdet(whole)[1] / len(steps))[:, None, None] * np.eye(len(steps))
    tables = []
    for implicit, explicit in ((plain, 0 * plain), (mean, whole - mean)):
        lead = np.diagonal(implicit, axis1=1, axis2=2)[..., None]
        newer = np.tril(implicit, -1) + lead * np.eye(len(steps), k=-1)
        tables.append(reading.summed(np.concatenate([explicit, newer, lead], axis=2)))
    return tables
