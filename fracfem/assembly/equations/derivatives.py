"""The function that stands for a derivative, filled from the history at each step."""

import numpy as np
from numpy.polynomial.chebyshev import chebvander

from fracfem.assembly.clock import Clock
from fracfem.assembly.equations.fields import AffineField
from fracfem.assembly.equations.orders import Order
from fracfem.forms.operators import RiemannLiouville
from fracfem.forms.rewriting import Slot
from fracfem.history.readings import Reading, Terms, VaryingReading
from fracfem.history.rows import CHUNK
from fracfem.schemes.kernels import Kernel
from fracfem.schemes.rules import Anchor


class DerivativeField(AffineField):
    """The values of a time derivative, which at each node are lead · increment + past."""

    reading: Reading

    def __init__(self, slot: Slot, clock: Clock, span: float, tolerance: float) -> None:
        """Read the order. `span` and `tolerance` set how finely one that varies is resolved."""
        super().__init__(slot.function)
        self.operator, self._span, self._tolerance = slot.operator, span, tolerance
        self.order = Order(slot.operator, slot.function.function_space, clock)
        self._past = np.zeros(len(self.array))
        # For an order that varies: its Chebyshev polynomials, and reference^(−order), by node.
        self._basis = self._scale = np.zeros(0)
        self._reference = 0.0
        self.read_order()

    @property
    def vectors(self) -> int:
        """How many solution-sized arrays it keeps."""
        return 1 if self.order.mixture else self.reading.channels + 4

    @property
    def needs_digits(self) -> bool:
        """Whether the rounding of u would do harm if it got into an increment.

        It would be a wave's rate. And where the order varies, the lead of one node would magnify
        it beyond all that its neighbours' equations hold.
        """
        return self.reading.anchor == "rate" or self.order.mixture is None

    def read_order(self) -> None:
        """Choose the `reading` of the history that suits the order as it now is."""
        order, tempering = self.order, self.operator.tempering
        anchor: Anchor | None = "rate" if order.high > 1 else None
        if isinstance(self.operator, RiemannLiouville):
            anchor = "value"
        if order.mixture is not None:
            kernel = Kernel(tuple(order.mixture.orders), tempering)
            self.reading = Reading(kernel, tuple(order.mixture.weights), anchor)
            return
        self.reading = VaryingReading.between(
            order.low,
            order.high,
            tempering=tempering,
            anchor=anchor,
            span=self._span,
            tolerance=self._tolerance,
        )
        places = 2 * (order.nodal - order.low) / (order.high - order.low) - 1
        self._basis = np.ascontiguousarray(chebvander(places, self.reading.channels - 1).T)
        self._reference = 0.0

    def move_to(self, time: float) -> None:
        """Take the order of this time, if it depends on t. That moves the clock. Collective."""
        if self.order.moves:
            self.order.time = time
            self.order.evaluate()
            self.read_order()

    def load(self, terms: Terms) -> None:
        """Take the lead for the coming step, and sum the past."""
        self.scale_by(terms)
        known, rows = np.ascontiguousarray(terms.known), terms.rows
        if not len(rows):
            return
        self.offset = self._past
        if len(known) == 1:
            np.dot(known[0], rows, out=self._past)
            return
        for start in range(0, len(self._past), CHUNK):
            part = slice(start, start + CHUNK)
            np.einsum("ij,ij->j", known @ rows[:, part], self._basis[:, part], out=self._past[part])
        self._past *= self._scale

    def scale_by(self, terms: Terms) -> None:
        """Take the lead alone, with no past."""
        lead, reference = terms.lead, terms.reference
        if len(lead) == 1:
            self.set(float(lead[0]), None)
            return
        if reference != self._reference:
            self._reference, self._scale = reference, reference**-self.order.nodal
        lowest = float(lead[::2].sum() - lead[1::2].sum()) * reference**-self.order.low
        highest = float(lead.sum()) * reference**-self.order.high
        self.set((lead @ self._basis) * self._scale, None, (lowest, highest))

    def add_drag(self, strength: float, increment: np.ndarray, anchor: np.ndarray) -> None:
        """Add so many times what the values have gained since the increment `anchor`."""
        self.array += strength * self.nodal_slope() * (increment - anchor)

    def stand_for(self, state: np.ndarray) -> None:
        """Take the values of this state, and not those of its derivative."""
        self.set(0.0, state)

    def start(self, anchors: dict[Anchor, np.ndarray]) -> dict[Anchor, np.ndarray]:
        """Return what its history starts from, given u(0) and perhaps u_t(0)."""
        return anchors

    def reach(self, state: np.ndarray) -> None:
        """Note that a step has ended at this state."""

    def remembered(self, change: np.ndarray, state: np.ndarray) -> np.ndarray:
        """Return what its history takes in when u has come to `state` by this change."""
        return change

    def saved(self, rows: list[np.ndarray]) -> list[np.ndarray]:
        """Make the rows of its history fit for a checkpoint, and return what else that needs."""
        return []

    def restored(self, rows: list[np.ndarray]) -> None:
        """Make ready to go on, once those vectors have been read."""

    def close(self) -> None:
        """Free the PETSc objects that a subclass holds."""
