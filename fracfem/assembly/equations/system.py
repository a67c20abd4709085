"""The equations of one step, as a residual and a Jacobian in the step's increment of u."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from fracfem.assembly.equations.fields import Slope
from fracfem.assembly.equations.parts import Product
from fracfem.assembly.equations.pieces import Pieces
from fracfem.assembly.matrices import assemble_all
from fracfem.assembly.pattern import Pattern, add_multiple, row_of_entries, with_entries
from fracfem.assembly.watching import Watch


class Drag(NamedTuple):
    """Adds strength · lead · (increment − anchor) to each derivative, as a shorter step would."""

    strength: float
    anchor: np.ndarray


class System:
    """Sums the pieces of a form. Its arrays and matrices are not yet summed between ranks."""

    def __init__(self, pieces: Pieces) -> None:
        """Assemble the stored pieces. Collective."""
        self._pieces = pieces
        self.state, self.derivatives = pieces.state, pieces.derivatives
        self.amounts = pieces.amounts
        self.products, self.tangents, self.linear = pieces.products, pieces.tangents, pieces.linear
        self._length = len(self.state.array)
        update = pieces.data.clock.update
        # An order that the user changes may alter the Jacobian and leave the gauges as they were.
        self._orders = [part for field in self.derivatives for part in field.order.inputs]
        comm = self.state.function.function_space.mesh.comm
        self._watch = Watch(comm, [*pieces.coefficients, *self._orders])
        if update is not None:
            update.listeners.append(self._note_changes)
        # Whether the user's `update` may change a stored matrix from one step to the next.
        self.follows_update = update is not None and any(part.watched for part in self.products)
        assemble_all([part.operator for part in pieces.stored])
        for tangent in self.tangents:
            tangent.operator.allocate()
        self._matrices: list[Product] = [*self.products, *self.tangents]
        self.pattern = Pattern([part.operator.csr for part in self._matrices], self._length)
        # Whether the Jacobian is known to be unchanged as long as `gauges` is.
        drifts = any(field.order.varies_in_both for field in self.derivatives)
        self.steady = self.linear and not self.tangents and not drifts
        # The tangents that change with the increment.
        self.bending = [t for t in self.tangents if t.field.is_amount or t.holds(pieces.fields)]
        # Whether the Jacobian does, so that a step may have several roots.
        self.bends = bool(self.bending) or not all(field.extremes for field in pieces.fields)
        # Counts the changes to stored matrices, which `gauges` cannot see.
        self.revision = 0
        self.drag: Drag | None = None
        # Whether products are found from their forms, which rounds more kindly than a matrix does.
        self.assembles_products = False
        # Whether a residual keeps its products with u, for `foreseen_residual`.
        self.keeps_forces = False
        self._forces: dict[Product, np.ndarray] = {}
        # The terms of the present step that are free of the increment. None stands for zero.
        self.data: np.ndarray | None = None
        # The terms of the last residual that were assembled, and are no stored product.
        self.assembled = np.zeros(0 if pieces.assembled is None else self._length)

    @property
    def approximate(self) -> bool:
        """Whether `jacobian` is only near the derivative of the residual."""
        return any(field.approximate for field in self.derivatives)

    @property
    def needs_digits(self) -> bool:
        """Whether the rounding of u would do harm if it got into an increment."""
        return any(field.needs_digits for field in self.derivatives)

    @property
    def can_start_from_rest(self) -> bool:
        """Whether a step may be solved for the whole of u, and not for its increment."""
        sparse = all(part.operator.is_sparse for part in self.products)
        return sparse and self._pieces.assembled is None and not self.needs_digits

    def take_changes(self) -> bool:
        """Take up what the user has changed since the last step, and tell if any. Collective."""
        if not self._note_changes():
            return False
        if not self._pieces.data.clock.has_update:  # which may change them again before their use
            self._refresh_products()
            for part in self._pieces.stored:
                part.refresh()
        return True

    def begin(
        self,
        time: float,
        data_times: Sequence[tuple[float, float]],
        extra: np.ndarray | None = None,
    ) -> None:
        """Fix all that does not depend on the increment. Sources are averaged over `data_times`.

        The terms that hold u read the clock, so it must stay at `time` until the step is solved.
        """
        self.data = self._pieces.sources.averaged(data_times)
        if extra is not None:
            self.data = extra if self.data is None else self.data + extra
        self._pieces.data.move_to(time)
        if self.follows_update:
            self._refresh_products()
        for part in self.products:
            part.value = part.factor()

    def move_to(self, time: float, increment: np.ndarray) -> None:
        """Bring every function of the posed step to its time and to this increment."""
        self._pieces.sources.data.move_to(time)
        self._pieces.data.move_to(time)
        self._update_fields(increment)

    def residual(self, increment: np.ndarray, predicted: np.ndarray | None = None) -> np.ndarray:
        """Return the residual as a new array, and leave the fields at this increment.

        `predicted` is taken in place of the terms that would have to be assembled.
        """
        self._update_fields(increment)
        if self.assembles_products:
            terms = [(part, part.operator.action(part.field.function)) for part in self.products]
        else:
            terms = [(part, part.operator @ part.field.array) for part in self.products]
        if self.keeps_forces:
            self._forces = {part: term.copy() for part, term in terms if part.field is self.state}
        total = self._summed(terms)
        for field in self.amounts:
            total += field.array
        if predicted is not None:
            total += predicted
        elif self._pieces.assembled is not None:
            total += self._assemble()
        return total

    def foreseen_residual(self, increment: np.ndarray) -> np.ndarray:
        """Return the residual of a step's start, if u is still where the last residual had it.

        That spares the product with the stiffness matrix. It is not checked, so it serves a guess.
        """
        forces, self._forces = self._forces, {}
        if not forces or self._pieces.assembled is not None or self.amounts:
            return self.residual(increment)
        for field in self.derivatives:
            field.update(increment)
        return self._summed(
            [(p, forces[p] if p in forces else p.operator @ p.field.array) for p in self.products]
        )

    def residual_at_rest(self, increment: np.ndarray, held: np.ndarray) -> np.ndarray:
        """Return the residual where u is 0 but at the dofs `held`, which are always the same.

        That spares the product with the stiffness matrix.
        """
        for field in self.derivatives:
            field.update(increment)
        values = self.state.values_at(held, increment)
        terms = []
        for part in self.products:
            if part.field is not self.state:
                terms.append((part, part.operator @ part.field.array))
            elif values.any():
                terms.append((part, part.operator.columns(held) @ values))
        return self._summed(terms)

    def assemble_tangents(self) -> None:
        """Bring the Jacobian of the assembled terms to the increment of the last residual."""
        for tangent in self.tangents:
            tangent.operator.assemble()
            if not self.linear:
                tangent.drop_infinite_slopes()

    def jacobian(self, entries: np.ndarray, *, inertial: bool = False) -> None:
        """Write the Jacobian into `entries`, or if `inertial` only the time derivatives' part."""
        entries[:] = 0.0
        for part, places in zip(self._matrices, self.pattern.places, strict=True):
            if not inertial or part.field in self.derivatives:
                matrix, factor = self._jacobian_of(part, dragged=not inertial)
                add_multiple(entries, places, matrix.data, factor)

    def inertial_terms(self) -> Iterator[tuple[csr_array, float]]:
        """Yield the matrices, each with a factor, that add up to the time derivatives' part."""
        for part in self._matrices:
            if part.field in self.derivatives:
                yield self._jacobian_of(part, dragged=False)

    def reaction_diagonal(self) -> np.ndarray:
        """Return the Jacobian's diagonal without diffusion and transport. Collective."""
        terms = [
            part.operator.reaction_diagonal() * self._slope_of(part) for part in self._matrices
        ]
        return np.sum(terms, axis=0)

    def beyond_pattern(self, change: np.ndarray) -> np.ndarray:
        """Return the product with that part of the Jacobian which no sparse matrix holds."""
        total = np.zeros(self._length)
        for part in self._matrices:
            if not part.operator.is_sparse:
                total += part.value * (part.operator @ (part.field.nodal_slope() * change))
            if part.field.approximate:
                total += part.value * (part.operator @ part.field.beyond_slope(change))
        return total

    def gauges(self) -> list[float]:
        """Return numbers with which the parts of the Jacobian scale, as far as that is known."""
        gauges = [part.value * slope for part in self._matrices for slope in part.field.extremes]
        return gauges if self.linear else [*gauges, *self.state.extremes]

    def factors(self) -> list[float]:
        """Return the factor of each stored product at the present step."""
        return [float(part.value) for part in self.products]

    def sum_of_unstored(self, increment: np.ndarray) -> float:
        """Return the sum over all rows of the terms that are no stored product."""
        total = 0.0 if self.data is None else self.data.sum()
        if self._pieces.assembled is not None:
            self._update_fields(increment)
            total += self._assemble().sum()
        return total

    def _note_changes(self) -> bool:
        """Mark what rests on a coefficient that has changed, and tell whether any has."""
        if not (places := self._watch.pending()):
            return False
        changed = {self._watch.watched[place] for place in places}
        for part in self._pieces.stored:
            part.stale |= not changed.isdisjoint(part.watched)
        if not changed.isdisjoint(self._orders):
            self.revision += 1
        self._watch.accept(places)  # last, so that an interruption loses no change
        return True

    def _refresh_products(self) -> None:
        for part in self.products:
            if part.stale:
                self.revision += 1
                part.refresh()

    def _jacobian_of(self, part: Product, *, dragged: bool) -> tuple[csr_array, float]:
        """Return a part's share of the Jacobian, as a matrix on its own pattern and a factor."""
        csr, slope = part.operator.csr, self._slope_of(part, dragged=dragged)
        if not (isinstance(slope, np.ndarray) and slope.ndim):
            return csr, float(slope)
        slopes = slope[row_of_entries(csr) if part.field.is_amount else csr.indices]
        return with_entries(csr, csr.data * slopes), 1.0

    def _slope_of(self, part: Product, *, dragged: bool = True) -> Slope:
        """Return what a part's columns are multiplied by in the Jacobian."""
        slope = part.field.nodal_slope() * part.value
        if dragged and self.drag and part.field in self.derivatives:
            return slope * (1 + self.drag.strength)
        return slope

    def _update_fields(self, increment: np.ndarray) -> None:
        for field in self._pieces.fields:
            field.update(increment)
        if self.drag:
            for field in self.derivatives:
                field.add_drag(self.drag.strength, increment, self.drag.anchor)

    def _assemble(self) -> np.ndarray:
        assert self._pieces.assembled is not None
        self.assembled[:] = self._pieces.assembled.assemble()
        return self.assembled

    def _summed(self, terms: list[tuple[Product, np.ndarray]]) -> np.ndarray:
        """Add up the products, each times its factor, and the data. It works in their arrays."""
        for part, term in terms:
            if part.value != 1:
                term *= part.value
        total = terms[0][1] if terms else np.zeros(self._length)
        for _, term in terms[1:]:
            total += term
        if self.data is not None:
            total += self.data
        return total
