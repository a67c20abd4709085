"""The integral of order β ≤ 1 of one number over time, as the solution y of Dᵝy = m."""

import math
from collections.abc import Sequence
from typing import Any

from mpi4py import MPI

import numpy as np

from fracfem.history.readings import Reading
from fracfem.history.rows import Layout
from fracfem.history.store import History
from fracfem.schemes.exponentials import checked_lattice
from fracfem.schemes.kernels import Kernel
from fracfem.schemes.rules import Rule


class RunningSum:
    """Solves Dᵝy = m step by step with one rule, or with no rule sums m times the step.

    With the rule of a run, it undoes that run's derivative exactly.
    """

    def __init__(self, order: float, rule: Rule | None, tolerance: float | None) -> None:
        self.rule, self._kernel = rule, Kernel((order,))
        self.value = self.increment = 0.0
        # A constant that the caller takes off m, and integrates by `of_constant`.
        self.constant = 0.0
        # The weight of the newest increment in the derivative.
        self.lead = 1.0
        self._history: History | None = None
        if rule is None or rule.forgets(self._kernel):
            return
        banks, window = None, 0
        if tolerance is not None:
            lattice = checked_lattice(tolerance, 1)
            window = rule.window([self._kernel], lattice, tolerance)
            banks = rule.banks([self._kernel], lattice, window)
        self._history = History(rule, [Reading(self._kernel, (1.0,))], banks, window)
        self._history.allocate(Layout(MPI.COMM_SELF, 1, 1, 1), {})

    def advance(self, step: int, size: float, rates: Sequence[float]) -> list[float]:
        """Take in m of this step, or of all the coupled steps, and return y after each of them."""
        history, before = self._history, self.value
        if history is not None and step > 1:  # only now is the size of this step known
            history.push(np.array([self.increment]))
        if history is None:
            self.lead, self.increment = 1 / size, rates[0] * size
        elif step <= history.rule.coupled:
            rule, steps = history.rule, np.arange(1, len(rates) + 1)
            matrix = rule.weights(self._kernel, steps, 1)
            matrix = matrix + rule.starting_weights(self._kernel, steps)
            increments = np.linalg.solve(matrix[0], rates)
            self.increment = float(increments[step - 1])
            self.value += self.increment
            return np.cumsum(increments).tolist()
        else:
            known, rows, lead, _ = history.terms(0)
            self.lead = float(lead[0])
            self.increment = float(rates[0] - known[0] @ rows[:, 0]) / self.lead
        self.value = before + self.increment
        return [self.value]

    def derive(self, step: int, value: float) -> float:
        """Take in y of this step, and return m."""
        assert self._history is not None
        if step > 1:
            self._history.push(np.array([self.increment]))
        self.value, self.increment = value, value - self.value
        known, rows, lead, _ = self._history.terms(0)
        return float(known[0] @ rows[:, 0] + lead[0] * self.increment)

    def of_constant(self, time: float) -> float:
        """Return the exact integral of the `constant` up to this time."""
        (order,) = self._kernel.orders
        return self.constant and self.constant * time**order / math.gamma(1 + order)

    def state(self) -> dict[str, Any]:
        """Return what a checkpoint must keep, as JSON."""
        state: dict[str, Any] = {"last": [self.value, self.increment, self.constant]}
        if history := self._history:
            rows = [row.item() for row in history.arrays()]
            state |= {"base": history.base, "count": history.count, "rows": rows}
        return state

    def restore(self, state: dict[str, Any]) -> None:
        self.value, self.increment, self.constant = state["last"]
        if history := self._history:
            history.restore(state["base"], state["count"])
            for row, value in zip(history.arrays(), state["rows"], strict=True):
                row[:] = value


class FluxSum(RunningSum):
    """Sums to the equation's own order first, and takes the rest of the order from there.

    After a jump, a flux is too singular for any steps to follow. But it is the run's own derivative
    of an amount, which is bounded, and which the first sum finds again.
    """

    def __init__(self, order: float, own: float, rule: Rule, tolerance: float | None) -> None:
        super().__init__(order, None, None)
        self.rule, self._goes_on = rule, order > own
        self._stages = [RunningSum(part, rule, tolerance) for part in (own, abs(order - own))]

    def advance(self, step: int, size: float, rates: Sequence[float]) -> list[float]:
        first, rest = self._stages
        amounts = first.advance(step, size, rates)
        if self._goes_on:
            (self.value,) = rest.advance(step, size, amounts)
        else:
            self.value = rest.derive(step, amounts[0])
        return [self.value]

    def state(self) -> dict[str, Any]:
        return super().state() | {"stages": [stage.state() for stage in self._stages]}

    def restore(self, state: dict[str, Any]) -> None:
        super().restore(state)
        for stage, saved in zip(self._stages, state["stages"], strict=True):
            stage.restore(saved)
