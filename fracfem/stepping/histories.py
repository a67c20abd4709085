"""The histories that a form's derivatives need: one for each tempering, and for each amount."""

from collections.abc import Hashable, Sequence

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
# An order that depends on t is checked at so many times before the run, and then at every step.
ORDER_SAMPLES = 33


class Histories:
    """Fills the derivatives of a form from the past, and adds each step to it."""

    def __init__(
        self, derivatives: Sequence[DerivativeField], rule: Rule, tolerance: float | None
    ) -> None:
        """Sort the derivatives by their tempering. With no `tolerance` the histories are direct."""
        self.rule, self.tolerance, self._derivatives = rule, tolerance, derivatives
        self._unread: set[DerivativeField] = set()
        self._local: list[DerivativeField] = []
        self._groups: dict[Hashable, list[DerivativeField]] = {}
        for field in derivatives:
            self._check(field)
            if rule.forgets(field.reading.kernel) and not field.order.may_change:
                self._local.append(field)
            else:
                key = field if field.is_amount else field.operator.tempering
                self._groups.setdefault(key, []).append(field)
        self.histories = [self._history(group) for group in self._groups.values()]
        self.pairs = list(zip(self.histories, self._groups.values(), strict=True))
        self._moving = [field for field in derivatives if field.order.moves]
        self._updated = [field for field in derivatives if field.order.follows_update]
        for history, group in self.pairs:
            history.plans_ahead = not any(field.order.moves for field in group)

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
        for field in self._local:
            field.start(anchors)
        for history, group in self.pairs:
            history.allocate(layout, group[0].start(anchors))

    def load(self, step: int, rule: Rule | None = None) -> None:
        """Fill the derivatives for this step, by the own rule or by one that looks inside it."""
        if self._moving or self._updated:
            timeline, fraction = self.rule.timeline, (rule or self.rule).fraction(step)
            self.move_to(timeline.times[step] - (1 - fraction) * timeline.size(step))
        for field in self._local:
            lead = sum(field.reading.shares) / self.rule.timeline.size(step)
            field.load(Terms(NO_ROWS, NO_ROWS, np.array([lead])))
        for history, group in self.pairs:
            for index, field in enumerate(group):
                field.load(history.terms(index) if rule is None else history.terms_by(index, rule))

    def move_to(self, time: float) -> None:
        """Take the orders of this time, if t or the user's `update` moves them. Collective."""
        if any(field.order.update_to(time) for field in self._updated):
            for history in self.histories:
                history.plans_ahead = False
            self.take_changes()
        if self._moving:
            for field in self._moving:
                field.move_to(time)
            self._reread()

    def reach(self, state: np.ndarray) -> None:
        """Note that a step has ended at this state, though it does not join the history yet."""
        for field in self._derivatives:
            field.reach(state)

    def push(self, increment: np.ndarray, state: np.ndarray) -> None:
        """Add the step by which u has come to this state."""
        for field in self._local:
            field.remembered(increment, state)
        for history, group in self.pairs:
            history.push(group[0].remembered(increment, state))

    def amend(self, change: np.ndarray, state: np.ndarray) -> None:
        """Add a change to the last step."""
        for field in self._local:
            field.remembered(change, state)
        for history, group in self.pairs:
            history.amend(group[0].remembered(change, state))

    def saved(self) -> list[np.ndarray]:
        """Return the vectors that a checkpoint keeps. Collective."""
        more = [vector for field, rows in self._rows() for vector in field.saved(rows)]
        return [row for history in self.histories for row in history.arrays()] + more

    def restored(self) -> None:
        """Make ready to go on, once those vectors have been read."""
        for field, rows in self._rows():
            field.restored(rows)

    def _rows(self) -> list[tuple[DerivativeField, list[np.ndarray]]]:
        remembering = [(group[0], history.arrays()) for history, group in self.pairs]
        return [*((field, []) for field in self._local), *remembering]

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
            if field.operator.tempering != field.reading.kernel.tempering:
                raise InputError("`tempering` cannot change during a run. Start a new run.")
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
        if changed:
            self._reread()
        self._unread.clear()
        return bool(changed)

    def _reread(self) -> None:
        for history, group in self.pairs:
            history.readings = [field.reading for field in group]
            history.replan()

    def _check(self, field: DerivativeField) -> None:
        """Refuse a derivative that the scheme cannot take, or whose order will leave its range."""
        rule = self.rule
        if field.is_amount and rule.coupled:
            raise InputError(
                "Starting weights (a list as `corrections`) take only the derivative of what is "
                'linear in u. Use `corrections = "auto"`, or l1, l2 or alikhanov.'
            )
        if field.order.moves and not rule.takes_new_orders:
            raise InputError(
                f"The scheme {rule.name} takes no order that depends on t. Use l1, l2 or alikhanov."
            )
        if field.order.moves:
            for time in np.linspace(rule.timeline.end, 0, ORDER_SAMPLES):
                field.move_to(time)

    def _history(self, group: list[DerivativeField]) -> History:
        readings = [field.reading for field in group]
        if self.tolerance is None:
            return History(self.rule, readings, None, 0)
        kernels = kernels_of(group)
        lattice = checked_lattice(self.tolerance, 2 if max(f.order.high for f in group) > 1 else 1)
        window = self.rule.window(kernels[: len(group)], lattice, self.tolerance)
        return History(self.rule, readings, self.rule.banks(kernels, lattice, window), window)


def kernels_of(group: Sequence[DerivativeField]) -> list[Kernel]:
    """Return the kernels that the history of some derivatives must serve."""
    kernels = [field.reading.kernel for field in group]
    # A whole order has no memory, but it may yet be lowered.
    lowered = {(1.5 if f.order.high > 1 else 0.5,) for f in group if f.order.may_change}
    return kernels + [Kernel(orders, kernels[0].tempering) for orders in sorted(lowered)]
