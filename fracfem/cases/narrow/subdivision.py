"""Integrals of data that may hide between the points of any fixed rule.

Interval arithmetic tells on which parts of the cells that may happen, and the worst of those are
cut, again and again. What is still rough at the end is sampled at points that are shifted at
random from part to part. Its errors then add up as their squares do, even along a flat jump, where
those of a Gauss rule would all have one sign.
"""

from collections.abc import Iterator
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np
from basix.finite_element import FiniteElement

from fracfem.cases.building.points import chunks, describe
from fracfem.cases.narrow.patch import Parts, Patch, Rule
from fracfem.errors import InputError
from fracfem.geometry import reference
from fracfem.geometry.meshes.raw_mesh import scramble
from fracfem.parallel import together

# By dimension: a bound on the standard error that is aimed at, as a share of the data's total.
GOALS = {1: 1e-5, 2: 3e-4, 3: 2e-3}
# Data that are integrated only once aim at this share of that, while it takes few enough parts.
FINER, FEW_PARTS = 1e-3, 10_000
# The parts that may be made in all, and for each cell that was rough at first.
MOST_PARTS, PARTS_PER_CELL, MOST_ROUNDS = 150_000, 24, 120
# A round cuts the parts whose error exceeds this share of the largest. It is no power of two.
WORST = 0.23
SMALL_ROUND = 256  # a round of fewer parts costs no less, so it halves them several times
SMOOTH_SHARE = 0.1  # of the total on smooth cells, which counts towards the goal
SLIGHT = 0.013  # a part whose roughness is below this share of its values takes the Gauss rule
EXTRA_DEGREE = 4  # of the Gauss rule, beyond that of the functions that the data are tested with
# Lattices of so many points, by their generators. Mirror images double or triple the count.
LATTICE, GENERATOR = 7, (1, 2, 3)
LARGEST = 1e150  # an error whose square is still finite


@dataclass(frozen=True)
class _Layer:
    """Parts that were made together, with what is known of each."""

    parts: Parts
    errors: np.ndarray
    sizes: np.ndarray  # ∫ |f|
    random: np.ndarray  # whether it is sampled at random

    def __getitem__(self, chosen: np.ndarray) -> "_Layer":
        return _Layer(
            self.parts[chosen], self.errors[chosen], self.sizes[chosen], self.random[chosen]
        )


