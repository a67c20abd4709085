"""When a kept Jacobian should be made anew. This bears on the cost of a step, not on its result."""

from fracfem.solvers.linear.algebra import Algebra

# Beyond this contraction, foreseen from the step's size and the known factors, it is renewed.
MOST_DRIFT = 0.25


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
        if self.is_settled or self.drift()[1] > MOST_DRIFT:
            return True
        return self.waste >= self._algebra.solver.update_cost

    def install(self) -> None:
        """Give the solver the Jacobian that was assembled last."""
        self.forget()
        self._algebra.install()
        self._made, self._revision = self._gauges, self._system.revision
        self.waste = 0

    def forget(self) -> None:
        """Note that the solver's matrix is of no more use."""
        self._made = None
