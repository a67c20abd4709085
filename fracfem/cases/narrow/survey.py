"""Whether a method's own rule gets the total of some data right, at one time or at all."""

from mpi4py import MPI

import numpy as np
from basix.finite_element import FiniteElement

from fracfem.cases.building.points import chunks
from fracfem.cases.narrow.patch import POLE_CAP, Patch, Rule
from fracfem.cases.narrow.subdivision import Subdivision, tested_by
from fracfem.expressions.functions import COMPARISONS
from fracfem.expressions.intervals import bounds
from fracfem.expressions.tree import SPACE, is_stepwise
from fracfem.geometry import reference
from fracfem.geometry.domain import bounding_box

# As shares of ∫ |f|: the error of a total that is let pass, and an error that is of no account.
# Neither is a round number, on which the errors of boxes on a grid would fall.
ALLOWED, NEGLIGIBLE = 4.7e-3, 1.03e-3
# A jump is misplaced if it costs one cell this share of what the fullest cell holds.
MISPLACED = 0.047
# Data that move are tried at so many times, which a search of so many pairs of a time and a box
# of cells picks out.
PROBES, SEARCHED = 9, 200_000


def by_rule(patch: Patch, rule: Rule, element: FiniteElement, t: float) -> np.ndarray:
    """Return ∫ f φ and ∫ φ by a fixed rule: (2, member, function). A value not finite counts 0."""
    (places, weights), found = rule, np.empty((len(patch.cells), 2, element.dim))
    for chunk in chunks(len(patch.cells), len(weights)):
        parts = patch.whole[chunk]
        weighted = patch.weights(parts, rule)
        values = np.nan_to_num(patch.values(parts, places, t), posinf=0, neginf=0)
        found[chunk] = tested_by(
            element, parts.in_cells(places), np.stack([weighted * values, weighted], 1)
        )
    return found.swapaxes(0, 1)


def linear_element(patch: Patch) -> FiniteElement:
    return reference.lagrange(patch.mesh.topology.cell_name(), 1)


def has_jumps(patch: Patch) -> bool:
    """Tell whether a comparison or a stepwise function in the data depends on the place."""
    nodes = (node for piece in patch.field for node in piece.tree.walk())
    return any(
        n.names & SPACE for n in nodes if n.operation in COMPARISONS or is_stepwise(n.operation)
    )


def is_rough(patch: Patch, t: float, *, at_all: bool = False) -> bool:
    """Tell whether the data may hide anything of account, or anything at all. Collective."""
    found, comm = patch.bounds(patch.whole, t), patch.mesh.comm
    if not comm.allreduce(bool(found.rough.any()), op=MPI.LOR):
        return False
    if at_all:
        return True
    least = np.fmax(np.fmax(found.low, -found.high), 0)
    hidden, seen = comm.allreduce(np.array([found.rough, least]) @ patch.whole_volumes)
    return hidden > NEGLIGIBLE * seen


def mismatch(comm: MPI.Comm, plain: np.ndarray, true: np.ndarray) -> float:
    """Return the larger gap between two sets of totals, in their positive or negative sum."""
    gaps = [
        np.maximum(sign * plain, 0).sum() - np.maximum(sign * true, 0).sum() for sign in (1, -1)
    ]
    gaps = comm.allreduce(np.array(gaps))
    return max(*np.abs(gaps), abs(gaps[0] - gaps[1]))


def misses(
    patch: Patch, rule: Rule, t: float, *, strictly: bool = False, only_totals: bool = False
) -> bool:
    """Tell whether a rule loses or invents a part of the data, or may. Collective.

    The error of a rule on smooth data is its error of discretisation, and does not count.
    `strictly` is for a time that stands for others, at which the data lie otherwise in the cells.
    """
    jumps = has_jumps(patch) and not only_totals
    if not is_rough(patch, t, at_all=jumps):
        return False
    if jumps and strictly:
        return True
    comm, element = patch.mesh.comm, linear_element(patch)
    plain = by_rule(patch, rule, element, t)[0].sum(axis=1)
    found = Subdivision(patch, t)
    true, rough = found.moments(element)[0].sum(axis=1), found.bounds.rough > 0
    allowed = NEGLIGIBLE * found.size + found.doubt if strictly else ALLOWED * found.size
    gaps = np.abs(plain - true)[rough]
    if found.doubt > ALLOWED * found.size:
        return True
    if mismatch(comm, plain, true) > allowed and comm.allreduce(gaps.sum()) > allowed / 2:
        return True
    means = [gaps / patch.whole_volumes[rough], np.abs(true) / patch.whole_volumes]
    worst, fullest = (comm.allreduce(mean.max(initial=0), op=MPI.MAX) for mean in means)
    return jumps and worst > MISPLACED * fullest


def roughest_times(patch: Patch, times: np.ndarray) -> np.ndarray:
    """Pick a few of the times at which the data may be rough, the worst among them. Collective."""
    comm, (lower, upper) = patch.mesh.comm, patch.whole_boxes
    cells = comm.allreduce(len(patch.cells))
    # The cells are gathered in the boxes of a grid, which is the same on any number of ranks.
    axes = patch.mesh.geometry.dim
    across = max(int(min(SEARCHED / len(times), cells) ** (1 / axes)), 1)
    start, stop = (corner[:axes, None] for corner in bounding_box(patch.mesh))
    shares = ((lower + upper)[:axes] / 2 - start) / np.where(stop > start, stop - start, 1)
    places = np.clip((shares * across + NEGLIGIBLE).astype(int), 0, across - 1)
    bins, scores = np.ravel_multi_index(tuple(places), (across,) * axes), np.zeros(len(times))
    for index, piece in enumerate(patch.field):
        own, corners = patch.pieces == index, np.full((6, across**axes), -np.inf)
        for row, ends in zip(corners, np.vstack([-lower[:, own], upper[:, own]]), strict=True):
            np.maximum.at(row, bins[own], ends)
        comm.Allreduce(MPI.IN_PLACE, corners, op=MPI.MAX)
        corners = corners[:, np.isfinite(corners[0])]
        for chunk in chunks(len(times), max(corners.shape[1], 1)):
            rough = bounds(
                piece.tree, -corners[:3], corners[3:], times[chunk, None], POLE_CAP
            ).rough
            scores[chunk] += rough.sum(axis=1)
    rough = np.flatnonzero(scores)
    if len(rough) > PROBES:
        rough = np.union1d(
            rough[np.linspace(0, len(rough) - 1, PROBES - 1).astype(int)], scores.argmax()
        )
    return times[rough]
