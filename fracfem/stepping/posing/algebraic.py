"""The fields of a system that have no time derivative, under schemes that look inside a step.

Such a scheme finds them at its own point of the step. The straight line from the last step through
that point would carry any jump on for ever, with alternating sign. So a field that its own
equations determine is solved for again at the step's end. Any other, such as a pressure, is
continued to the end, with the lesser of its last two slopes between those inner points.
"""

import math
from collections.abc import Iterator
from itertools import count

import numpy as np
from dolfinx import fem

from fracfem.forms.blocked.joined import blocks_of
from fracfem.forms.dependence import dependence
from fracfem.schemes.rules import Rule
from fracfem.solvers.failures import StepFailure
from fracfem.stepping.posing.equation import Equation


class AlgebraicFields:
    """Brings the fields that have no time derivative from inside a step to its end.

    `algebraic` has the labels of their subfields, and `determined` those of the ones that their own
    equations determine. Its methods are collective.
    """

    def __init__(
        self, equation: Equation, rule: Rule, algebraic: set[int], determined: set[int]
    ) -> None:
        self._equation, self._rule = equation, rule
        labels = equation.subfields.labels
        self._loose = np.flatnonzero(
            np.isin(labels, list(algebraic)) & (equation.numbering.rows >= 0)
        )
        self._determined = np.isin(labels, list(determined))
        self._newton = equation.newton_for(self._determined) if determined else None
        # The fields at the scheme's point of the last step, and their slope up to there.
        self._inner, self._slope = np.zeros((2, len(labels)))
        self._tried = self._inner.copy(), self._slope.copy()
        # The last step whose inner values are not known, as they are not before the first.
        self.unknown_until = 0

    def vectors(self) -> list[np.ndarray]:
        """Return what a checkpoint must keep."""
        return [self._inner, self._slope]

    def accept(self) -> None:
        """Take in the step that was finished last."""
        self._inner[:], self._slope[:] = self._tried

    def finish(
        self, increment: np.ndarray, boundary: np.ndarray, step: int, tolerance: float
    ) -> None:
        """Mend a solved step's increment, so that it gives these fields at the step's end."""
        equation, timeline = self._equation, self._rule.timeline
        fraction, size = self._rule.fraction(step), timeline.size(step)
        inner = equation.previous + fraction * increment
        slope = limited = np.zeros_like(inner)
        if step > self.unknown_until + 1:
            gap = fraction * size + (1 - self._rule.fraction(step - 1)) * timeline.size(step - 1)
            slope = limited = (inner - self._inner) / gap
        if step > self.unknown_until + 2:
            limited = np.where(np.abs(self._slope) < np.abs(slope), self._slope, slope)
            limited *= np.sign(self._slope) == np.sign(slope)
        self._tried = inner, slope
        if not self._rule.looks_elsewhere(step):
            return
        increment[self._loose] = (fraction * increment + (1 - fraction) * size * limited)[
            self._loose
        ]
        if nullspace := equation.newton.algebra.nullspace:
            nullspace.normalise(increment, equation.previous)
        state = equation.previous + increment
        state[equation.fixed] = boundary
        increment += self.determine(state, float(timeline.times[step]), tolerance)

    def determine(self, state: np.ndarray, time: float, tolerance: float) -> np.ndarray:
        """Return the change that makes a state meet the determined fields' equations at a time."""
        equation = self._equation
        change = np.zeros_like(state)
        if self._newton is None:
            return change
        fixed = equation.fixed
        change[fixed] = (equation.boundary_values(time) - state[fixed]) * self._determined[fixed]
        equation.pose_at_rest(state, time)
        try:
            self._newton.solve(change, tolerance)
        except StepFailure:  # they do not determine these fields after all
            self._newton.forget()
            change[:] = 0.0
        return change


def algebraic_subfields(equation: Equation) -> set[int]:
    """Return the labels of the subfields that have no time derivative."""
    return _classify(equation)[0]


def multiplier_subfields(equation: Equation) -> set[int]:
    """Return the labels of those among them that their own equations do not determine."""
    algebraic, determined = _classify(equation)
    return algebraic - determined


def _classify(equation: Equation) -> tuple[set[int], set[int]]:
    """Return the subfields with no time derivative, and those that are determined at any time."""
    subfields = equation.subfields
    if subfields.count == 1:
        return set(), set()
    rewritten = equation.rewritten
    components = np.ndindex(rewritten.u.ufl_shape)
    numbers = count()
    flat = [label for block in blocks_of(equation.space) for label in _labels(block.space, numbers)]
    labels = dict(zip(components, flat, strict=True))
    slots = {slot.function for slot in rewritten.slots}
    integrals = rewritten.integrals
    if rewritten.amounts:
        slots.add(rewritten.ahead)
        integrals = [*integrals, *rewritten.amount_integrals(rewritten.ahead)]
    holds: dict[int, set[int]] = {label: set() for label in range(subfields.count)}
    derived, evolving = set(), set()
    for tested, held in dependence(integrals, {rewritten.u, *slots}).items():
        if tested is None:
            continue
        for function, component in held:
            holds[labels[tested]].add(labels[component])
            if function in slots:
                derived.add(labels[component])
                evolving.add(labels[tested])
    algebraic = set(holds) - derived
    determined = algebraic - evolving
    while True:
        held_by_them = set().union(*(holds[label] for label in determined))
        kept = {label for label in determined & held_by_them if holds[label] & determined}
        if kept == determined:
            return algebraic, determined
        determined = kept


def _labels(space: fem.FunctionSpace, numbers: Iterator[int]) -> list[int]:
    """Return the subfield of each component of the space's flattened values."""
    element = space.ufl_element()
    if element.is_real:
        return [next(numbers) for _ in range(space.value_size)]
    if not space.num_sub_spaces:
        return [next(numbers)] * math.prod(space.value_shape)
    parts = [_labels(space.sub(index), numbers) for index in range(space.num_sub_spaces)]
    if element.is_symmetric:
        rows, columns = np.indices(space.value_shape).reshape(2, -1)
        high, low = np.maximum(rows, columns), np.minimum(rows, columns)
        parts = [parts[place] for place in high * (high + 1) // 2 + low]
    return [label for part in parts for label in part]


def algebraic_fields(equation: Equation, rule: Rule) -> AlgebraicFields | None:
    """Return the fields with no time derivative, if there are any and the scheme needs them.

    It does not if it imposes their equations at the end of each step.
    """
    if not rule.timeline.fixed or not any(map(rule.looks_elsewhere, (1, 2, rule.timeline.steps))):
        return None
    algebraic, determined = _classify(equation)
    return AlgebraicFields(equation, rule, algebraic, determined) if algebraic else None
