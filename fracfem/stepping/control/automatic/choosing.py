"""Choosing each step and its degree, so that the times asked for get their accuracy."""

import math

import numpy as np

from fracfem.errors import InputError, RunError, warn
from fracfem.schemes.checks import TINY
from fracfem.schemes.grids import Automatic
from fracfem.schemes.polynomial.rule import PolynomialRule
from fracfem.solvers.failures import StepFailure
from fracfem.stepping.control.automatic import promise, sizing, tolerances
from fracfem.stepping.control.automatic.budget import Budget
from fracfem.stepping.control.automatic.changes import Changes
from fracfem.stepping.control.automatic.course import Course
from fracfem.stepping.control.automatic.fading import Fading, Moment
from fracfem.stepping.control.automatic.global_error import GlobalError
from fracfem.stepping.control.automatic.growth import Growth
from fracfem.stepping.control.automatic.local_error import ROUNDING, Verdict
from fracfem.stepping.control.automatic.lookout import Lookout
from fracfem.stepping.control.automatic.pace import Pace
from fracfem.stepping.control.automatic.referee import Referee
from fracfem.stepping.control.automatic.spreads import FINEST, Spreads, gain
from fracfem.stepping.control.automatic.stops import Break
from fracfem.stepping.control.fixed import Control, Saved
from fracfem.stepping.histories import Histories
from fracfem.stepping.posing.equation import Equation
from fracfem.stepping.settings import Settings
from fracfem.stepping.stepper import Stepper

# A step is kept if its error is at most so many times what it aimed at.
LIMIT = 2.0
# A step that failed outright says nothing of its error, and is cut to this share.
AFTER_FAILURE = 0.25
# An error below this share of u that a shorter step does not lessen is rounding.
NOISE = 1e-9
# Within so many first steps' lengths of a break, no shorter step can help.
FIRST_LENGTHS = 50
# A run is stuck if so many steps have advanced the time by less than this share of it.
STUCK_STEPS, STUCK_SHARE = 2000, 1e-4
# The start counts as a jump of the data.
START = Break(0.0, 1.0, 0.0)


