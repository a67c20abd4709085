"""The histories that a form's derivatives need: one for each tempering."""

from collections.abc import Sequence

import numpy as np

from fracfem.assembly.equations.derivatives import DerivativeField
from fracfem.errors import InputError
from fracfem.history.readings import Terms
from fracfem.history.rows import Layout
from fracfem.history.store import History
from fracfem.ram import require_memory
from fracfem.schemes.exponentials import checked_lattice
from fracfem.schemes.kernels import Kernel
from fracfem.schemes.rules import Anchor, Rule

# The past of a derivative that has no memory.
NO_ROWS = np.zeros((0, 0))


class Histories:
    """Fills the derivatives of a form from the past, and adds each step to it."""

    def __init__(
        self, derivatives: Sequence[DerivativeField], rule: Rule, tolerance: float | None
    ) -> None:
        """Sort the derivatives by their tempering. With no `tolerance` the histories are direct."""
        self.rule, self.tolerance, self._derivatives = rule, tolerance, derivatives
        self._unread: set[DerivativeField] = set()
        self._local: list[DerivativeField] = []
        self._groups: dict[float, list[DerivativeField]] = {}
        for field in derivatives:
            if rule.forgets(field.reading.kernel) and not field.order.watch.watched:
                self._local.append(field)
            else:
                self._groups.setdefault(field.operator.tempering, []).append(field)
        self.histories = [self._history(group) for group in self._groups.values()]
        self._pairs = list(zip(self.histories, self._groups.values(), strict=True))

    @property
    def vectors(self) -> int:
        """The most solution-sized vectors that have been held at once."""
        held = sum(field.vectors for group in self._groups.values() for field in group)
        return held + sum(history.most_rows for history in self.histories)

    def check_room(self, layout: Layout) -> None:
        """Refuse histories that would not fit in memory. Collective."""
        rows = sum(history.capacity for history in self.histories)
        cure = "Use a coarser mesh, or more nodes of a cluster"
        if self.tolerance is None:
            cure = "Use the compressed history, or fewer steps"
        what = f"a history of {rows:,} vectors of {layout.total:,} unknowns"
        require_memory(layout.comm, 8.0 * rows * layout.total, what, cure)

    def allocate(self, layout: Layout, anchors: dict[Anchor, np.ndarray]) -> None:
        for history in self.histories:
            history.allocate(layout, anchors)

    def load(self, step: int, rule: Rule | None = None) -> None:
        """Fill the derivatives for this step, by the own rule or by one that looks inside it."""
        for field in self._local:
            lead = sum(field.reading.shares) / self.rule.timeline.size(step)
            field.load(Terms(NO_ROWS, NO_ROWS, np.array([lead])))
        for history, group in self._pairs:
            for index, field in enumerate(group):
                field.load(history.terms(index) if rule is None else history.terms_by(index, rule))

    def push(self, increment: np.ndarray) -> None:
        for history in self.histories:
            history.push(increment)

    def amend(self, change: np.ndarray) -> None:
        for history in self.histories:
            history.amend(change)

    def first_increments(self) -> np.ndarray:
        """Return the increments of the coupled steps that have been taken."""
        return self.histories[0].first_increments()

    def replan(self) -> None:
        for history in self.histories:
            history.replan()

    def take_changes(self) -> bool:
        """Take up the orders that the user has changed, and tell if any were. Collective.

        A changed order applies from now on, to the whole past.
        """
        changed = [f for f in self._derivatives if f.order.watch.pending() or f in self._unread]
        for field in changed:
            if not self.rule.takes_new_orders:
                raise InputError(
                    f"The scheme {self.rule.name} cannot change its order during a run. "
                    "Use l1, l2 or alikhanov."
                )
            self._unread.add(field)  # until the new order has proved valid
            field.order.watch.changed()
            field.order.evaluate()
            if (field.order.high > 1) != (field.reading.anchor == "rate"):
                raise InputError("`alpha` cannot cross 1 during a run. Start a new run.")
            field.read_order()
        for history, group in self._pairs if changed else ():
            history.readings = [field.reading for field in group]
            history.replan()
        self._unread.clear()
        return bool(changed)

    def _history(self, group: list[DerivativeField]) -> History:
        readings = [field.reading for field in group]
        if self.tolerance is None:
            return History(self.rule, readings, None, 0)
        kernels = [reading.kernel for reading in readings]
        lattice = checked_lattice(self.tolerance, 2 if max(f.order.high for f in group) > 1 else 1)
        window = self.rule.window(kernels, lattice, self.tolerance)
        if any(field.order.watch.watched for field in group):
            kernels.append(Kernel((0.5,), kernels[0].tempering))  # an order of 1 may yet be lowered
        return History(self.rule, readings, self.rule.banks(kernels, lattice, window), window)
