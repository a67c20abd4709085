"""When a kept Jacobian should be made anew. This bears on the cost of a step, not on its result."""

import math

from fracfem.solvers.linear.algebra import Algebra

# Beyond this contraction, foreseen from the step's size and the known factors, it is renewed.
MOST_DRIFT = 0.25
# The same for a matrix that costs more than the second number of iterations.
MOST_DEAR_DRIFT, DEAR = 0.5, 15
# An iteration that widens a span of earlier corrections costs so many times as much as a bare one.
WIDENING = 1.8


class Renewal:
    """Knows how far the Jacobian has drifted from the solver's matrix, and when to renew that."""

    def __init__(self, algebra: Algebra) -> None:
        self._algebra, self._system = algebra, algebra.system
        # The system's gauges when the solver got its matrix, at the last step, and at this one.
        self._made: list[float] | None = None
        self._last: list[float] = []
        self._gauges: list[float] = []
        self._revision = 0
        # The iterations that a new Jacobian might have saved.
        self.waste = 0

    def begin_step(self) -> None:
        """Read the gauges of a step that has just been posed."""
        self._last, self._gauges = self._gauges, self._system.gauges()

    @property
    def is_unchanged(self) -> bool:
        """Whether all that is known of the Jacobian is as it was when it was made."""
        return self._gauges == self._made and self._revision == self._system.revision

    @property
    def has_matrix(self) -> bool:
        """Whether the solver's matrix is the Jacobian, but for positive factors on its parts."""
        return self.drift()[1] < 1

    @property
    def is_settled(self) -> bool:
        """Whether the matrix is known to be that of the last step."""
        return self._system.steady and self._gauges == self._last

    def drift(self) -> tuple[float, float]:
        """Return the best relaxation for the old Jacobian, and the contraction that it gives."""
        if self._made is None or self._revision != self._system.revision:
            return 1.0, 1.0
        pairs = zip(self._gauges, self._made, strict=True)
        ratios = [new / old if old else -1.0 if new else 1.0 for new, old in pairs]
        low, high = min(ratios, default=1.0), max(ratios, default=1.0)
        return (2 / (low + high), (high - low) / (high + low)) if low > 0 else (1.0, 1.0)

    def is_due(self) -> bool:
        """Tell whether to renew the Jacobian: it has drifted far, or wasted a renewal's cost."""
        if self._system.steady and self.is_unchanged:
            return False
        cost = self._algebra.solver.update_cost
        if self.is_settled or self.drift()[1] > (MOST_DEAR_DRIFT if cost > DEAR else MOST_DRIFT):
            return True
        return self.waste >= cost

    def renew_if_cheaper(self, reduction: float) -> None:
        """Renew a linear problem's Jacobian, if this gain would cost more with the old one."""
        if self.is_unchanged:
            return
        if self.has_matrix and not self.is_settled:
            drift = self.drift()[1]
            # The rate of conjugate gradients, for a spectrum that the drift has spread.
            rate = max(drift / (1 + math.sqrt(1 - drift**2)), 1e-16)
            extra = math.ceil(math.log(max(reduction, 1e-16)) / math.log(rate)) - 1
            solver = self._algebra.solver
            if self.waste + max(extra, 0) < (solver.update_cost / WIDENING if solver.direct else 1):
                return
        self._algebra.assemble()
        self.install()

    def install(self) -> None:
        """Give the solver the Jacobian that was assembled last."""
        self.forget()
        self._algebra.install()
        # The estimate of the error has other leads than the step that it follows.
        self._made, self._revision = self._system.gauges(), self._system.revision
        self.waste = 0

    def forget(self) -> None:
        """Note that the solver's matrix is of no more use."""
        self._made = None
