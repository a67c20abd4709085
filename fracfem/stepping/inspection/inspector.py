"""The states, times and fluxes at which a scheme has imposed its equation."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np

from fracfem.assembly.equations.row_sums import RowSums
from fracfem.stepping.inspection.face_terms import Faces, terms_on
from fracfem.stepping.iterator import Run


class Imposed(NamedTuple):
    """Where the equation of one step holds. The fluxes are this rank's shares, one for each face.

    `reacting` is the part that only a step can tell, and `given` that which follows from a state.
    """

    time: float
    state: np.ndarray
    reacting: np.ndarray
    given: np.ndarray


class Inspector:
    """Looks into the step that a run has just taken, and leaves the run as it was. Collective."""

    def __init__(self, run: Run, faces: Sequence[Faces]) -> None:
        self._run, self._faces = run, faces
        self.equation, self.histories = run._equation, run._histories
        self.rule = self.histories.rule
        self._terms = [(k, t) for k, f in enumerate(faces) for t in terms_on(self.equation, f)]
        self._sums = None
        if any(face.held for face in faces):
            self._sums = RowSums(self.equation.system, np.array([face.shares for face in faces]))
        # Whether each flux has a part that only a step can tell.
        self.reacts = np.array([face.held for face in faces], bool)
        self.reacts[[k for k, term in self._terms if term.needs_step]] = True
        posed = any(term.needs_step for _, term in self._terms)
        self._moves_fields = posed or bool(self._sums and self._sums.overwrites)

    def imposed(self) -> list[Imposed]:
        """Return the last step, or all the coupled first steps if it is one of them."""
        stepper, step = self._run._started(), self._run.index
        if step <= self.rule.coupled:
            return self._coupled(stepper.coupled_changes, stepper.initial)
        if self._faces and not self.rule.timeline.fixed:  # the error's estimate has posed others
            self.histories.load(step)
            self.equation.pose(self.rule, step)
        found = self._read(step, stepper.increment)
        if self._sums and (force := stepper.forces.force(step)) is not None:
            found.reacting[:] -= self._sums.of(force)
        return [found]

    def at_start(self, time: float) -> Imposed:
        """Return the initial state at rest under the data of this time, as corrections take it."""
        initial, reacting = self._run._started().initial, np.zeros(len(self._faces))
        if self._sums:
            reacting += self._sums.of(self._run._started().forces.at_rest[time])
        with self._keeping_u():
            if any(term.needs_step for _, term in self._terms):
                self.equation.force(initial, time)
            for k, term in self._terms:
                reacting[k] += term.at(time) if term.needs_step else 0.0
        return Imposed(time, initial, reacting, self.given(initial, time))

    def given(self, state: np.ndarray, time: float) -> np.ndarray:
        """Return the part of each flux that follows from this state and time."""
        given = np.zeros(len(self._faces))
        if self._terms:
            with self._keeping_u(), self.equation.lagging_by(state):
                self.equation.u[:] = state
                for k, term in self._terms:
                    given[k] += 0.0 if term.needs_step else term.at(time)
        return given

    def boundary_shift(self) -> np.ndarray | None:
        """Return by how much a correction has shifted the boundary values of the last step."""
        return self._run._started().forces.boundary_shift(self._run.index)

    def amounts(self, state: np.ndarray, shift: np.ndarray) -> np.ndarray:
        """Return what a state gains at each face, if its boundary values are shifted so."""
        equation, system = self.equation, self.equation.system
        storing = [field for field in system.derivatives if field.reading.anchor != "value"]
        amounts = np.zeros(len(self._faces))
        for k, face in enumerate(self._faces):
            change = np.zeros_like(equation.u)
            change[equation.fixed] = face.shares[equation.fixed] * shift
            for part in system.products:
                if part.field in storing:
                    amounts[k] += part.value * (part.operator @ change).sum()
            for field in system.amounts:
                amounts[k] += np.sum(field.amount_of(state + change) - field.amount_of(state))
        return amounts

    def _read(self, step: int, increment: np.ndarray, *, last: bool = True) -> Imposed:
        """Return the step that is posed."""
        equation, rule, system = self.equation, self.rule, self.equation.system
        end, size = float(rule.timeline.times[step]), rule.timeline.size(step)
        fraction = rule.fraction(step)
        time, state = end - (1 - fraction) * size, equation.u
        if not last or rule.looks_elsewhere(step):
            state = equation.previous + fraction * increment
        reacting, given = np.zeros(len(self._faces)), np.zeros(len(self._faces))
        if not self._faces:
            return Imposed(time, state, reacting, given)
        kept = equation.u.copy() if self._moves_fields or state is not equation.u else None
        if self._moves_fields:
            system.move_to(time, increment)
        elif kept is not None:
            equation.u[:] = state
        if self._sums:
            reacting = self._sums(increment)
        for k, term in self._terms:
            for place, weight in rule.data_rule(step) if term.is_data else ((fraction, 1.0),):
                share = weight * term.at(end - (1 - place) * size)
                (reacting if term.needs_step else given)[k] += share
        if kept is not None:
            equation.u[:] = kept
        equation.clock.set(self._run.t)
        return Imposed(time, state, reacting, given)

    def _coupled(self, changes: np.ndarray, initial: np.ndarray) -> list[Imposed]:
        equation, rule = self.equation, self.rule
        steps, found = np.arange(1, rule.coupled + 1), []
        states = initial + np.vstack([0 * changes[:1], changes])
        increments = np.diff(changes, axis=0, prepend=0.0)
        with equation.borrowing_past():
            for step in steps.tolist():
                equation.previous[:], equation.older[:] = states[step - 1], states[max(step - 2, 0)]
                for field in equation.derivatives:
                    reading = field.reading
                    weights = rule.weights(reading.kernel, steps, 1)
                    weights = weights + rule.starting_weights(reading.kernel, steps)
                    # All the increments are known, so the last weight, of a new one, is 0.
                    table = reading.summed(np.pad(weights, ((0, 0), (0, 0), (0, 1))))
                    field.load(reading.terms(table[:, step - 1], increments, rule.timeline, step))
                equation.pose(rule, step)
                found.append(self._read(step, increments[step - 1], last=False))
        return found

    @contextmanager
    def _keeping_u(self) -> Iterator[None]:
        kept = self.equation.u.copy()
        try:
            yield
        finally:
            self.equation.u[:] = kept
            self.equation.clock.set(self._run.t)
