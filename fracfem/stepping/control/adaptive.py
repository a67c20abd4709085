"""Choosing each step so that the time error stays below the tolerance."""

import math
from bisect import bisect_right

import numpy as np
from ufl.core.expr import Expr

from fracfem.assembly.clock import timed_among
from fracfem.errors import RunError
from fracfem.forms.traversal import inputs
from fracfem.parallel import max_norm
from fracfem.schemes.checks import TINY
from fracfem.schemes.grids import SHORTEST_STEP, Adaptive
from fracfem.solvers.failures import StepFailure
from fracfem.stepping.control.allowance import Barrier
from fracfem.stepping.control.estimator import Estimator
from fracfem.stepping.control.fixed import Control, Saved
from fracfem.stepping.control.foresight import foreseen_times
from fracfem.stepping.control.runaway import Runaway
from fracfem.stepping.histories import Histories
from fracfem.stepping.posing.equation import Equation
from fracfem.stepping.settings import Settings
from fracfem.stepping.stepper import Stepper

# The share of the barrier that each step aims at, and the most it may use: between the points at
# which it is sampled, the residual can be a little larger.
AIM, LIMIT = 0.92, 0.97
# The first try changes u by at most this share of its size.
FIRST_SHARE = 0.01
# The first step makes the largest error, so it should use what it is allowed. While it uses less
# than this share it is tried again longer, up to so many times.
FIRST_USE, MOST_LENGTHENINGS = 0.7, 3
# A step grows by no more than would raise its error by this factor, and shrinks by no more than
# would lower it by that: the error's power law is not trusted further.
MOST_RISE, MOST_FALL = 10.0, 1e-3
# A step that failed outright says nothing of its error, and is cut to this share.
AFTER_FAILURE = 0.25
# A step this short, as a share of the time since the last jump, has met a new one. The second
# share holds while the steps close in on a jump that was only guessed.
JUMP_STEP, CLOSING_STEP = 1e-7, 0.1
# After so many unforeseen jumps, steps that short are taken to be stuck.
MOST_JUMPS = 1000
# The solver's error may be this share of the tolerance, too small to sway the choice of steps.
SOLVE_SHARE = 1e-5


def _rounded(size: float) -> float:
    """Round the size of a step down to four bits.

    Equal steps then share a factorisation, and rounding cannot alter the grid.
    """
    mantissa, exponent = math.frexp(size)
    return math.ldexp(math.floor(mantissa * 16), exponent - 4)


