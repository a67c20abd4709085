"""The usual way to solve a step: Newton's method with a Jacobian that is kept while it pays.

It ends only when the judge accepts the true residual, and gives up as soon as it does not contract.
"""

import math
from dataclasses import dataclass

import numpy as np

from fracfem.solvers.anderson import Anderson
from fracfem.solvers.evidence.branch import Branch
from fracfem.solvers.evidence.judge import Judge, Verdict
from fracfem.solvers.linear.algebra import Algebra
from fracfem.solvers.renewal import Renewal

# An iteration that leaves more than this share of the residual calls for a new Jacobian.
SLOW = 0.4
# The limits on iterations and on the depth of their acceleration: with a true Jacobian, and with
# one that is only a preconditioner.
TRUE_LIMITS, APPROXIMATE_LIMITS = (30, 4), (400, 20)
# A step that needs more Jacobians than this is left to the method for hard ones.
MOST_RENEWALS = 8
# A preconditioner gains slowly, so it is stuck only after so many setbacks, and at this rate.
MOST_SETBACKS, STANDSTILL = 40, 0.99
# A solve that takes more iterations than this has gone far enough to have changed its branch.
FAR = 5
# An iterative solver aims this much below what the judge allows, since their norms differ.
MARGIN = 0.2


@dataclass
class Progress:
    """The corrections made with one Jacobian, which is `fresh` if it was made during this step."""

    fresh: bool
    count: int = 0
    excess: float = math.inf
    # The share of the excess that the last correction left, and how often it left too much.
    rate: float = 0.0
    setbacks: int = 0

    def note(self, excess: float) -> None:
        """Take in the excess that a further correction has left."""
        self.count += 1
        self.rate = excess / self.excess
        self.excess = excess
        if self.rate > SLOW:
            self.setbacks += 1


