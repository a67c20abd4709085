"""What each linear method would cost on a given matrix, foreseen from its graph.

The unit is the time that one entry takes in a sparse product, about a nanosecond. The figures were
fitted to plane and solid meshes of 10⁴ to 10⁶ unknowns, and are good to a factor of about 2. No
clock is read, so a run makes the same choices every time, and on every rank.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
from scipy.sparse.csgraph import breadth_first_order

from fracfem.assembly.numbering import Numbering
from fracfem.assembly.pattern import Pattern
from fracfem.solvers.linear.methods.packages import has_package, has_slow_blas

# A call of PETSc from Python, and a collective call of MPI.
CALL, MESSAGE = 1e4, 5e3
# A parallel solve by MUMPS makes about so many collective calls.
MUMPS_MESSAGES = 100
# What a usual solve reduces its residual by, and the iterations that this takes.
USUAL_REDUCTION = 1e-3
JACOBI_ITERATIONS, HYPRE_ITERATIONS, GAMG_ITERATIONS = 40, 7, 14
# BLIS takes so many times as long as other libraries over a small dense block.
BLIS_PENALTY = 7
# A factorisation that costs less than this, about a hundredth of a second, needs no rival.
TRIFLING = 1e7
# On a lattice at least this share of the rows are the longest. On other meshes very few are.
LATTICE_SHARE = 0.2


class Cost(NamedTuple):
    """What a method costs: to `analyse` the pattern, to `set_up` for a matrix, and to `solve`.

    `iteration` is 0 for a direct method. `memory` is in bytes, over all ranks.
    """

    analyse: float
    set_up: float
    solve: float
    iteration: float = 0.0
    memory: float = 0.0

    @property
    def start(self) -> float:
        """The cost of changing to this method."""
        return self.analyse + self.set_up


@dataclass(frozen=True)
class Shape:
    """A matrix as far as its cost goes. `width` is about the size of a cut through its graph."""

    unknowns: int
    entries: int
    width: float
    dim: int
    ranks: int
    slow_blas: bool = False
    lattice: bool = False

    @classmethod
    def of(cls, pattern: Pattern, numbering: Numbering, dim: int) -> "Shape":
        """Measure the matrix with this pattern. Collective."""
        comm = numbering.comm
        unknowns, entries = max(numbering.total, 1), comm.allreduce(len(pattern.columns))
        if dim < 2:
            return cls(unknowns, entries, entries / unknowns, dim, comm.size)
        width = comm.allreduce(_mean_level(pattern)) / comm.size ** (1 / dim)
        shape = cls(unknowns, entries, width, dim, comm.size)
        if is_trifling(shape):  # which spares a search of the loaded libraries
            return shape
        lengths = np.diff(pattern.starts)
        longest = np.count_nonzero(lengths == comm.allreduce(int(lengths.max(initial=0)), MPI.MAX))
        lattice = comm.allreduce(int(longest)) >= LATTICE_SHARE * unknowns
        return replace(shape, slow_blas=comm.allreduce(has_slow_blas(), MPI.LOR), lattice=lattice)

    @property
    def product(self) -> float:
        """The cost of one product with the matrix, and of a few sums of vectors."""
        return (self.entries + 3 * self.unknowns) / self.ranks + MESSAGE * (self.ranks > 1)

    @property
    def fill(self) -> float:
        """The entries in a triangular factor, under nested dissection."""
        root = math.sqrt(self.entries / self.unknowns)
        per_row = 3.5 * math.sqrt(self.width) if self.dim > 2 else 2 * math.log2(self.width + 1)
        return self.entries + self.unknowns * min(root * per_row, self.width)


def cost_of(method: str, shape: Shape, *, symmetric: bool = True) -> Cost:
    """Foresee the cost of a method, as the time that passes on each rank."""
    if method == "jacobi":
        return Cost(0, 0, JACOBI_ITERATIONS * shape.product + CALL, shape.product)
    if method in ("hypre", "gamg"):
        set_up, count = (130, HYPRE_ITERATIONS) if method == "hypre" else (300, GAMG_ITERATIONS)
        cycle = 4.5 * shape.product + 2 * CALL * shape.ranks**0.5
        return Cost(0, set_up * shape.product + 200 * CALL, count * cycle + CALL, cycle)
    fill, halves = shape.fill, 1 if symmetric else 2
    if method in ("petsc", "redundant"):
        ordering = (600 if uses_metis(shape) else 150) * shape.entries
        solve = 2 * fill + CALL + (shape.ranks > 1) * (5 * shape.unknowns + 4 * MESSAGE)
        memory = 16 * fill * halves * shape.ranks
        factorising = fill * (0.6 * shape.width + 10)
        return Cost(ordering + factorising, factorising, solve, memory=memory)
    # The rest work on dense blocks: fast where those are large, at a price for each one.
    blocks = shape.unknowns * (BLIS_PENALTY if shape.slow_blas else 1)
    ordering = (800 if shape.dim > 2 else 250) * shape.entries
    dense, memory = halves * fill * shape.width / 25, 14 * fill * halves
    if method == "cholmod":
        solve = 1.1 * fill + 130 * blocks + CALL
        return Cost(ordering, dense + 1000 * blocks, solve, memory=memory)
    gain = shape.ranks**0.6
    messages = MUMPS_MESSAGES * MESSAGE * (shape.ranks > 1)
    solve = (1.1 * fill + 370 * blocks) / gain + messages + 10 * CALL
    return Cost(ordering, (dense + 2000 * blocks) / gain + 10 * messages, solve, memory=memory)


def is_trifling(shape: Shape) -> bool:
    """Tell whether PETSc's own factorisation is so cheap that no other method is worth a look."""
    return cost_of("petsc", shape).set_up < TRIFLING


def uses_metis(shape: Shape) -> bool:
    """Tell whether METIS's ordering repays its cost.

    On unstructured meshes it halves the fill, but on a plane lattice PETSc's own does as well.
    """
    if shape.dim < 2 or (shape.dim == 2 and shape.lattice):
        return False
    return shape.fill * shape.width > 500 * shape.entries and has_package("metis")


def _mean_level(pattern: Pattern) -> float:
    """Return the mean size of the levels of a search through this rank's graph, from one end."""
    lengths = np.diff(pattern.starts)
    if not len(lengths):
        return 0.0
    graph = pattern.matrix(np.ones(len(pattern.columns)))
    # A row that holds very many unknowns, as a global constraint does, is no part of a cut.
    hubs = lengths > max(20 * np.median(lengths), math.sqrt(len(lengths)))
    if hubs.any():
        graph = graph[~hubs][:, ~hubs]
    node = int(np.diff(graph.indptr).argmax())
    for _ in range(2):
        reached, parents = breadth_first_order(graph, node)
        node = reached[-1]
    levels = 1
    while parents[node] >= 0:
        node, levels = parents[node], levels + 1
    return len(reached) / levels