class AutomaticControl(Control):
    """Tries each step until its own error is small enough, and then finds the error so far."""

    def __init__(
        self, equation: Equation, histories: Histories, grid: Automatic, settings: Settings
    ) -> None:
        super().__init__(equation, histories, grid, settings)
        if equation.rewritten.lags:
            raise InputError(
                "Automatic steps (an `accuracy`) solve each step in full, and take no `Lagged` or "
                '`Extrapolated` term, nor a `nonlinearity` but "implicit". Leave that out, or '
                "give the steps."
            )
        if (settings.compression or 0.0) > grid.accuracy:
            warn(
                f"The `history_tolerance` {settings.compression:g} is coarser than the `accuracy` "
                f"{grid.accuracy:g}, which may then be missed without the estimate showing it. "
                "Leave it out, and it follows the accuracy."
            )
        rule = histories.rule
        assert isinstance(rule, PolynomialRule)
        self._equation, self._histories, self._grid = equation, histories, grid
        self._pieces, self._follows = rule.pieces, settings.follows_accuracy
        self._spreads = Spreads(equation)
        is_system = self._spreads.algebraic.count(False) > 1
        self._fading = Fading(equation.derivatives, is_system=is_system)
        self._tolerance = tolerances.step_tolerance(grid.accuracy, self._fading.order)
        self._referee = Referee(equation, rule.pieces, grid, self._spreads, self._fading)
        self._budget = Budget(grid, self._spreads, self._fading, self._tolerance)
        self._global = GlobalError(equation, histories, rule)
        self._changes = Changes(equation, grid.accuracy)
        self._growth = Growth(equation, self._fading.order)
        self._solve_tolerances = [0.0]
        self._pace = Pace.starting(self._spreads.extents_of(equation.u))
        # The last step that was solved and the pace after it, until the step is known to be kept.
        self._solved: tuple[int, Pace] | None = None
        self.estimated_error = 0.0
        self._look_ahead(self._pace)
        equation.give_up_early()  # a shorter step is the cheaper cure

    @property
    def identity(self) -> float:
        return self._grid.accuracy

    def prepare(self, stepper: Stepper, changed: bool) -> bool:
        self._settle(stepper.index)
        if stepper.index == 0:  # the user may have set other initial data, or other constants
            self._pace = Pace.starting(self._spreads.extents_of(self._equation.u))
            changed |= self._changes.may_move_boundary
        start = float(self._timeline.times[stepper.index])
        if stepper.index:
            changed |= self._changes.is_edited(stepper, start, self._pace.extents)
        stepper.prepare(changed)
        self._pace.changes = self._pace.changes + 1 if changed else 0
        if changed and self._changes.counts_as_jump(self._pace.changes):
            self._look_ahead(self._pace)
            self._pace.promised = [0.0] * len(self._pace.promised)
            self._lookout.restart(
                self._pace, stepper.index + 1, Break(start, 1.0, start), self._tolerance
            )
        return changed

    def advance(self, stepper: Stepper, changed: bool) -> None:
        step = stepper.index + 1
        start, plan = float(self._timeline.times[step - 1]), self._pace.copy()
        self._lookout.stops.weigh(self._spreads.contrast(plan.extents))
        if found := START if step == 1 else self._lookout.stops.break_at(start):
            self._lookout.restart(plan, step, found, self._tolerance)
        if step == 1 and (peak := self._lookout.peak_ahead(plan)):
            self._take_promise(plan, stepper, peak)
        self._check_progress(step, start)
        rejected: list[Verdict] = []
        while True:
            end = self._lookout.clear_end(plan, step, self._timeline.times)
            pace, moment, cause = plan.copy(), self._lookout.moment(plan, start, end), ""
            try:
                verdict = self._try(stepper, pace, moment)
            except StepFailure as failure:
                if failure.cure:  # no shorter step would help
                    raise
                plan.size, cause = AFTER_FAILURE * (end - start), str(failure)
            else:
                if verdict is not None and not self._is_good_enough(plan, verdict, start, end):
                    rejected.append(verdict)
                    self._shorten(plan, step, start, end, rejected)
                elif step > 1 or not self._shortens_for_growth(plan, end):
                    self._keep(stepper, pace, start, moment, verdict)
                    return
            self.rejected += 1
            if cause and end - start <= 1.5 * sizing.shortest(start, self._grid.end):
                raise self._failure(start, f"{cause}, even with a step of {end - start:.2g}")

    def finish(self) -> None:
        if self._changes.has_rewritten_the_past:  # that has been named, and is the cause
            return
        if self.estimated_error and self.estimated_error > self._grid.accuracy:
            warn(
                f"The error in time is estimated at {self.estimated_error:.2g} of the spread of u, "
                f"above the `accuracy` {self._grid.accuracy:g}. The problem magnifies errors, as a "
                "chaotic one does, or rounding limits it. Ask for a finer accuracy, and compare."
            )

    def recover(self) -> None:
        self._solved, self.estimated_error = None, self._pace.estimate

    def course(self, steps: int) -> Course:
        """Return the steps so far, for another run to follow."""
        pieces, count = self._pieces, steps + 1
        times = self._timeline.times[:count].copy()
        return Course(
            end=float(times[-1]),
            chosen_for=self._grid,
            times=times,
            degrees=pieces.degrees[:count].copy(),
            depths=pieces.depths[:count].copy(),
            tolerances=np.array(self._solve_tolerances),
            breaks=np.intersect1d([each.time for each in self._lookout.stops.breaks], times[:-1]),
            contrast=self._spreads.contrast(self._pace.extents),
        )

    def state(self, index: int) -> Saved:
        self._settle(index)
        course = self.course(index)
        steps = (course.times, course.degrees, course.depths, course.tolerances)
        return {
            "steps": [part.tolist() for part in steps],
            "pace": self._pace.saved(),
            "rejected": self.rejected,
            "errors": self._global.state(),
        }

    def vectors(self) -> list[np.ndarray]:
        return [*self._referee.vectors(), *self._global.vectors()]

    def restore(self, state: Saved) -> None:
        times, degrees, depths, self._solve_tolerances = state["steps"]
        for step in range(1, len(times)):
            self._pieces.propose(step, times[step], degrees[step], depths[step])
        self._pace, self.rejected = Pace.restored(state["pace"]), state["rejected"]
        self.estimated_error = self._pace.estimate
        self._global.restore(state["errors"])
        if self._pace.foldings:
            self._look_ahead(self._pace)

    def resume(self, state: Saved) -> None:
        self._global.resume()

    def _look_ahead(self, pace: Pace) -> None:
        """Survey the data, as the constants in them now stand."""
        self._lookout = Lookout(self._equation, self._grid, self._fading, pace.foldings)
        self._lookout.stops.weigh(self._spreads.contrast(pace.extents))

    def _take_promise(self, plan: Pace, stepper: Stepper, peak: promise.Peak) -> None:
        """Spare the steps the noise, rounding or far tail of data that have yet to begin."""
        parts = (self._equation, self._histories, self._pieces, stepper)
        spreads = promise.promised_spreads(*parts, peak) * ~np.array(self._spreads.algebraic)
        share = 1.0 if peak.noisy else min(max(promise.DAWN, FINEST / self._tolerance), 1.0)
        plan.promised = (share * spreads).tolist()
        plan.noise = (ROUNDING * FINEST * spreads).tolist()

    def _settle(self, index: int) -> None:
        """Take in the step that was solved last, now that it has been kept."""
        if self._solved is not None and self._solved[0] == index:
            self._pace = self._solved[1]
            with self._equation.timers.history:
                self._global.accept()
        self._solved = None

    def _try(self, stepper: Stepper, pace: Pace, moment: Moment) -> Verdict | None:
        """Solve a step, bring `pace` to its end, and judge it unless it is one of the first two."""
        step = stepper.index + 1
        depth, degree = pace.depth(step), pace.degree
        stencil = self._pieces.propose(step, moment.time, degree, depth)
        self._histories.replan()
        tolerance = self._tolerance / pace.margin
        faded = tolerance / max(min(pace.weight, 1.0), TINY)
        to_solver = tolerances.solve_tolerance(faded) if self._follows else 1.0
        self._solve_tolerances[step:] = [to_solver]
        stepper.attempt(to_solver, stencil.forecasts[: min(degree + 1, depth)])
        before = pace.extents
        present = self._spreads.extents_of(self._equation.previous + stepper.increment)
        if not all(math.isfinite(extent.spread) for extent in present):
            raise StepFailure("the solution is not finite")
        self._referee.put(step, stepper.increment)
        pace.extents = self._spreads.joined(before, present, asked=pace.asked)
        if depth == 1:
            pace.trusted = pace.extents
            return None
        return self._referee.verdict(step, stencil, moment, pace, before, tolerance)

    def _is_good_enough(self, plan: Pace, verdict: Verdict, start: float, end: float) -> bool:
        if verdict.excesses[plan.degree] <= LIMIT:
            return True
        least = self._least_size(start)
        return end - start <= 1.5 * least and start - plan.origin < FIRST_LENGTHS * least

    def _shortens_for_growth(self, plan: Pace, end: float) -> bool:
        """Plan the first step anew, if it shows that its error will be magnified as any other."""
        if plan.foldings or not self._growth.foresee(plan, self._grid.end):
            return False
        self._look_ahead(plan)
        self._lookout.restart(plan, 1, START, self._tolerance)
        plan.size = min(plan.size, end)
        return True

    def _least_size(self, start: float) -> float:
        """Return the size of a step that may be wholly wrong, or else the shortest of all."""
        span = min(self._lookout.stops.next_aim(start), self._lookout.steady_until(start)) - start
        size = self._fading.first_size(span, self._tolerance)
        return max(size, sizing.shortest(start, self._grid.end))

    def _shorten(
        self, plan: Pace, step: int, start: float, end: float, tries: list[Verdict]
    ) -> None:
        """Plan another try, after these have been rejected."""
        last, size = tries[-1], end - start
        lower = {d: excess for d, excess in last.excesses.items() if d <= plan.degree}
        sizing.plan_step(plan, lower, size, self._fading.order, self._grid.end)
        plan.size = min(plan.size, sizing.SAFETY * size)
        noise = _noise_seen(plan, last, tries[-3]) if len(tries) > 2 else plan.noise
        if noise != plan.noise:
            plan.noise = noise
        elif size <= 1.5 * self._least_size(start):  # the data have jumped unforeseen, or u has
            plan.restart(step, start, size, self._lookout.steady_until(start))

    def _keep(
        self, stepper: Stepper, pace: Pace, start: float, moment: Moment, verdict: Verdict | None
    ) -> None:
        """Find the error so far, and plan the next step."""
        step, end, size = stepper.index + 1, self._grid.end, moment.size
        asks = self._lookout.stops.asks_within(start, moment.time)
        slight = [math.inf] * len(pace.extents)
        if verdict:
            slight = [0.0 if asks else finding.allowed for finding in verdict.findings]
        grown = gain(self._pace.extents, pace.extents)
        pace.growth = self._growth.after(pace, step, moment, grown, end - moment.time)
        errors, bends = self._global.find(step, stepper.increment, slight)
        scales = self._budget.scales(pace, moment.time)
        if asks:
            pace.asked, pace.worst = True, list(map(max, pace.worst, errors))
        pace.estimate = max(error / scale for error, scale in zip(pace.worst, scales, strict=True))
        pace.size = size if step > pace.first_step else max(size, pace.size)
        if verdict is None:
            pace.size *= 1 if step == pace.first_step else 2
        else:
            self._budget.steer(pace, moment, verdict, (errors, bends), scales)
            pace.weight = max(finding.weight for finding in verdict.findings)
            sizing.plan_step(pace, verdict.excesses, size, self._fading.order, end)
            if self._fading.order <= 1:  # a wave's steps would make up for the wait too abruptly
                sizing.wait_to_grow(pace, moment, verdict.excesses)
        self._solved, self.estimated_error = (step, pace), pace.estimate
        self.count_of_vectors = self._global.count + self._referee.count

    def _check_progress(self, step: int, start: float) -> None:
        if step > STUCK_STEPS and start < self._timeline.times[step - STUCK_STEPS] * (
            1 + STUCK_SHARE
        ):
            raise self._failure(start, f"the last {STUCK_STEPS:,} steps have hardly moved")

    def _failure(self, start: float, cause: str) -> RunError:
        size = max(extent.size for extent in self._pace.extents)
        return RunError(
            f"Automatic steps cannot go on at t = {start:.10g}: {cause}. The largest |u| was "
            f"{size:.3g}. If the solution blows up there, end the run earlier. Otherwise check "
            "that the data are finite there, and smooth any term that switches with u."
        )


def _noise_seen(pace: Pace, last: Verdict, earlier: Verdict) -> list[float]:
    """Return the pace's noise, raised where two shorter tries have not lessened a tiny error."""
    parts = zip(last.findings, earlier.findings, pace.extents, pace.noise, strict=True)
    return [
        2 * now.error if max(now.allowed, then.error / 4) < now.error < NOISE * extent.size else old
        for now, then, extent, old in parts
    ]