class AdaptiveControl(Control):
    """Tries steps until the estimated error of one stays under the barrier."""

    def __init__(
        self, equation: Equation, histories: Histories, grid: Adaptive, settings: Settings
    ) -> None:
        super().__init__(equation, histories, grid, settings)
        self._equation, self._histories = equation, histories
        self._tolerance = grid.tolerance
        self._estimator = Estimator(equation, histories, settings.petsc_options)
        equation.give_up_early()  # a shorter step is the cheaper cure
        boundary = equation.constraints.expressions
        updated = equation.clock.has_update
        self._moving_boundary = self._depends_on_time(boundary) or (
            updated and equation.numbering.any_fixed
        )
        self._driven = updated or self._depends_on_time([*boundary, *equation.expressions])
        with np.errstate(all="ignore"):
            switches, self._stops = foreseen_times(
                [*equation.expressions, *boundary], equation.clock, grid.end
            )
        orders = [field.reading.mean_order_over(grid.end) for field in equation.derivatives]
        self._lowest = min(orders)
        self._highest = max(f.order.high for f in equation.derivatives)
        self._barrier = Barrier(grid.end, switches, self._lowest)
        self._runaway = Runaway()
        self._size = grid.end
        # Data that vary in time could hide a whole pulse inside one long step.
        self._longest = grid.end / (16 if self._driven else 2)

    def recover(self) -> None:
        self._estimator.recover()

    @property
    def identity(self) -> float:
        return self._tolerance

    def state(self, index: int) -> Saved:
        return {
            "times": self._timeline.times[: index + 1],
            "size": self._size,
            "rejected": self.rejected,
            "jumps": self._barrier.jumps,
            "unforeseen": self._barrier.unforeseen,
            "estimator": self._estimator.state(),
            "runaway": vars(self._runaway),
        }

    def vectors(self) -> list[np.ndarray]:
        return self._estimator.vectors()

    def restore(self, state: Saved) -> None:
        for index, time in enumerate(state["times"]):
            self._timeline.propose(index, time)
        self._size, self.rejected = state["size"], state["rejected"]
        self._barrier.jumps, self._barrier.unforeseen = state["jumps"], state["unforeseen"]
        vars(self._runaway).update(state["runaway"])

    def resume(self, state: Saved) -> None:
        self._estimator.restore(state["estimator"])

    def advance(self, stepper: Stepper, changed: bool) -> None:
        """Try the next step until it is good enough to accept."""
        step = stepper.index + 1
        barrier = self._barrier
        start = float(self._timeline.times[step - 1])
        ahead = bisect_right(barrier.switches, start)
        passed = bisect_right(self._stops, start)
        stop = self._stops[passed] if passed < len(self._stops) else self._timeline.end
        if changed or (ahead and barrier.switches[ahead - 1] == start):
            barrier.jump(start)
            self._estimator.forget()
        if step == 1:
            self._size = self._first_size()
        shortest = max(SHORTEST_STEP, 16 * math.ulp(start))
        size = min(self._size, self._longest)
        lengthened = 0
        while True:
            size = max(_rounded(size), shortest)
            self._timeline.propose(
                step, stop if start + size >= stop else start + min(size, (stop - start) / 2)
            )
            size = self._timeline.size(step)
            ratio, cause = self._try(stepper, step, size)
            since = start - barrier.last_jump
            # A step far longer than the time since the last jump acts like a first one.
            order = self._lowest + (2 - self._highest - self._lowest) * since / (since + size / 4)
            wasteful = step == 1 and ratio < FIRST_USE and size < min(self._longest, stop / 2)
            if wasteful and lengthened < MOST_LENGTHENINGS:
                size = min(size * (AIM / max(ratio, 1e-2)) ** (1 / order), self._longest)
                lengthened += 1
                continue
            if ratio <= LIMIT:
                self._size = size * min(AIM / max(ratio, 1e-9), MOST_RISE) ** (1 / order)
                magnitude = self._equation.magnitude
                self._runaway.note(start + size, magnitude, self._estimator.amplifies)
                return
            self.rejected += 1
            if size < (CLOSING_STEP if barrier.is_closing_in(start) else JUMP_STEP) * since:
                barrier.jump(start)
            stuck = barrier.unforeseen > MOST_JUMPS and size < JUMP_STEP * start
            if size <= shortest * 1.5 or stuck:
                raise self._failure(start, size, cause)
            size *= (
                max(AIM / ratio, MOST_FALL) ** (1 / order) if ratio < math.inf else AFTER_FAILURE
            )

    def _first_size(self) -> float:
        """Return the time in which u changes by about the tolerance, if it changes like tᵅ."""
        size = max_norm(self._equation.comm, self._equation.u)
        share = min(self._tolerance / size, FIRST_SHARE) if size else FIRST_SHARE
        return max(self._timeline.end * share ** (1 / self._lowest), SHORTEST_STEP)

    def _try(self, stepper: Stepper, step: int, size: float) -> tuple[float, str]:
        """Solve a step, and return its error as a share of what is allowed.

        If that is not finite, the second result says what went wrong.
        """
        equation = self._equation
        end = self._timeline.times[step]
        tolerance = self._tolerance * self._runaway.slack
        # An error in the solve acts as a residual that is larger by the step's own weight.
        allowed = SOLVE_SHARE * tolerance * (size / end) ** self._highest
        self._histories.replan()
        # On a smooth solution the residual peaks here. Elsewhere it is sampled at three points.
        places = [max((1 - self._highest) ** (1 / self._highest), 0.02)]
        if self._driven or step % 8 == 0 or size > 0.1 * (end - self._barrier.last_jump):
            places += [0.5, 0.85]
        if size > 0.5 * (end - self._barrier.last_jump) and self._lowest < 0.5:
            places += [self._lowest ** (1 / (1 - self._lowest))]  # the peak on a first step
        try:
            stepper.attempt(allowed / max(equation.magnitude, TINY))
            errors = [self._error(stepper, step, place) for place in places]
        except StepFailure as failure:
            if failure.cure:  # no shorter step would help
                raise
            return math.inf, str(failure)
        if not math.isfinite(sum(errors)):
            return math.inf, "the residual is not finite"
        return max(errors) / (tolerance * self._barrier.height(end - size)), ""

    def _error(self, stepper: Stepper, step: int, place: float) -> float:
        """Estimate the error at a fraction of the step, that of moving boundary values included."""
        error = self._estimator.error(step, stepper.increment, place, self._barrier)
        if not self._moving_boundary:
            return error
        start, end = self._timeline.times[step - 1 : step + 1]
        times = (start + 4 * math.ulp(start), start + place * (end - start), end)
        first, inside, last = map(self._equation.boundary_values, times)
        return error + self._estimator.lifted(inside - (1 - place) * first - place * last)

    def _depends_on_time(self, expressions: list[Expr]) -> bool:
        found = inputs(*expressions)
        return any(part is self._equation.clock.t for part in found) or bool(timed_among(found))

    def _failure(self, start: float, size: float, cause: str) -> RunError:
        cause = cause or f"the error stays above the tolerance {self._tolerance:g}"
        return RunError(
            f"Adaptive steps cannot go on at t = {start:.10g}: {cause} with a step of {size:.2g}, "
            "and floating point allows none much shorter. Either the solution blows up, or the "
            "data jump there and alpha is too small for this tolerance. End the run earlier, "
            "raise the tolerance, or give a number of steps."
        )
