"""The conditions of Kopteva's theory. A run that breaks one goes on, with a warning."""

import math
from collections import deque
from itertools import pairwise

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem

from fracfem.assembly.compiling import compile_form
from fracfem.cases.building.data_checks import Checker
from fracfem.cases.building.points import corners, positions, spread, thinned
from fracfem.cases.building.regions import Field
from fracfem.cases.building.time_steps import Stepping
from fracfem.errors import warn
from fracfem.expressions.structure import reaction_of
from fracfem.expressions.tree import SPACE, ZERO, Node
from fracfem.models.methods import Galerkin
from fracfem.stepping.iterator import Step

SAMPLED_CELLS = 200
SAMPLED_VALUES = 65
SAMPLED_TIMES = 5
# λ is estimated anew once the range of u has grown by this share.
REGROWTH = 0.02
# Swings count if they last so many steps, keep this share of their size, and exceed this one of u.
ZIGZAG_STEPS, LASTING, VISIBLE = 7, 0.9, 1e-3
# Slopes are differences over this share of the size of u. While u is 0 it has no size, and the
# difference is over a length that is tiny in any unit.
NUDGE, NUDGE_AT_ZERO = 1e-6, 1e-100


class StepCondition:
    """Warns unless λτᵅ < 1/Γ(2 − α), where λ bounds ∂f/∂u (condition A1, and Lemma 2.1).

    For another memory, the weight of the newest value stands in for τ⁻ᵅ/Γ(2 − α).
    λ is estimated over the range that u has reached. Only the constructor communicates.
    """

    def __init__(
        self, source: Field, bounds: tuple[float, float] | None, stepping: Stepping
    ) -> None:
        self._bounds, self._stepping = bounds or (-math.inf, math.inf), stepping
        times = stepping.checked_times()
        self._times = np.linspace(times[0], times[-1], SAMPLED_TIMES)[:, None, None]
        self._reactions: list[tuple[Node, np.ndarray]] = []
        for piece in source:
            tree, mesh, x = reaction_of(piece.tree), piece.region.mesh, np.zeros((3, 1))
            if tree.names & SPACE:
                cells = thinned(mesh, piece.region.cells, SAMPLED_CELLS)
                own = positions(mesh, cells, spread(mesh)).reshape(3, -1)
                x = np.hstack(mesh.comm.allgather(own))
            if tree != ZERO:
                self._reactions.append((tree, x[:, :, None]))
        self._low, self._high, self._rate, self._warned = math.inf, -math.inf, 0.0, False

    def check(self, low: float, high: float, size: float) -> None:
        """Check a step of this size, with u in this range on all ranks."""
        if self._warned or not math.isfinite(low + high):
            return
        margin = REGROWTH * max(self._high - self._low, 0)
        if low < self._low - margin or high > self._high + margin:
            self._low, self._high = min(low, self._low), max(high, self._high)
            self._rate = self._estimate(*np.clip([self._low, self._high], *self._bounds))
        if self._rate > 0 and self._rate >= (lead := self._stepping.lead(size)) > 0:
            self._warned = True
            warn(
                f"The step condition λτᵅ < 1/Γ(2 − α) fails: the source grows with u at a rate of "
                f"up to λ = {self._rate:.3g} for u in [{self._low:.3g}, {self._high:.3g}], and at "
                f"a step of τ = {size:.3g}, λτᵅΓ(2 − α) = {self._rate / lead:.3g}. A step may have "
                f"several solutions, or leave the bounds. " + self._stepping.cure(self._rate)
            )

    def _estimate(self, low: float, high: float) -> float:
        nudge = NUDGE * max(abs(low), abs(high)) or NUDGE_AT_ZERO
        u = np.append(np.linspace(low, high, SAMPLED_VALUES), np.clip(0, low, high))
        # Differences look inwards, since f may be undefined outside the range.
        beside = u + np.where(u > (low + high) / 2, -nudge, nudge)
        rate = 0.0
        for tree, x in self._reactions:
            t = self._times if "t" in tree.names else 0.0
            with np.errstate(all="ignore"):
                slopes = (tree.at(x, t, beside) - tree.at(x, t, u)) / (beside - u)
            rate = slopes[np.isfinite(slopes)].max(initial=rate)
        return float(rate)


