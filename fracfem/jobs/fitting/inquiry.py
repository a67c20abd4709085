"""The stages of a fit: the search from each start, the classical rival, and the finer runs."""

from collections.abc import Callable
from dataclasses import replace

from mpi4py import MPI

import numpy as np

from fracfem.cases.case import Case
from fracfem.errors import RunError
from fracfem.jobs.fitting.findings import Findings
from fracfem.jobs.fitting.fit_display import Display
from fracfem.jobs.fitting.refusals import check_data, check_unknowns
from fracfem.jobs.fitting.resolution import coarseness
from fracfem.jobs.fitting.runs.residuals import exact, softened, ssr, ssr_of_constants
from fracfem.jobs.fitting.runs.trials import Model, Trial, Values
from fracfem.jobs.fitting.searching.descent import MOST_TRIALS, Optimum
from fracfem.jobs.fitting.searching.search import LOST, Search
from fracfem.jobs.fitting.searching.sensitivities import Differences
from fracfem.jobs.fitting.searching.unknowns import other_starts, sole_order, unknowns_of
from fracfem.jobs.interrupts import Interrupts


class Stopped(Exception):
    """A signal has come. It is raised on every rank alike."""


class Inquiry:
    """Carries out a fit, and keeps `findings` up to date. `keep` is told when they improve.

    Making one refuses what cannot be fitted. Collective.
    """

    def __init__(
        self,
        case: Case,
        comm: MPI.Comm,
        interrupts: Interrupts,
        display: Display,
        keep: Callable[[Findings], None],
    ) -> None:
        assert case.fit is not None
        self._case, self._fit, self._comm = case, case.fit, comm
        self._interrupts, self._display, self._keep = interrupts, display, keep
        self._unknowns = unknowns_of(case.fit)
        check_data(case, case.fit)
        self._model = Model(case.fit, comm, self._attend)
        check_unknowns(self._model, self._unknowns)
        self._differences = Differences(self._model)
        self.findings = Findings(case.fit, sole_order(case.fit))

    def complete(self) -> None:
        """Go through all the stages, unless a signal or a `RunError` ends them."""
        findings, drawn = self.findings, self._case.output.plots
        self._display.open(self._case.name, self._fit, self._comm.size)
        first = self._first_trial()
        self._note(first)
        self._unknowns = [
            unknown if unknown.scale else self._differences.scaled(unknown, first, softened)
            for unknown in self._unknowns
        ]
        search = Search(self._model, self._differences, self._unknowns, self._note)
        others = other_starts(self._unknowns, self._fit.starts - 1)
        optima = [search.minimum(first)]
        for number, values in enumerate(others, 2):
            self._display.stage(f"Start {number} of {self._fit.starts}:")
            if trial := self._model.attempt(values):
                optima.append(search.minimum(trial))
        findings.ends = [(optimum.aim, ssr(optimum.trial)) for optimum in optima]
        best = search.finished(min(optima, key=lambda o: ssr(o.trial)), drawn=drawn)
        findings.settle(best)
        self._keep(findings)
        if findings.order and (classical := self._classical(findings.order, best, others)):
            findings.classical = classical
            order = next(unknown for unknown in self._unknowns if unknown.name == findings.order)
            if order.clip(1) == 1 and ssr(classical.trial) < ssr(best.trial) * (1 - 1e-3):
                self._display.stage("The classical fit is better, so the search goes on from it:")
                best = search.finished(search.minimum(classical.trial), drawn=drawn)
                findings.settle(best)
        findings.notes += self._differences.doubts()
        if best.exhausted:
            raise RunError(
                f"The search had not settled after {MOST_TRIALS} trials. fitted.toml has the best "
                "values so far. Fit that again, or give bounds, or vary fewer parameters."
            )
        self._display.tell("Checking the mesh and the steps by a finer run.")
        findings.notes += coarseness(self._model, best, self._case)

    def _first_trial(self) -> Trial:
        """Run the case as it stands. If a step fails, find other values to start from."""
        try:
            return self._model.trial(self._fit.values)
        except RunError as error:
            failure = str(error)
        self._attend(self._model.runs, 0.0)
        self._display.tell("The run at the starting values fails. Trying others nearby.")
        self._unknowns = unknowns = [replace(u, scale=u.scale or 1.0) for u in self._unknowns]
        search = Search(self._model, self._differences, unknowns, self._note)
        trials = map(self._model.attempt, other_starts(unknowns, self._fit.starts - 1))
        if trial := search.footing(self._fit.values) or next(filter(None, trials), None):
            return trial
        raise RunError(f"The run fails at the starting values, and all round them. {failure}")

    def _classical(self, order: str, best: Optimum, others: list[Values]) -> Optimum | None:
        """Fit the other parameters again, with the order held at 1."""
        self._display.stage(f"The classical model, with {order} = 1:")
        unknowns = [unknown for unknown in self._unknowns if unknown.name != order]
        search = Search(self._model, self._differences, unknowns, self._show)
        trials: list[Trial] = []
        for values in (_carried(best, order), best.trial.values, self._fit.values):
            trials += filter(None, [self._model.attempt(values | {order: 1.0})])
            if trials and (not unknowns or ssr(trials[-1]) < LOST * ssr_of_constants(trials[-1])):
                break
        first = min(trials, key=ssr) if trials else search.footing(best.aim | {order: 1.0})
        trials = [first] if first else []
        for values in others if unknowns else ():
            trials += filter(None, [self._model.attempt(values | {order: 1.0})])
        if not trials:
            self.findings.notes.append(
                f"There is no classical fit: runs with {order} = 1 fail. {self._model.failure}"
            )
            return None
        optimum = min(map(search.minimum, trials), key=lambda optimum: ssr(optimum.trial))
        for experiment in self._model.read(optimum.trial.values)[1].experiments:
            if (own := experiment.parameters.get(order, 1)) != 1:
                self.findings.notes.append(
                    f"The classical fit is so only in part: `{experiment.curves[0].key}` has an "
                    f"order of its own, which is {own:.3g} there."
                )
        return search.finished(optimum, drawn=self._case.output.plots)

    def _note(self, trial: Trial) -> None:
        self._show(trial)
        if self.findings.trial is None or ssr(trial) < ssr(self.findings.trial):
            self.findings.trial, self.findings.optimum = trial, None
            self._keep(self.findings)

    def _show(self, trial: Trial) -> None:
        self._display.trial(self._model.runs, ssr(trial), trial.values)

    def _attend(self, runs: int, t: float) -> None:
        self.findings.runs = runs
        self._display.step(runs, t)
        if self._comm.allreduce(self._interrupts.received):
            raise Stopped


def _carried(best: Optimum, order: str) -> Values:
    """Return where the others go, by their slopes, as the order goes to 1.

    A rate's unit holds the order, so the best classical rate may be far from the fractional one.
    """
    values, unknowns = best.trial.values, best.unknowns
    matrix = best.jacobian.matrix * [unknown.unit(values[unknown.name]) for unknown in unknowns]
    held = [unknown.name for unknown in unknowns].index(order)
    move = unknowns[held].coordinate(1.0) - unknowns[held].coordinate(values[order])
    wanted = -exact(best.trial) - move * matrix[:, held]
    matrix[:, held] = 0
    moves = np.linalg.lstsq(matrix, wanted, rcond=1e-3)[0].tolist()
    pairs = zip(unknowns, moves, strict=True)
    return {u.name: u.value(u.coordinate(values[u.name]) + step) for u, step in pairs}