class Subdivision:
    """A patch that is cut until the data's total at time t is known. Collective.

    `size` is ∫ |f|, `doubt` bounds the standard error of ∫ f, and `key` names the worst piece.
    """

    def __init__(self, patch: Patch, t: float, *, thorough: bool = False) -> None:
        self.patch, self._t, self._comm = patch, t, patch.mesh.comm
        self.bounds = patch.bounds(patch.whole, t)
        first = self._layer(patch.whole)
        rough = first.errors > 0
        self._smooth, self._layers = first[~rough], [first[rough]]
        smooth = self._comm.allreduce(self._smooth.sizes.sum())
        made, most = 0, MOST_PARTS + PARTS_PER_CELL * self._comm.allreduce(int(rough.sum()))
        for _ in range(MOST_ROUNDS):
            errors = np.concatenate([layer.errors for layer in self._layers])
            sums = np.array([errors @ errors, sum(layer.sizes.sum() for layer in self._layers)])
            self._comm.Allreduce(MPI.IN_PLACE, sums)
            self.doubt, self.size = float(np.sqrt(sums[0])), float(sums[1] + smooth)
            goal = GOALS[patch.dim] * (sums[1] + SMOOTH_SHARE * smooth)
            if self.doubt <= (FINER * goal if thorough and made < FEW_PARTS else goal):
                break
            least = WORST * self._comm.allreduce(errors.max(initial=0), op=MPI.MAX)
            count, halvings = 2**patch.dim * self._comm.allreduce(int((errors > least).sum())), 1
            while 0 < count * 2**patch.dim <= SMALL_ROUND:
                count, halvings = count * 2**patch.dim, halvings + 1
            made += count
            if made > most:
                break
            self._cut(least, halvings)

    @property
    def key(self) -> str:
        """The key of the piece whose total is most in doubt. Collective."""
        squares = np.zeros(len(self.patch.field))
        for layer in self._layers:
            np.add.at(squares, self.patch.pieces[layer.parts.members], layer.errors**2)
        return self.patch.field[self._comm.allreduce(squares).argmax()].key

    def moments(self, element: FiniteElement) -> tuple[np.ndarray, np.ndarray]:
        """Return ∫ f φ and ∫ φ by the same points, for each member and each function φ.

        Both are 0 on a member where f surely is.
        """
        loads, masses = np.zeros((2, len(self.patch.cells), element.dim))
        gauss = self.patch.gauss(element.degree + EXTRA_DEGREE)
        smooth = self._smooth[self.bounds.size[self._smooth.parts.members] != 0]
        for layer in (smooth, *self._layers):
            for _, parts, (places, weights) in self._batches(
                layer.parts, layer.random, gauss, element.dim
            ):
                weights = weights * self.patch.stretch(parts, places)
                values = np.nan_to_num(
                    self.patch.values(parts, places, self._t), posinf=0, neginf=0
                )
                tested = tested_by(
                    element, parts.in_cells(places), np.stack([weights * values, weights], 1)
                )
                np.add.at(loads, parts.members, tested[:, 0])
                np.add.at(masses, parts.members, tested[:, 1])
        return loads, masses

    def _cut(self, least: float, halvings: int) -> None:
        worst = [layer.parts[layer.errors > least] for layer in self._layers]
        arrays = zip(*((p.members, p.origins, p.frames, p.seeds) for p in worst), strict=True)
        members, origins, frames, seeds = map(np.concatenate, arrays)
        kept = (layer[layer.errors <= least] for layer in self._layers)
        self._layers = [layer for layer in kept if len(layer.parts)]
        parts = Parts(members, origins, frames, seeds)
        for _ in range(halvings):
            parts = self.patch.children(parts)
        self._layers.append(self._layer(parts))

    def _layer(self, parts: Parts) -> _Layer:
        patch, uncut = self.patch, parts is self.patch.whole
        found = self.bounds if uncut else patch.bounds(parts, self._t)
        volumes = patch.whole_volumes if uncut else patch.volumes(parts)
        random = found.rough > SLIGHT * found.size
        random |= np.isinf(found.rough)
        # The values at n random points have a mean whose standard error is at most range / 2√n.
        errors = np.where(random, found.size, found.rough) * volumes / (2 * np.sqrt(2 * LATTICE))
        sizes, live = np.zeros(len(parts)), np.flatnonzero(found.size != 0)
        with together(self._comm):
            for own, some, (places, weights) in self._batches(
                parts[live], random[live], patch.gauss(2)
            ):
                values = self._finite(some, places)
                sizes[live[own]] = np.abs(values) @ weights * volumes[live[own]] / patch.volume
        return _Layer(parts, np.fmin(errors, LARGEST), sizes, random)

    def _finite(self, parts: Parts, places: np.ndarray) -> np.ndarray:
        values = self.patch.values(parts, places, self._t)
        for part, place in np.argwhere(np.isnan(values))[:1]:
            piece = self.patch.field[self.patch.pieces[parts.members[part]]]
            point = describe(self.patch.mesh, self.patch.points(parts, places)[:, part, place])
            when = f", t = {self._t:.6g}" if "t" in piece.names else ""
            raise InputError(
                f"`{piece.key}` is not finite at {point}{when}: it is nan. "
                "Guard it with where(test, value, 0)."
            )
        # A point may fall on a pole, by rounding.
        return np.where(np.isinf(values), 0.0, values)

    def _batches(
        self, parts: Parts, random: np.ndarray, gauss: Rule, functions: int = 1
    ) -> Iterator[tuple[np.ndarray, Parts, Rule]]:
        """Yield some parts at a time: their indices, themselves, and their rule."""
        for indices in (np.flatnonzero(~random), np.flatnonzero(random)):
            for chunk in chunks(len(indices), max(len(gauss[1]), LATTICE) * (1 + functions // 8)):
                some = parts[indices[chunk]]
                yield (
                    indices[chunk],
                    some,
                    _random_rule(self.patch, some) if random[indices[0]] else gauss,
                )


def tested_by(element: FiniteElement, places: np.ndarray, weighted: np.ndarray) -> np.ndarray:
    """Sum rows of values (part, row, place) against each function: (part, row, function)."""
    basis = element.tabulate(0, places.reshape(-1, places.shape[-1]))[0, ..., 0]
    return weighted @ basis.reshape(*places.shape[:-1], element.dim)


def _random_rule(patch: Patch, parts: Parts) -> Rule:
    """Shift a lattice by each part's seed. With its images, it is exact for linear functions."""
    shifts = scramble(
        parts.seeds[:, None] ^ np.arange(1, patch.dim + 1, dtype=np.uint64) << np.uint64(32)
    )
    lattice = np.outer(np.arange(LATTICE), GENERATOR[: patch.dim]) / LATTICE
    places = (lattice + shifts[:, None] / 2.0**64) % 1
    if patch.shape in reference.SIMPLICES:
        # The gaps between sorted coordinates are evenly spread over the simplex.
        gaps = np.diff(np.sort(places), prepend=0, append=1)
        places = np.hstack([np.roll(gaps, turn, axis=2)[..., 1:] for turn in range(patch.dim + 1)])
    else:
        places = np.hstack([places, 1 - places])
    return places, np.full(places.shape[1], patch.volume / places.shape[1])
