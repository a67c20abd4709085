"""The past of one unknown, shared by all its derivatives of one tempering.

The rows are: the modes, which stand for all increments up to the step `base`; vectors pinned for
good; and the increments since. A direct history is one that has no modes, and so keeps base 0.
"""

from collections.abc import Hashable, Sequence

import numpy as np
from petsc4py import PETSc

from fracfem.history.readings import Reading, Terms
from fracfem.history.rows import Layout, Rows
from fracfem.schemes.rules import Anchor, Bank, Rule

# The modes advance once in so many steps, by one matrix product.
BLOCK = 16
# When the modes outgrow their room, it is made larger by so many more.
SPARE_MODES = 4


class History:
    """Keeps the increments of the unknown, and sums them for each derivative that reads them.

    The latest `window` increments, at least, are kept as they are, and the modes of the `banks`
    stand for the older ones. With `banks` None the history is direct. `allocate` makes its rows.
    """

    # Whether the readings last, so that the weights of a block of steps can be found at once.
    plans_ahead = True

    _rows: Rows

    def __init__(
        self, rule: Rule, readings: Sequence[Reading], banks: Sequence[Bank] | None, window: int
    ) -> None:
        self.rule, self._banks, self._window = rule, banks, window
        self.readings = list(readings)
        self._anchors = sorted({reading.anchor for reading in readings if reading.anchor})
        self._pinned = len(self._anchors) + rule.coupled
        self.base = self.count = self._modes = self.most_rows = 0
        # The steps whose weights are at hand, and those weights for each reading.
        self._planned = range(0)
        self._plans = [np.zeros(0)]
        # Whether the older past has already been summed for all the planned steps.
        self._foreseen = False
        self._plans_key: Hashable = None
        self._transition: tuple[Hashable, np.ndarray] = (None, np.zeros(0))
        timeline = rule.timeline
        # A sample of the blocks finds the most modes, or so nearly that little is added later.
        blocks = np.geomspace(1, max((timeline.steps - window - 1) // BLOCK, 1), 100)
        bases = BLOCK * np.unique(blocks.round().astype(int))
        bases = bases[bases + window < timeline.steps].tolist()
        self._mode_room = max((self._size(base) for base in bases), default=0)
        self._room = window + BLOCK if banks is not None or not timeline.fixed else timeline.steps
        self._room = min(self._room, timeline.steps or self._room)

    @property
    def capacity(self) -> int:
        """The number of rows that are set aside."""
        return self._mode_room + self._pinned + self._room

    def allocate(self, layout: Layout, anchors: dict[Anchor, np.ndarray]) -> None:
        """Make the rows, and pin the initial vectors that the readings need. Collective."""
        self._rows = Rows(layout, self.capacity)
        for place, name in enumerate(self._anchors):
            self._rows.array[self._mode_room + place] = anchors[name]

    def vectors(self) -> list[PETSc.Vec]:
        """Return all that is remembered, as distributed vectors."""
        return [self._rows.vector(row) for row in range(self._first, self._next)]

    def arrays(self) -> list[np.ndarray]:
        """Return the same vectors as arrays, with their ghosts."""
        return list(self._rows.array[self._first : self._next])

    def restore(self, base: int, count: int) -> None:
        """Make `vectors` ready to be filled with those of an earlier run."""
        self.base, self.count, self._modes = base, count, self._size(base)
        self._make_room()
        self.replan()

    def replan(self) -> None:
        """Drop the planned weights, since a reading or the size of the coming step has changed."""
        self._planned, self._plans_key = range(0), None

    def push(self, increment: np.ndarray) -> None:
        """Add a step's increment, and move a block of older ones into the modes when it is due."""
        self._make_room()
        if self.count < self.rule.coupled:
            self._rows.array[self._mode_room + len(self._anchors) + self.count] = increment
        self._rows.array[self._next] = increment
        self.count += 1
        full = self._banks is not None and self.count - self.base == self._window + BLOCK
        if full and self.count != self.rule.timeline.steps:
            self._advance_modes()

    def amend(self, change: np.ndarray) -> None:
        """Add to the last increment, which no mode stands for yet."""
        if self.count <= self.rule.coupled:
            self.first_increments()[-1] += change
        self._rows.array[self._next - 1] += change
        self.replan()

    def terms(self, index: int) -> Terms:
        """Return the derivative `readings[index]` at the coming step."""
        step = self.count + 1
        if step not in self._planned:
            self._plan(step)
        recent = step - self._planned.start
        last = self._next
        weights = self._plans[index][:, recent, : last - self._first + 1]
        if self._foreseen:
            # The row that will take this step's increment holds all that the plan could sum.
            known = weights[:, -recent - 1 :].copy()
            known[0, -1] = 1.0
            return Terms(known, self._rows.array[last - recent : last + 1], weights[:, -1])
        rows = self._rows.array[self._first : last]
        return self.readings[index].terms(weights, rows, self.rule.timeline, step)

    def terms_by(self, index: int, rule: Rule) -> Terms:
        """Return that derivative by another rule, which looks at another point of the step."""
        reading, step = self.readings[index], self.count + 1
        weights = reading.summed(self._weights(rule, reading, np.array([step])))[:, 0]
        rows = self._rows.array[self._first : self._next]
        return reading.terms(weights, rows, rule.timeline, step)

    def first_increments(self) -> np.ndarray:
        """Return the increments of the coupled steps that have been taken."""
        start = self._mode_room + len(self._anchors)
        return self._rows.array[start : start + min(self.count, self.rule.coupled)]

    @property
    def _first(self) -> int:
        """The first row in use."""
        return self._mode_room - self._modes

    @property
    def _next(self) -> int:
        """The row that will take the next increment."""
        return self._mode_room + self._pinned + self.count - self.base

    def _size(self, base: int) -> int:
        """Return the number of modes that stand for the steps up to `base`."""
        return sum(bank.size(base) for bank in self._banks or ())

    def _weights(self, rule: Rule, reading: Reading, steps: np.ndarray) -> np.ndarray:
        """Return the weights of the rows and of the coming increments, by order, step and row."""
        kernel = reading.kernel
        parts = [bank.emission(kernel, self.base, steps) for bank in self._banks_of(rule)]
        for name in self._anchors:
            parts.append(rule.anchor_weights(name, kernel, steps) * (reading.anchor == name))
        if rule.coupled:
            parts.append(rule.starting_weights(kernel, steps))
        parts.append(rule.weights(kernel, steps, self.base + 1))
        return np.concatenate(parts, axis=2)

    def _banks_of(self, rule: Rule) -> Sequence[Bank]:
        if not self._banks or not self.base:
            return ()
        return self._banks if rule is self.rule else [rule.reading(bank) for bank in self._banks]

    def _likeness(self, base: int) -> Hashable:
        """Return a key that blocks with the same weights share, or None if this is like no other.

        On equal steps, blocks with the same poles have the same weights.
        """
        if self._banks is None or self._pinned or base < BLOCK or not self.rule.timeline.uniform:
            return None
        return ("poles", *(bank.layout(base) for bank in self._banks))

    def _plan(self, step: int) -> None:
        """Compute the weights for a block of steps, and sum the past for them all if possible."""
        timeline = self.rule.timeline
        last = step + BLOCK - 1
        if self._banks is not None:
            last = self.base + self._window + BLOCK
        ahead = timeline.fixed and self.plans_ahead
        self._planned = range(step, min(last, timeline.steps if ahead else step) + 1)
        steps = np.array(self._planned)
        likeness = self._likeness(self.base)
        key = likeness and (likeness, step - self.base, len(steps))
        if not key or key != self._plans_key:
            self._plans = [r.summed(self._weights(self.rule, r, steps)) for r in self.readings]
            self._plans_key = key
        self.most_rows = max(self.most_rows, self._next - self._first + len(steps))
        self._foreseen = timeline.fixed and [r.channels for r in self.readings] == [1]
        if self._foreseen:
            array = self._rows.array
            known = self._next - self._first
            coming = array[self._next : self._next + len(steps)]
            np.dot(self._plans[0][0, :, :known], array[self._first : self._next], out=coming)

    def _advance_modes(self) -> None:
        """Take the oldest block of increments into the modes, and move the others up."""
        later = self.base + BLOCK
        before = self._modes
        if self._banks:
            likeness = self._likeness(self.base)
            key = likeness and (likeness, self._likeness(later))
            if not key or key != self._transition[0]:
                parts = [bank.transition(self.base, later) for bank in self._banks]
                self._transition = (key, _joined(parts, self._pinned))
            matrix = self._transition[1]
            self._modes = len(matrix)
            self._make_room()
            modes = slice(self._first, self._mode_room)
            rest = slice(self._mode_room, self._mode_room + self._pinned + BLOCK)
            if self.base and all(b.layout(self.base) == b.layout(later) for b in self._banks):
                self._rows.decay(matrix.diagonal(), matrix[:, before:], rest, modes)
            else:
                self._rows.transform(matrix, slice(self._mode_room - before, rest.stop), modes)
        for row in range(self._mode_room + self._pinned, self._next - BLOCK):
            self._rows.array[row] = self._rows.array[row + BLOCK]
        self.base = later

    def _make_room(self) -> None:
        """Add rows if the modes, or the increments of a direct history, have outgrown theirs."""
        before = max(self._modes - self._mode_room, 0)
        growing = self._banks is None and not self.rule.timeline.fixed
        after = self.count + BLOCK if growing and self.count >= self._room else 0
        if before or after:
            before += SPARE_MODES if before else 0
            self._rows.pad(before, after)
            self._mode_room += before
            self._room += after


def _joined(parts: list[tuple[np.ndarray, np.ndarray]], pinned: int) -> np.ndarray:
    """Return one matrix for the transitions of all banks, each as its carried and entering part."""
    heights, widths = zip(*(carried.shape for carried, _ in parts), strict=True)
    matrix = np.zeros((sum(heights), sum(widths) + pinned + BLOCK))
    row = column = 0
    for (carried, entering), height, width in zip(parts, heights, widths, strict=True):
        matrix[row : row + height, column : column + width] = carried
        matrix[row : row + height, -BLOCK:] = entering
        row, column = row + height, column + width
    return matrix
