"""The derivative of an amount that is not linear in u, such as what a soil has sorbed."""

from functools import cached_property

import numpy as np
import ufl
from dolfinx import la

from fracfem.assembly.batched.assemblers import repeated_matrix, repeated_vector
from fracfem.assembly.block_storage import mass_form
from fracfem.assembly.clock import Clock
from fracfem.assembly.equations.derivatives import DerivativeField
from fracfem.assembly.equations.fields import State
from fracfem.assembly.equations.tangents import Tangent, derivative_of
from fracfem.assembly.matrices import GivenVector, LocalMatrix
from fracfem.errors import InputError
from fracfem.forms.rewriting import Amount
from fracfem.forms.traversal import nodes
from fracfem.schemes.rules import Anchor


class AmountField(DerivativeField):
    """Its values are rows of the residual: lead · (amount − that of the last step) + past.

    The amount is assembled at the step's end, and like all such arrays is not summed between ranks.
    """

    is_amount = True
    # These are made by `compile`.
    _state: State
    _vector: GivenVector

    def __init__(self, amount: Amount, clock: Clock, span: float, tolerance: float) -> None:
        self.form, self._ahead = amount.form, amount.ahead
        super().__init__(amount, clock, span, tolerance)
        # The amount at the last evaluation, at the last step accepted, and as the history has it.
        self._present, self._reached, self._last = np.zeros((3, len(self.array)))
        # The u for which `_reached` holds.
        self._seen = np.zeros_like(self.array)
        self._anchored: tuple[np.ndarray | None, np.ndarray] = (None, self._last)

    def read_order(self) -> None:
        super().read_order()
        if self.reading.anchor == "rate":
            raise InputError(
                "An order above 1 takes only what is linear in u. Make the argument an unknown "
                "of a mixed space."
            )
        parts = nodes(*(integral.integrand() for integral in self.form.integrals()))
        if self.order.mixture is None and (
            self.operator.projected or any(isinstance(p, ufl.classes.Grad) for p in parts)
        ):
            raise InputError(
                "With an argument that is not linear in u, an order that varies in space cannot "
                "be `projected`, nor stand in a term with a gradient. Give each region a term "
                "with a constant order."
            )

    def compile(self, state: State, *, plain: bool) -> Tangent:
        """Compile the amount, and return its derivative by the increment."""
        self._state = state
        self._vector = repeated_vector(self.form, plain=plain)
        return Tangent(repeated_matrix(derivative_of(self.form, self._ahead), plain=plain), self)

    def update(self, increment: np.ndarray) -> None:
        self._present = self.amount_of(self._state.offset + increment)
        super().update(self._present - self._last)

    def gain(self, amount: np.ndarray) -> np.ndarray:
        """Return by how much an amount exceeds that of the last step."""
        return amount - self._last

    def add_drag(self, strength: float, increment: np.ndarray, anchor: np.ndarray) -> None:
        if self._anchored[0] is not anchor:
            self._anchored = (anchor, self.amount_of(self._state.offset + anchor))
            self._ahead.x.array[:] = self._state.offset + increment
        self.array += strength * self.slope * (self._present - self._anchored[1])

    def stand_for(self, state: np.ndarray) -> None:
        self.set(0.0, self.amount_of(state))

    def magnitudes(self) -> np.ndarray:
        return self.slope * (np.abs(self._ahead.x.array) + np.abs(self._state.offset))

    def row_magnitudes(self) -> np.ndarray:
        """Return the size of what each of its rows is made of."""
        sizes = self.slope * (np.abs(self._present) + np.abs(self._last))
        return sizes if self.offset is None else sizes + np.abs(self.offset)

    @property
    def present(self) -> np.ndarray:
        """The amount at the increment of the last residual."""
        return self._present

    @cached_property
    def volumes(self) -> np.ndarray:
        """The diagonal of the mass matrix, which measures the room that each row stands for."""
        mass = LocalMatrix(mass_form(self.function.function_space), final=True)
        mass.assemble()
        return mass.csr.diagonal()

    def start(self, anchors: dict[Anchor, np.ndarray]) -> dict[Anchor, np.ndarray]:
        self.reach(anchors["value"])
        self._last[:] = self._reached
        return {"value": self._last}

    def reach(self, state: np.ndarray) -> None:
        self._seen[:], self._reached[:] = state, self.amount_of(state)

    def remembered(self, change: np.ndarray, state: np.ndarray) -> np.ndarray:
        # Only the user's edit is added, so that a changed coefficient acts from the next step on.
        if not np.array_equal(state, self._seen):
            self._reached += self.amount_of(state) - self.amount_of(self._seen)
            self._seen[:] = state
        change = self._reached - self._last
        self._last[:] = self._reached
        return change

    def saved(self, rows: list[np.ndarray]) -> list[np.ndarray]:
        """A checkpoint keeps owned values alone, so move each ghost's share to its owner."""
        dofs = self.function.function_space.dofmap
        shared = la.vector(dofs.index_map, dofs.index_map_bs)
        for row in (self._reached, self._last, *rows):
            shared.array[:] = row
            shared.scatter_reverse(la.InsertMode.add)
            row[:] = shared.array
        self.restored(rows)
        return [self._seen, self._reached, self._last]

    def restored(self, rows: list[np.ndarray]) -> None:
        dofs = self.function.function_space.dofmap
        for row in (self._reached, self._last, *rows):
            row[dofs.index_map.size_local * dofs.index_map_bs :] = 0.0

    def amount_of(self, state: np.ndarray) -> np.ndarray:
        """Return the amount that a state holds, as rows."""
        self._ahead.x.array[:] = state
        return self._vector.assemble().copy()
