"""The measures at the end of each step of one run.

A flux is found where the scheme imposes its equation, which may be inside the step. The sum of the
equation's own order takes its measure there too, with the scheme's corrections, and so balances.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from fracfem.cases.measures.functionals import value_of
from fracfem.cases.measures.instruments import Instruments, Moment
from fracfem.cases.measures.running_sums import FluxSum, RunningSum
from fracfem.expressions.tree import Node
from fracfem.schemes.averaged import AveragedRule
from fracfem.schemes.l2 import L2
from fracfem.schemes.polynomial.rule import PolynomialRule
from fracfem.schemes.quadratures.bdf import BDF
from fracfem.schemes.rules import Rule
from fracfem.stepping.inspection.inspector import Imposed, Inspector
from fracfem.stepping.iterator import Run

# A step's equation as moments, each with its weight and its fraction of the step.
type Stencil = list[tuple[float, float | None, Moment]]
# Tells whether the data jump from one time until just before another.
type Jumps = Callable[[float, float], bool]


class Meter:
    """Follows a run: call `start` or `restore`, and `advance` after every step. Collective."""

    def __init__(self, instruments: Instruments, run: Run, jumps: Jumps) -> None:
        self._instruments, self._run, self._jumps = instruments, run, jumps
        self._inspector = Inspector(run, list(instruments.faces.values()))
        self._rule, self._u = self._inspector.rule, self._inspector.equation.u
        fields = [f for f in self._inspector.equation.derivatives if f.reading.anchor != "value"]
        orders = {order for field in fields for order in field.reading.kernel.orders}
        # The order of the equation, if it has a single one.
        self._own_orders = orders if len(orders) == 1 and not fields[0].order.moves else set()
        highest = min(max(orders, default=1.0), 1.0)
        self._sums = {
            name: self._running_sum(q.order, highest)
            for name, q in instruments.quantities.items()
            if q.kind == "cumulative"
        }
        self._imposes = any(self._takes_stencil(total) for total in self._sums.values())
        self._at_start: dict[float, Moment] = {}
        # The time and all quantities at the last step, and the fluxes' reacting parts there.
        self.values: dict[str, float] = {}
        self._reacting: list[float] = []
        # The time at which the last equation was imposed, and those parts then.
        self._imposed: list[float] = []

    @property
    def results(self) -> list[float]:
        """The named measures at the last step."""
        return self._instruments.results(self.values)

    @property
    def remembered(self) -> list[float]:
        """What no state tells: the reacting part of each flux, and then the running sums."""
        return [*self._reacting, *(self.values[name] for name in self._sums)]

    @property
    def balancing(self) -> list[bool]:
        """Which of the `remembered` are sums of the equation's own order, and so move as u does."""
        own = [self._instruments.quantities[name].order in self._own_orders for name in self._sums]
        return [False] * len(self._reacting) + own

    def start(self) -> None:
        """Measure the present u at t = 0, where there is no reaction yet."""
        self._reacting = np.where(self._inspector.reacts, math.nan, 0.0).tolist()
        self.values = self.values_of(self._u.copy(), 0.0, self._reacting + [0.0] * len(self._sums))

    def values_of(
        self, state: np.ndarray, time: float, remembered: list[float]
    ) -> dict[str, float]:
        """Return all quantities for any state and time, given the `remembered` ones."""
        count = len(self._instruments.faces)
        with np.errstate(all="ignore"):
            fluxes = self._instruments.summed(self._inspector.given(state, time))
            moment = Moment(self._instruments, state, time, fluxes + remembered[:count])
            moment.values |= dict(zip(self._sums, remembered[count:], strict=True))
            for name in self._instruments.functionals:
                moment.take(name)
        return moment.values

    def results_of(
        self, state: np.ndarray, time: float, remembered: list[float], shift: np.ndarray
    ) -> list[float]:
        """Return the named measures of a state whose boundary values were then moved by `shift`."""
        values = self.values_of(state, time, remembered)
        for name in self._sums:
            if self._instruments.quantities[name].order in self._own_orders:
                values[name] -= self._gain(name, values, state, -shift)
        return self._instruments.results(values)

    def advance(self) -> None:
        """Measure the step that the run has just taken."""
        with np.errstate(all="ignore"):
            step, summed = self._run.index, self._instruments.summed
            imposed = self._inspector.imposed()
            for point in imposed if self._instruments.parallel else ():
                point.reacting[:], point.given[:] = summed(np.array([point.reacting, point.given]))
            first = 1 if step <= self._rule.coupled else step
            end, stencils = self._end(imposed[step - first]), []
            if self._imposes:
                stencils = [self._stencil(n, point, end) for n, point in enumerate(imposed, first)]
            inner = [m for stencil in stencils for _, _, m in stencil if m is not end]
            for name, quantity in self._instruments.quantities.items():
                if name in self._sums:
                    assert quantity.tree is not None
                    self._add(name, quantity.tree, end, stencils)
                elif quantity.kind != "flux":
                    for moment in (end, *inner):
                        moment.take(name)
        self.values = end.values

    def state(self) -> dict[str, Any]:
        """Return what a checkpoint must keep, as JSON."""
        sums = [total.state() for total in self._sums.values()]
        return {"last": [self.values, self._reacting, self._imposed], "sums": sums}

    def restore(self, state: dict[str, Any]) -> None:
        self.values, self._reacting, self._imposed = state["last"]
        for total, saved in zip(self._sums.values(), state["sums"], strict=True):
            total.restore(saved)

    def _running_sum(self, order: float, highest: float) -> RunningSum:
        """Return a sum of this order, in an equation whose `highest` order is given."""
        rule, tolerance = self._rule, self._inspector.histories.tolerance
        if not isinstance(rule, PolynomialRule):
            return RunningSum(order, self._rule_for(order), tolerance)
        if order != highest and self._inspector.reacts.any():
            return FluxSum(order, highest, PolynomialRule(rule.pieces), tolerance)
        return RunningSum(order, PolynomialRule(rule.pieces), tolerance)

    def _rule_for(self, order: float) -> Rule | None:
        """Return the rule for a sum: the run's own, if it has that order or serves any order."""
        rule = self._rule
        if isinstance(rule, AveragedRule):
            if order == 1:  # it has the mean of each term over the step
                return rule
        elif order in self._own_orders:
            return rule
        elif rule.corrects_boundary:
            # Its first fluxes grow as cells shrink, and only the same correction cancels that.
            serves_any = rule.damps and rule.name != "crank-nicolson"
            return rule if serves_any else BDF(2).rule(rule.timeline, [order])
        return None if order == 1 else L2().rule(rule.timeline, [order])

    def _takes_stencil(self, total: RunningSum) -> bool:
        """Whether a sum takes its measure as the scheme takes its terms, with the corrections."""
        return total.rule is self._rule or self._rule.corrects_boundary

    def _end(self, point: Imposed) -> Moment:
        """Return the end of the step, to which a reaction found inside it is carried on."""
        time, reacting, given = self._run.t, point.reacting, point.given
        before, self._imposed = self._imposed, [point.time, *reacting.tolist()]
        if point.state is not self._u:
            given = self._instruments.summed(self._inspector.given(self._u.copy(), time))
        if point.time < time and before:
            since = self._rule.timeline.times[self._run.index - 2]
            if not self._jumps(since, time):
                # In the logarithm of t, which also suits the singular start.
                reach = math.log(time / point.time) / math.log(point.time / before[0])
                reacting = reacting + reach * (reacting - before[1:])
        self._reacting = reacting.tolist()
        return Moment(self._instruments, self._u, time, reacting + given)

    def _stencil(self, step: int, point: Imposed, end: Moment) -> Stencil:
        """Return the moments whose weighted sum the scheme takes for the terms of one step."""
        rule, instruments = self._rule, self._instruments
        if point.state is self._u:
            return [(1.0, 1.0, end)]
        stencil: Stencil = []
        for place, weight in rule.data_rule(step):
            time = rule.timeline.times[step] - (1 - place) * rule.timeline.size(step)
            moment = Moment(instruments, point.state, time, point.reacting + point.given)
            stencil.append((weight, rule.fraction(step), moment))
        for time, weight in rule.correction(step):
            if time not in self._at_start:
                rest = self._inspector.at_start(time)
                fluxes = instruments.summed(rest.reacting + rest.given)
                self._at_start[time] = Moment(instruments, rest.state, time, fluxes)
            stencil.append((weight, None, self._at_start[time]))
        return stencil

    def _add(self, name: str, tree: Node, end: Moment, stencils: list[Stencil]) -> None:
        """Take a running sum through the step, and tell every moment its value."""
        total, step = self._sums[name], self._run.index
        size, before = self._rule.timeline.size(step), total.value
        if self._takes_stencil(total):
            rates = [_weighted(tree, stencil) for stencil in stencils]
        else:
            if step == 1 and math.isfinite(first := value_of(tree, self.values)):
                total.constant = first  # its integral is singular, and no rule would follow it
            rates = [value_of(tree, end.values)]
            earlier = value_of(tree, self.values) if total.rule is None else math.nan
            if math.isfinite(earlier) and not self._jumps(self.values["t"], self._run.t):
                rates = [(earlier + rates[0]) / 2]
        before += total.of_constant(self.values["t"])
        exact = total.of_constant(self._run.t)
        reached = total.advance(step, size, [rate - total.constant for rate in rates])
        for k, stencil in enumerate(stencils):
            for _, fraction, moment in stencil:
                after = reached[min(k, len(reached) - 1)] + exact
                moment.values[name] = (
                    0.0 if fraction is None else (before + fraction * (after - before))
                )
        end.values[name] = total.value + exact
        if total.rule is self._rule and (shift := self._inspector.boundary_shift()) is not None:
            end.values[name] -= self._gain(name, end.values, self._u, shift)

    def _gain(
        self, name: str, values: dict[str, float], state: np.ndarray, shift: np.ndarray
    ) -> float:
        """Return what a sum gains if the boundary values of a state are shifted so."""
        instruments, lead = self._instruments, self._sums[name].lead
        tree = instruments.quantities[name].tree
        amounts = instruments.summed(self._inspector.amounts(state, shift)).tolist()
        if tree is None or not any(amounts):
            return 0.0
        fluxes = {
            face: values[face] + lead * a
            for face, a in zip(instruments.faces, amounts, strict=True)
        }
        return (value_of(tree, values | fluxes) - value_of(tree, values)) / lead


def _weighted(tree: Node, stencil: Stencil) -> float:
    """Sum a measure over a stencil. One that is undefined at the start gets no correction."""
    terms = [(weight * value_of(tree, m.values), fraction) for weight, fraction, m in stencil]
    return sum(term for term, fraction in terms if fraction is not None or math.isfinite(term))
