"""Newton's method for hard steps: a new Jacobian at every iteration, and guarded corrections."""

import math
from enum import Enum, auto

import numpy as np

from fracfem.forms.nonlinearity import nonlinearity_of
from fracfem.forms.rewriting import Rewritten
from fracfem.solvers.evidence.branch import Branch
from fracfem.solvers.evidence.judge import Judge, Verdict
from fracfem.solvers.evidence.witnesses import Witnesses
from fracfem.solvers.failures import LinearFailure
from fracfem.solvers.hard.overshoots import Capture, FullStep, LineSearch, Tactic
from fracfem.solvers.hard.restraint import Restraint
from fracfem.solvers.hard.secants import Secants
from fracfem.solvers.linear.algebra import Algebra

# The iterations allowed: so many, and so many more for each node across the mesh, since the edge
# of a contact may move by only one node at a time.
ITERATIONS, ITERATIONS_ACROSS = 150, 4
# Full steps may cycle about a kink. They get so many iterations in a row without progress.
FULL_STEPS = 15
# After so many such iterations, the other witnesses are heard.
PATIENCE = 3
# A single field that is held back so often, with no progress, is at a fold of its branch.
MOST_FLIPS = 4
# In a system a front may move by one node each time.
MOST_FLIPS_IN_SYSTEMS = 30
# No bracket is asked to be narrower than this share of a subfield's size.
NARROWEST = 1e-13


class Outcome(Enum):
    """How an attempt at a hard step ended."""

    SOLVED = auto()
    # The iterates are pressed against a barrier, or the matrix is singular there.
    JAMMED = auto()
    UNCONVERGED = auto()


class Damped:
    """Runs Newton's method with each tactic that suits the form in turn. Collective."""

    def __init__(
        self, algebra: Algebra, judge: Judge, branch: Branch, rewritten: Rewritten
    ) -> None:
        self._algebra, self._judge, self._branch = algebra, judge, branch
        self._restraint = Restraint(algebra, branch)
        self._kind = nonlinearity_of(rewritten)
        self._witnesses = Witnesses(algebra, has_corners=self._kind.has_corners)
        self._secants = Secants(rewritten.integrals, algebra)
        dim = rewritten.u.function_space.mesh.topology.dim
        across = (algebra.numbering.total / algebra.subfields.count) ** (1 / dim)
        self.most_iterations = ITERATIONS + int(ITERATIONS_ACROSS * across)

    def solve(self, increment: np.ndarray, tolerance: float, *, lenient: bool) -> Outcome:
        """Improve an `increment` that crosses no barrier. `lenient` lets algebraic rows flip."""
        self._restraint.lenient = lenient
        start = increment.copy()
        for tactic, patience in self._tactics():
            try:
                outcome = self._iterate(increment, tolerance, tactic, patience)
            except LinearFailure:
                if not self._algebra.system.bends:
                    raise
                outcome = Outcome.JAMMED
            if outcome is Outcome.SOLVED or (
                outcome is Outcome.JAMMED and not self._kind.has_kinks
            ):
                break
            if outcome is Outcome.JAMMED or patience > FULL_STEPS:
                increment[:] = start
        return outcome

    def _tactics(self) -> list[tuple[Tactic, int]]:
        """Return the tactics to try, in order, each with the iterations that it may stall for."""
        algebra, branch, kind = self._algebra, self._branch, self._kind
        most = self.most_iterations
        secants = self._secants if kind.has_secants and not kind.at_nodes else None
        search = LineSearch(algebra, branch, secants), most
        if not algebra.system.bends:
            return [(FullStep(algebra), FULL_STEPS)]
        if not kind.has_kinks:
            return [(FullStep(algebra), most), search]
        if kind.at_nodes:
            return [(Capture(algebra, branch), most), search, (FullStep(algebra), most)]
        if kind.in_flux or kind.has_secants:
            return [search, (FullStep(algebra), most)]
        return [(FullStep(algebra), FULL_STEPS), search]

    def _iterate(
        self, increment: np.ndarray, tolerance: float, tactic: Tactic, patience: int
    ) -> Outcome:
        """Iterate with one tactic until the step is solved, jams, or stalls beyond `patience`."""
        algebra = self._algebra
        residual = algebra.linearise(increment)
        least = math.inf
        stalls = flips = 0
        reach = np.zeros(algebra.subfields.count)
        for _ in range(self.most_iterations):
            algebra.iterations += 1
            margins = self._branch.margins()
            step = tactic.correction(increment, residual)
            if (reached := self._restraint.advance(increment, step, margins)) is None:
                return Outcome.JAMMED
            increment += step
            residual = reached
            verdict = self._judge.verdict(residual, tolerance, fresh=True)
            if verdict.holds:
                return Outcome.SOLVED
            changes = algebra.subfields.largest(step)[0]
            reach = np.maximum(reach, changes)
            stalls = 0 if verdict.excess < least / 2 else stalls + 1
            least = min(least, verdict.excess)
            flips = flips + self._restraint.would_flip if stalls else 0
            if flips > (MOST_FLIPS if algebra.subfields.count == 1 else MOST_FLIPS_IN_SYSTEMS):
                return Outcome.JAMMED
            if stalls and stalls % PATIENCE == 0:
                if self._is_vouched_for(increment, residual, verdict, tolerance, changes, reach):
                    return Outcome.SOLVED
                algebra.linearise(increment)
            if stalls >= patience:
                break
        return Outcome.UNCONVERGED

    def _is_vouched_for(
        self,
        increment: np.ndarray,
        residual: np.ndarray,
        verdict: Verdict,
        tolerance: float,
        changes: np.ndarray,
        reach: np.ndarray,
    ) -> bool:
        """Tell whether a witness shows the error to be small, though the residual is not."""
        # Where a subfield dies out, only its earlier size or its first correction gives a measure.
        sizes = self._judge.sizes
        peaks = np.where(sizes.has_been_zero, np.maximum(sizes.peaks, reach), sizes.peaks)
        scales = np.minimum(peaks, np.maximum(sizes.spreads, reach))
        widths = np.maximum(tolerance * scales, NARROWEST * peaks)
        near = bool((changes <= widths)[verdict.worst > 1].all())
        if near and self._witnesses.brackets(increment, residual, verdict, widths):
            return True
        if not (changes <= self._witnesses.most_noise * sizes.peaks).any():
            return False
        self._algebra.linearise(increment)
        return self._witnesses.is_rounding(increment, residual, verdict, sizes.peaks)
