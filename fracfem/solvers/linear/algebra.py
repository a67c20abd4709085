"""A step's equations as algebra: the residual by rows, and a Jacobian to solve with."""

import math
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from fracfem.assembly.equations.system import System
from fracfem.assembly.numbering import Numbering
from fracfem.assembly.subfields import Subfields
from fracfem.solvers.anderson import Anderson
from fracfem.solvers.failures import Singular
from fracfem.solvers.linear.nullspace import NullSpace
from fracfem.solvers.linear.protocol import Solver
from fracfem.solvers.linear.solver import LinearSolver
from fracfem.solvers.timing import Timers

# A direct solve that leaves a relative error above this has not solved anything.
UNSOLVED = 1e-3
# Along any one direction, a random load of n entries has about 1/√n of its norm. An iterative solve
# must leave only this share of that, to show that it meets no null vector.
PROBE = 0.03
# A product counts as zero if its terms cancel to this share.
CANCELLED = 1e-9
# Data are weighed against at least this share of their terms, so that rounding is no imbalance.
BALANCE_NOISE = 1e-9
# A correction by an approximate Jacobian is refined to this share, in at most so many rounds.
REFINED, MOST_REFINEMENTS = 1e-6, 100


class Algebra:
    """Gives a step's residual and Jacobian to the nonlinear solvers, and solves with the latter.

    Its methods are collective.

    A residual is summed between ranks, and is 0 at each dof that is not a row of this rank. An
    increment or a correction has its value at every local dof.
    """

    def __init__(
        self,
        system: System,
        numbering: Numbering,
        solver: Solver,
        timers: Timers,
        nullspace: NullSpace | None,
    ) -> None:
        self.system, self.pattern, self.numbering = system, system.pattern, numbering
        self.solver, self.timers, self.nullspace = solver, timers, nullspace
        self.subfields = Subfields(system.state.function.function_space)
        # The Jacobian as it was last assembled, which may be newer than the solver's.
        self.entries = np.zeros(len(self.pattern.columns))
        self._stiffening: np.ndarray | None = None
        self.iterations = 0
        # The increment of the last residual.
        self.increment = np.zeros(numbering.length)
        # Whether the solver has `entries`, and the errors of its solves once they have been found.
        self._is_installed = False
        self._errors: np.ndarray | None = None
        # The revision of the stored matrices that an iterative solver was last tried on.
        self._probed: int | None = None

    def residual(self, increment: np.ndarray, predicted: np.ndarray | None = None) -> np.ndarray:
        """Return the residual at this increment, less what a null space leaves out of balance."""
        self.increment = increment
        with self.timers.assembly:
            residual = self.numbering.gather(self.system.residual(increment, predicted))
            if self.nullspace:
                self.nullspace.project(residual)
        return residual

    def assemble(self) -> None:
        """Make `entries` the Jacobian at the increment of the last residual."""
        self._is_installed = False
        with self.timers.assembly:
            self.system.assemble_tangents()
            self.system.jacobian(self.entries)

    def linearise(self, increment: np.ndarray) -> np.ndarray:
        """Return the residual at this increment, and make `entries` the Jacobian there."""
        residual = self.residual(increment)
        self.assemble()
        return residual

    def inertia(self) -> np.ndarray:
        """Return the share of the time derivatives in `entries`."""
        inertia = np.empty_like(self.entries)
        self.system.jacobian(inertia, inertial=True)
        return inertia

    def install(self, stiffening: np.ndarray | None = None) -> None:
        """Give the solver `entries`, with `stiffening` added to the diagonal."""
        entries, solver = self.entries, self.solver
        self._stiffening, self._errors = stiffening, None
        self._is_installed = stiffening is None
        with self.timers.solves:
            if self.nullspace:
                entries = self.nullspace.pin(entries, self.pattern)
            if stiffening is not None:
                entries = entries.copy()
                entries[self.pattern.diagonal] += stiffening
            solver.update(entries)
            if self.nullspace:
                self.nullspace.find_balances(self.matrix(), self._solve_transposed)
        # The rounding of a huge null vector would excuse any residual.
        if self._may_be_singular:
            self._probe()
            self.inspect()

    def reconsider(self) -> None:
        """Let the solver change to a cheaper method, whose errors are then not yet known."""
        if self._is_installed and self.solver.reconsider():
            self._errors = None
            if self._may_be_singular:
                self.inspect()

    def correction(self, residual: np.ndarray, reduction: float = 1e-8) -> np.ndarray:
        """Return Newton's correction by the solver's matrix."""
        correction = np.empty_like(residual)
        with self.timers.solves:
            self.solver.solve(residual, correction, reduction)
        return np.negative(correction, out=correction)

    def true_correction(self, residual: np.ndarray, reduction: float = 1e-8) -> np.ndarray:
        """Return Newton's correction by the whole Jacobian, just after it has been installed."""
        correction = self.correction(residual, reduction)
        if not self.system.approximate:
            return correction
        mixer = Anderson(self.numbering.comm, self.numbering.owned, MOST_REFINEMENTS)
        for _ in range(MOST_REFINEMENTS):
            left = residual + self.times(correction)
            if self._stiffening is not None:
                left += self._stiffening * correction
            change = self.correction(left, reduction)
            correction += change
            changes, sizes = self.subfields.largest(change, correction)
            if (changes <= REFINED * sizes).all():
                break
            mixer.note(correction, change / self.solver.column_factors)
            mixer.improve(correction)
        return correction

    def matrix(self) -> csr_array:
        """Return `entries` as a sparse matrix of this rank's cells."""
        return self.pattern.matrix(self.entries)

    def times(self, correction: np.ndarray) -> np.ndarray:
        """Return the product with the Jacobian in `entries`."""
        product = self.matrix() @ correction + self.system.beyond_pattern(correction)
        return self.numbering.gather(product)

    @property
    def knows_errors(self) -> bool:
        """Whether `solve_errors` may be called."""
        return self._errors is not None or self._is_installed

    def solve_errors(self) -> np.ndarray:
        """Return the relative error of a solve in each subfield, with the solver's matrix.

        It is found by one round of refinement. The right-hand side is random, since the real one
        may be zero, or blind to what is wrong.
        """
        if self._errors is not None:
            return self._errors
        rows, load = self._random_load()
        first = self.correction(load)
        second = self.correction((load + self.times(first)) * rows)
        errors, sizes = self.subfields.largest(second, first)
        shares = errors / np.where(sizes > 0, sizes, np.inf)
        self._errors = np.where(np.isfinite(sizes), shares, np.inf)
        return self._errors

    def inspect(self) -> None:
        """Replace a direct solver that cannot solve with `entries`, or refuse a singular matrix."""
        while self.solver.direct and not self.system.approximate:
            errors = self.solve_errors()
            if errors.max() <= UNSOLVED:
                return
            if not self.solver.give_way():
                # Over a very long step a time derivative is all but lost beside the rest, yet it
                # still fixes whatever it sees.
                unsolved = np.flatnonzero(errors > UNSOLVED)
                if not all(map(self._inertia_sees, unsolved.tolist())):
                    raise Singular
                return
            self._errors = None

    def _random_load(self) -> tuple[np.ndarray, np.ndarray]:
        """Return a mask of the rows that have an equation, and a right-hand side on them."""
        rows = self.numbering.free & ~self.nullspace.pins if self.nullspace else self.numbering.free
        values = np.random.default_rng(0).uniform(-0.5, 1, len(rows))
        return rows, values * rows / self.solver.row_factors

    def _probe(self) -> None:
        """Have an iterative solver give way to a direct one, if it fails on a random load.

        It could solve a singular system whose data balance, and pick any of its solutions.
        """
        self.solver.expect_no_mass()
        if self.solver.direct or not self.solver.may_give_way:
            return
        if self._probed != self.system.revision:
            self._probed = self.system.revision
            self.correction(self._random_load()[1], PROBE / math.sqrt(self.numbering.total))

    @cached_property
    def _may_be_singular(self) -> bool:
        """Whether some subfield could move as a whole, unseen by any time derivative."""
        return not all(map(self._inertia_sees, range(self.subfields.count)))

    def _inertia_sees(self, label: int) -> bool:
        """Tell whether the time derivatives respond to an even change of a subfield."""
        change = 1.0 * (self.subfields.labels == label)
        inertia = self.pattern.matrix(self.inertia())
        gather = self.numbering.gather
        response, terms = self.subfields.largest(
            gather(inertia @ change), gather(abs(inertia) @ change)
        )
        return bool((response > CANCELLED * terms).any())

    def check_balance(self, increment: np.ndarray) -> None:
        """Refuse data that leave equations with a null space without a solution."""
        assert self.nullspace
        gather, system, matrix = self.numbering.gather, self.system, self.matrix()
        residual = gather(system.residual(increment))
        state = system.state.array / system.state.slope
        given = self.numbering.rows < 0
        parts = [state * given]
        parts += [
            state * ~given * (self.subfields.labels == k) for k in range(self.subfields.count)
        ]
        terms = sum(np.abs(gather(matrix @ part)) for part in parts)
        noise = BALANCE_NOISE * gather(abs(matrix) @ np.abs(state))
        self.nullspace.check_balance(residual, terms + np.abs(residual) + noise)

    def _solve_transposed(self, load: np.ndarray) -> np.ndarray:
        assert isinstance(self.solver, LinearSolver)
        solution = np.empty_like(load)
        self.solver.solve(load, solution, 0.0, transposed=True)
        return solution
