"""Data that cannot be run, found by sampling them before the run starts."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

from mpi4py import MPI

import numpy as np
from dolfinx.fem import Function, FunctionSpace

from fracfem.cases.building.points import chunks, describe, positions, rule, spread, thinned
from fracfem.cases.building.regions import Field, Piece, values
from fracfem.errors import InputError
from fracfem.expressions.tree import SPACE
from fracfem.parallel import together

# Every cell is looked at at a few times, and a few cells at every time.
FEW_TIMES = 5
FEW_CELLS = 32
# What varies only through u needs no more than a fair sample of its values.
MANY_CELLS = 10_000
ROUND_OFF = 1e-12


@dataclass(frozen=True)
class Sample:
    """Points and times at which a piece of a field is tried."""

    piece: Piece
    cells: np.ndarray
    x: np.ndarray  # (3, cell, place)
    times: np.ndarray
    u: np.ndarray  # (cell, place)

    def of(self, piece: Piece | None = None) -> np.ndarray:
        """The values of this piece or another: (time, cell, place, entry)."""
        entries = (piece or self.piece).entries
        return np.stack([e.at(self.x, self.times[:, None, None], self.u) for e in entries], axis=-1)

    def place(self, index: np.ndarray) -> str:
        """Describe a sample, as " at x = 0.5, t = 1", with only what the value depends on."""
        names, (when, cell, place) = self.piece.names, index[:3]
        parts = [
            (names & {*SPACE, "u"}, describe(self.piece.region.mesh, self.x[:, cell, place])),
            ("t" in names, f"t = {self.times[when]:.6g}"),
            ("u" in names, f"where the initial u = {self.u[cell, place]:.6g}"),
        ]
        return " at " + ", ".join(text for shown, text in parts if shown) if names else ""


class Checker:
    """Samples data, and refuses bad ones. Every call is collective. u is the initial data."""

    def __init__(self, V: FunctionSpace, times: np.ndarray, initial: Field) -> None:
        self._mesh, self._times, self._initial = V.mesh, times, initial
        self.inside = spread(V.mesh)
        self.nodes = np.vstack([V.element.interpolation_points, self.inside])

    def samples(
        self, field: Field, places: np.ndarray, names: frozenset[str] = frozenset()
    ) -> Iterator[Sample]:
        """Sample a field. `names` are further variables to vary. The loop does not communicate."""
        plans = []
        for piece in field:
            cells, times, varied = piece.region.cells, self._times, piece.names | names
            if not varied & {*SPACE, "u"}:
                cells = cells[:1]
            elif not varied & SPACE:
                cells = thinned(self._mesh, cells, MANY_CELLS)
            if "t" not in varied:
                plans.append((piece, cells, times[:1]))
                continue
            even = np.linspace(0, times[-1], FEW_TIMES) * (1 - ROUND_OFF)
            few = np.unique(np.searchsorted(times, even))
            plans.append((piece, cells, times[few]))
            plans.append((piece, thinned(self._mesh, cells, FEW_CELLS), times))
        return (
            self._sample(piece, cells[chunk], places, times, "u" in piece.names | names)
            for piece, cells, times in plans
            for chunk in chunks(len(cells), len(places) * len(times))
        )

    def finite(self, field: Field, *, nodal: bool = False) -> None:
        """Refuse data that are not finite inside the cells or, if `nodal`, at the nodes too."""
        samples = self.samples(field, self.nodes if nodal else self.inside)
        with together(self._mesh.comm):
            for sample in samples:
                _finite(sample)

    def is_finite(self, field: Field, *, nodal: bool = False) -> bool:
        samples = self.samples(field, self.nodes if nodal else self.inside)
        finite = all(np.isfinite(sample.of()).all() for sample in samples)
        return self._mesh.comm.allreduce(finite, op=MPI.LAND)

    def extreme(self, field: Field) -> float:
        """The finite value of the greatest size that a scalar field takes inside the cells."""
        low = high = 0.0
        for sample in self.samples(field, rule(self._mesh, 2)[0]):
            found = sample.of()
            found = found[np.isfinite(found)]
            low, high = found.min(initial=low), found.max(initial=high)
        return greatest_in_size(self._mesh.comm.allreduce([low, high]))

    def projected(self, field: Field, u: Function) -> None:
        """Refuse data in u that are finite for the initial data, but not for their projection."""
        places = rule(self._mesh, 2 * u.ufl_element().degree + 2)[0]
        basis = u.function_space.element.basix_element.tabulate(0, places)[0, ..., 0]
        samples = self.samples([piece for piece in field if "u" in piece.names], places)
        with together(self._mesh.comm):
            for sample in samples:
                values = u.x.array[u.function_space.dofmap.list[sample.cells]] @ basis.T
                _finite(
                    replace(sample, u=values),
                    "The projection of the initial data overshoots them there. Guard u, as in "
                    "max(u, 0), or set space.method = 'lumped'.",
                )

    def diffusion(self, field: Field) -> float:
        """Refuse a negative diffusion, and return its least positive value, or 1 if it has none."""
        samples, least = self.samples(field, self.inside), np.inf
        faults = []
        with together(self._mesh.comm):
            for sample in samples:
                entries = _finite(sample)
                lowest, size = entries[..., 0], np.abs(entries).max(axis=-1)
                if (dim := round(entries.shape[-1] ** 0.5)) > 1:
                    matrices = entries.reshape(*lowest.shape, dim, dim)
                    lowest = np.linalg.eigvalsh(matrices + matrices.swapaxes(-1, -2))[..., 0] / 2
                if (lowest < -ROUND_OFF * size.max()).any():
                    index = np.array(np.unravel_index(lowest.argmin(), lowest.shape))
                    what = "has the negative eigenvalue" if dim > 1 else "is negative: it is"
                    fault = f"`{sample.piece.key}` {what} {lowest.min():.6g}{sample.place(index)}"
                    faults.append((-lowest.min(), fault))
                least = lowest[lowest > 1e-6 * size.max()].min(initial=least)
        self._refuse_worst(
            faults, ". Diffusion that runs backwards has no stable solution: make it at least 0."
        )
        least = self._mesh.comm.allreduce(least, op=MPI.MIN)
        return least if np.isfinite(least) else 1.0

    def orders(self, piece: Piece) -> tuple[float, float]:
        """The least and greatest α, which must lie in (0, 1]."""
        faults, extremes = [], np.full(2, -np.inf)
        for sample in self.samples([piece], self.nodes):
            alpha = sample.of()
            excess = np.nan_to_num(np.where(alpha > 0, alpha - 1, 1 - alpha), nan=np.inf)
            if excess.max() > ROUND_OFF:
                index = np.array(np.unravel_index(excess.argmax(), alpha.shape))
                fault = f"`{piece.key}` is {alpha[*index]:.6g}{sample.place(index)}"
                faults.append((excess.max(), fault))
            extremes = np.maximum(extremes, [-alpha.min(), alpha.max()])
        self._refuse_worst(
            faults,
            ", but an order that varies in space or time must stay in the range 0 < alpha ≤ 1.",
        )
        self._mesh.comm.Allreduce(MPI.IN_PLACE, extremes, op=MPI.MAX)
        return min(float(-extremes[0]), 1.0), min(float(extremes[1]), 1.0)

    def _refuse_worst(self, faults: list[tuple[float, str]], rule: str) -> None:
        """Raise the largest of the faults on all ranks. Each has its size and its description."""
        if found := self._mesh.comm.allreduce(sorted(faults)[-1:]):
            raise InputError(max(found)[1] + rule)

    def _sample(
        self, piece: Piece, cells: np.ndarray, places: np.ndarray, times: np.ndarray, with_u: bool
    ) -> Sample:
        x = positions(self._mesh, cells, places)
        u = values(self._initial, cells, x) if with_u else np.zeros(x.shape[1:])
        # Initial data may be singular at a node, and their own check comes with their projection.
        typical = u[np.isfinite(u)][:1].sum()
        return Sample(piece, cells, x, times, np.where(np.isfinite(u), u, typical))


def greatest_in_size(values: Sequence[float]) -> float:
    """Return the value of the greatest size, or the positive one if two tie but for rounding."""
    low, high = min(values), max(values)
    return float(low if -low > high * (1 + ROUND_OFF) else high)


def cure_at(t: float) -> str:
    """Say what to do about data that are not finite at this time."""
    if t == 0:
        return (
            "Guard it with where(t > 0, value, 0), or use scheme = 'l1' and "
            "projection = 'interpolate', which never read it at t = 0."
        )
    return "Mend it, or guard it with where(test, value, 0)."


def _finite(sample: Sample, cure: str = "") -> np.ndarray:
    entries = sample.of()
    for index in np.argwhere(~np.isfinite(entries))[:1]:
        raise InputError(
            f"`{sample.piece.key}` is not finite{sample.place(index)}: it is {entries[*index]}. "
            + (cure or cure_at(sample.times[index[0]] if "t" in sample.piece.names else np.nan))
        )
    return entries