class Chord:
    """Iterates with a kept Jacobian and Anderson acceleration. Its methods are collective."""

    def __init__(self, algebra: Algebra, judge: Judge, branch: Branch, renewal: Renewal) -> None:
        self._algebra, self._judge, self._branch, self._renewal = algebra, judge, branch, renewal
        self._system = algebra.system
        # Whether the last step could be judged only with a fresh Jacobian, as the next may be.
        self._needed_fresh = False
        self._weights: np.ndarray | float = 1.0
        # The corrections of the last solve, and the size of its first one relative to u.
        self.corrections, self.first_correction = 0, 1.0

    def solve(
        self, increment: np.ndarray, tolerance: float, predicted: np.ndarray | None = None
    ) -> bool:
        """Improve the guess in `increment` until it is accepted. False if that does not happen."""
        algebra, renewal = self._algebra, self._renewal
        most, depth = APPROXIMATE_LIMITS if self._system.approximate else TRUE_LIMITS
        due = renewal.is_due()
        progress = Progress(fresh=False)
        renewals = 0
        residual = algebra.residual(increment, None if due else predicted)
        verdict = None
        if not algebra.solver.direct:
            verdict = self._judge.verdict(residual, tolerance, gaining=math.inf)
        mixer = Anderson(algebra.numbering.comm, algebra.numbering.owned, depth)
        assembled = False
        self.corrections = 0
        while self.corrections < most:
            self.corrections += 1
            if due:
                renewals += 1
                progress = Progress(fresh=True)
                if renewals > MOST_RENEWALS or not self._renew(assembled):
                    return False
                mixer.clear()
            correction = self._correct(increment, residual, verdict)
            if progress.count:
                self._accelerate(mixer, increment, correction)
                renewal.waste += 1
            residual = algebra.residual(increment)
            verdict, assembled = self._judged(residual, tolerance, progress)
            if self.corrections == 1:
                self.first_correction = self._relative(correction)
            if verdict.holds:
                return True
            if not progress.count:
                self._accelerate(mixer, increment, correction)
            progress.note(verdict.excess)
            if not math.isfinite(verdict.excess) or self._is_stuck(progress):
                return False
            due = self._is_too_slow(progress)
        return False

    def _renew(self, assembled: bool) -> bool:
        """Give the solver the present Jacobian, or return False if a row of it has flipped."""
        if not assembled:
            self._algebra.assemble()
        if self._branch.is_flipped():
            return False
        self._renewal.install()
        return True

    def _correct(
        self, increment: np.ndarray, residual: np.ndarray, verdict: Verdict | None
    ) -> np.ndarray:
        """Add one correction to the increment, and return it."""
        algebra = self._algebra
        reduction = 1e-3
        relaxation, drift = self._renewal.drift()
        if verdict is not None and not algebra.solver.direct:
            reduction = max(MARGIN / max(verdict.excess, 1.0), drift / 10, 1e-10)
            reduction = max(reduction, 0.0 if self._system.linear else 1e-4)
            if verdict.excess > 1 and algebra.subfields.count > 1:
                # The rounding in a large subfield would keep the solver from seeing a small one.
                residual = residual * algebra.subfields.by_dof(verdict.worst > MARGIN)
        correction = algebra.correction(residual, reduction)
        algebra.iterations += 1
        # In a system, rows that have not drifted are solved exactly only without relaxation.
        if relaxation != 1 and algebra.subfields.count == 1:
            correction *= relaxation
        increment += correction
        return correction

    def _judged(
        self, residual: np.ndarray, tolerance: float, progress: Progress
    ) -> tuple[Verdict, bool]:
        """Return the verdict, and whether the Jacobian was assembled for it."""
        verdict = self._judge.verdict(residual, tolerance, gaining=SLOW * progress.excess)
        if verdict.holds:
            self._needed_fresh = False
        stalls = verdict.excess > SLOW * progress.excess
        if verdict.holds or not self._system.tangents or not (stalls or self._needed_fresh):
            return verdict, False
        self._algebra.assemble()
        fresh = self._judge.verdict(residual, tolerance, fresh=True)
        self._needed_fresh = fresh.excess < SLOW * verdict.excess
        return fresh, True

    def _is_stuck(self, progress: Progress) -> bool:
        """Tell whether even a Jacobian of this step has stopped gaining."""
        if not progress.fresh:
            return False
        if self._system.approximate:
            return progress.setbacks > MOST_SETBACKS and progress.rate > STANDSTILL
        if self._system.linear:
            return progress.setbacks > 2
        return progress.rate > 1

    def _is_too_slow(self, progress: Progress) -> bool:
        """Tell whether a new Jacobian would help, and cost less than the iterations to come."""
        if self._system.approximate:
            return not progress.fresh and progress.rate > 2 * SLOW
        if self._system.linear and (
            progress.fresh or (self._system.steady and self._renewal.is_unchanged)
        ):
            return False
        if progress.count == 1 or not progress.rate:
            return False
        if progress.rate > SLOW:
            return True
        to_come = math.log(progress.excess) / -math.log(progress.rate)
        return to_come > min(self._algebra.solver.update_cost + 2, 10)

    def _accelerate(self, mixer: Anderson, increment: np.ndarray, correction: np.ndarray) -> None:
        """Mix the increment with the earlier iterates, each subfield weighed by its own size."""
        subfields = self._algebra.subfields
        with self._algebra.timers.solves:
            if mixer.is_empty:
                sizes = np.maximum(self._judge.sizes.magnitudes, subfields.largest(correction)[0])
                self._weights = subfields.by_dof(1 / np.where(sizes > 0, sizes, 1.0))
            mixer.note(increment, correction * self._weights)
            mixer.improve(increment)

    def _relative(self, correction: np.ndarray) -> float:
        """Return the largest share of its subfield's size that a correction has, up to 1."""
        changes = self._algebra.subfields.largest(correction)[0]
        shares = changes / (self._judge.sizes.magnitudes + 1e-300)
        return max(np.fmin(shares, 1.0).tolist())
