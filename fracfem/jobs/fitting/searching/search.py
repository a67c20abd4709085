"""The best values from one start: descents, and the ways out when one ends in the wrong place."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import numpy as np
from numpy.linalg import norm

from fracfem.jobs.fitting.runs.residuals import Residuals, exact, softened, ssr, ssr_of_constants
from fracfem.jobs.fitting.runs.trials import Model, Trial, Values
from fracfem.jobs.fitting.searching.descent import NEAR, Descent, Optimum, aimed, scatter_of
from fracfem.jobs.fitting.searching.sensitivities import Differences
from fracfem.jobs.fitting.searching.unknowns import SEED, Unknown

LOST = 0.5  # a fit that leaves this share of what constants would leave may be on a plateau
# From there each parameter is tried at these multiples, until ssr falls to that share.
FACTORS, BETTER = (10.0, 3.0, 100.0), 0.99
ROUNDS = 6
RINGS = (0.3, 0.6, 0.85)  # round an aim that cannot be reached, as shares of the distance to it
ALIKE = 1e-3  # rough runs serve if their error's squares are below this share of the data's
FAR = 1.0  # standard errors: a descent that ends further from its aim was held up


class Search:
    """Finds minima in some parameters. `accepted` is told of each trial that it moves to."""

    def __init__(
        self,
        model: Model,
        differences: Differences,
        unknowns: Sequence[Unknown],
        accepted: Callable[[Trial], None],
    ) -> None:
        self._model, self._differences = model, differences
        self._unknowns, self._accepted = unknowns, accepted

    def footing(self, values: Values) -> Trial | None:
        """Return a trial near values at which the run has failed, if any can be found."""
        trials = (self._model.attempt(v) for f in FACTORS for v in self._neighbours(values, f))
        return next(filter(None, trials), None)

    def minimum(self, start: Trial) -> Optimum:
        """Descend from a trial, and again from any better place that a look around finds."""
        optimum = self._descend(self._approach(start))
        for _ in range(ROUNDS if self._unknowns else 0):
            ways = (self._off_plateau, self._called_back, self._past_wall)
            if not (better := next(filter(None, (way(optimum) for way in ways)), None)):
                break
            optimum = self._descend(self._approach(better))
        return optimum

    def finished(self, optimum: Optimum, *, drawn: bool) -> Optimum:
        """Return an optimum whose trial has chosen its own steps, as `fracfem run` would.

        Very precise data see the change of steps, and get one more descent on the new ones.
        """
        last = self._stepped(optimum, drawn)
        residuals = exact(last.trial)
        if not self._unknowns or optimum.distance >= FAR:
            return last
        scatter = scatter_of(last.trial, residuals, len(self._unknowns))
        if aimed(last.trial, self._unknowns, last.jacobian, residuals, scatter).distance < FAR / 2:
            return last
        again = self._stepped(self._descend(last.trial), drawn)
        return min(last, again, key=lambda found: ssr(found.trial))

    def _stepped(self, optimum: Optimum, drawn: bool) -> Optimum:
        """Take the last short step to the minimum, unless that turns out worse."""
        trial, aim = optimum.trial, optimum.aim
        if optimum.distance < FAR and (last := self._model.attempt(aim, drawn=drawn)):
            moves = (
                u.coordinate(aim[u.name]) - u.coordinate(trial.values[u.name])
                for u in self._unknowns
            )
            # Other steps move ssr by more than a short step does, so only a long one is judged.
            allowed = ssr(trial) * (1 + 0.5 / len(exact(trial)))
            if max(map(abs, moves), default=0) < NEAR / 10 or ssr(last) <= allowed:
                return replace(optimum, trial=last)
        there = {u.name for u in self._unknowns if trial.values[u.name] in (u.low, u.high)}
        last = self._model.attempt(trial.values, drawn=drawn)
        return replace(optimum, trial=last or trial, at_bound=frozenset(there))

    def _approach(self, start: Trial) -> Trial:
        """Come near the minimum by rough runs, if they resemble the true one, and do lead down."""
        model, tails = self._model, any(curve.logarithmic for curve in start.curves)
        if tails or not (model.can_be_rough and self._unknowns):
            return start
        with model.roughly():
            rough = model.attempt(start.values)
            if not rough or np.sum((exact(rough) - exact(start)) ** 2) > ALIKE * ssr_of_constants(
                start
            ):
                return start
            descent = Descent(model, self._differences, self._unknowns, exact, self._accepted)
            optimum = descent.complete(rough, FAR / 2)
        there = model.attempt(optimum.aim if optimum.distance < FAR else optimum.trial.values)
        return there if there and ssr(there) < ssr(start) else start

    def _descend(self, start: Trial) -> Optimum:
        def descend(trial: Trial, residuals: Residuals) -> Optimum:
            descent = Descent(
                self._model, self._differences, self._unknowns, residuals, self._accepted
            )
            return descent.complete(trial)

        optimum = descend(start, softened)
        same = np.array_equal(softened(optimum.trial), exact(optimum.trial))
        return optimum if same else descend(optimum.trial, exact)

    def _off_plateau(self, optimum: Optimum) -> Trial | None:
        """Where the model misses the data altogether, slopes say nothing. So look further."""
        trial, unknowns = optimum.trial, self._unknowns
        if ssr(trial) < LOST * ssr_of_constants(trial):
            unknowns = [u for u, dead in zip(unknowns, optimum.jacobian.dead, strict=True) if dead]
        for factor in FACTORS:
            trials = map(self._model.attempt, self._neighbours(trial.values, factor, unknowns))
            best = min(filter(None, trials), key=ssr, default=trial)
            if ssr(best) < BETTER * ssr(trial):
                return best
        return None

    def _called_back(self, optimum: Optimum) -> Trial | None:
        """Where a parameter has run off until it hardly matters, look behind its start."""
        trial, jacobian = optimum.trial, optimum.jacobian
        scatter = scatter_of(trial, exact(trial), len(self._unknowns))
        tried: list[Values] = []
        for unknown, slope in zip(self._unknowns, norm(jacobian.matrix, axis=0), strict=True):
            value, start = trial.values[unknown.name], unknown.coordinate(unknown.start)
            gone = unknown.coordinate(value) - start
            if abs(gone) > math.log(FACTORS[0]) and slope * unknown.unit(value) < scatter:
                behind = (start - math.copysign(math.log(factor), gone) for factor in FACTORS)
                places = sorted({unknown.value(place) for place in behind})
                tried += [trial.values | {unknown.name: place} for place in places]
        best = min(filter(None, map(self._model.attempt, tried)), key=ssr, default=trial)
        return best if ssr(best) < BETTER * ssr(trial) else None

    def _past_wall(self, optimum: Optimum) -> Trial | None:
        """Where runs fail just downhill, try places round the aim that promise a lower ssr."""
        if not optimum.failure or optimum.distance < FAR:
            return None
        trial, axes = optimum.trial, optimum.jacobian.axes
        count = axes.shape[1]
        reach = optimum.distance * scatter_of(trial, exact(trial), len(self._unknowns))
        turned = np.linalg.qr(np.random.default_rng(SEED).standard_normal((count, count)))[0]
        lines = [*np.eye(count), *turned] if count > 1 else [np.ones(1)]
        directions = [axes @ (sign * line) for line in lines for sign in (1, -1)]
        moves = [0 * directions[0], *(reach * share * d for share in RINGS for d in directions)]
        for move in moves:
            pairs = zip(self._unknowns, move, strict=True)
            values = {u.name: u.clip(optimum.aim[u.name] + change) for u, change in pairs}
            if any(u.kind == "signed" and not values[u.name] for u in self._unknowns):
                continue
            there = self._model.attempt(trial.values | values)
            if there and ssr(there) < BETTER * ssr(trial):
                return there
        return None

    def _neighbours(
        self, values: Values, factor: float, unknowns: Sequence[Unknown] | None = None
    ) -> Iterator[Values]:
        for unknown in self._unknowns if unknowns is None else unknowns:
            here = values[unknown.name]
            for step in (-math.log(factor), math.log(factor)):
                if (value := unknown.value(unknown.coordinate(here) + step)) != here:
                    yield values | {unknown.name: value}