class Zigzag:
    """Warns if u turns back at every step, as it does when a lagged term has gone unstable."""

    def __init__(self, treatment: str) -> None:
        self._treatment, self._warned = treatment, False
        self._extremes: deque[tuple[float, float]] = deque(maxlen=ZIGZAG_STEPS + 1)

    def check(self, low: float, high: float, step: Step) -> None:
        """Take in the range of u after a step, and warn once if it swings."""
        if step.index == 1:
            self._extremes.clear()
        self._extremes.append((low, high))
        if self._warned or len(self._extremes) <= ZIGZAG_STEPS:
            return
        for values in zip(*self._extremes, strict=True):
            moves = [after - before for before, after in pairwise(values)]
            turning = all(first * second < 0 for first, second in pairwise(moves))
            lasting = abs(moves[-1]) > max(
                LASTING * abs(moves[0]), VISIBLE * max(abs(low), abs(high))
            )
            if turning and lasting:
                self._warned = True
                warn(
                    f"By t = {step.t:.3g}, u swings up and down from step to step, so the "
                    f"{self._treatment} terms are probably unstable and the result wrong. Use "
                    'time.nonlinearity = "implicit". More steps help too, but little at a small α.'
                )
                return


def check_peclet(checker: Checker, method: Galerkin, diffusion: Field, advection: Field) -> None:
    """Warn unless condition (6.1) holds: h|b_k| ≤ 2 a_k along each axis, cell by cell."""
    mesh, worst = method.mesh, 0.0
    dim = mesh.geometry.dim
    for drift in advection:
        # The width of a cell varies in space, even where the coefficients do not.
        for sample in checker.samples(diffusion, checker.inside, drift.names | SPACE):
            widths = np.ptp(positions(mesh, sample.cells, corners(mesh, 0))[:dim], axis=2).T
            speeds = np.abs(sample.of(drift)) * widths[:, None] / method.degree
            with np.errstate(all="ignore"):
                numbers = speeds / (2 * np.abs(sample.of()[..., :: dim + 1]))
            worst = np.where(speeds > 0, numbers, 0).max(initial=worst)
    worst = mesh.comm.allreduce(worst, op=MPI.MAX)
    if worst > 1 + 1e-6:
        cure = f"Make the cells at least {worst:.3g} times smaller, or set space.upwind = true"
        if worst > 1e6:
            cure = "Give the diffusion a positive value wherever there is advection"
        warn(
            f"The cell Péclet number h|b|/(2D) reaches {worst:.3g}. Above 1 the solution may "
            f"oscillate and leave its bounds. {cure}."
        )


def check_m_matrix(method: Galerkin, operator: ufl.Form, fixed: np.ndarray) -> None:
    """Warn of positive entries off the diagonal, which spoil the maximum principle (Remark 7.2)."""
    matrix = fem.assemble_matrix(compile_form(operator))
    matrix.scatter_reverse()
    owned = method.V.dofmap.index_map.size_local
    rows = np.repeat(np.arange(owned), np.diff(matrix.indptr[: owned + 1]))
    columns, entries = matrix.indices[: len(rows)], matrix.data[: len(rows)]
    diagonal = np.zeros(owned)
    diagonal[rows[rows == columns]] = np.abs(entries[rows == columns])
    wrong = (rows != columns) & (entries > 1e-9 * diagonal[rows]) & ~np.isin(rows, fixed)
    comm = method.mesh.comm
    if count := comm.allreduce(int(wrong.sum())):
        shares = entries[wrong] / np.maximum(diagonal[rows[wrong]], entries[wrong])
        worst = comm.allreduce(shares.max(initial=0), op=MPI.MAX)
        warn(
            f"The stiffness matrix is not an M-matrix: {count:,} entries off its diagonal are "
            f"positive, up to {worst:.3g} of the diagonal, so u may leave its `bounds`. Use "
            "degree 1 on a Delaunay mesh (no obtuse angles, in 3D) that is fine enough for the "
            "advection, or finite differences with a diagonal diffusion."
        )
