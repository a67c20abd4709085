"""What a checkpoint holds of a run, and how it is known to belong to the same problem.

The vectors are u(0), u, u one step back, the last increment, u two steps back if the form
extrapolates, those of the control that chooses the steps, two for fields with no time derivative
if the header has `inner_from`, each history's rows, and three for each amount: the u that it was
last assembled for, its value then, and its history's. Last come as many as the header has
`carried`, for whoever follows the run. Their meaning is part of the format.
"""

import os

import numpy as np

from fracfem.assembly.watching import Watch
from fracfem.errors import InputError, RunError
from fracfem.forms.blocked.joined import blocks_of
from fracfem.forms.traversal import inputs
from fracfem.schemes.rules import Scheme
from fracfem.stepping.control.fixed import Control, Saved
from fracfem.stepping.histories import Histories
from fracfem.stepping.posing.algebraic import AlgebraicFields
from fracfem.stepping.posing.equation import Equation
from fracfem.stepping.restarts.likeness import Description, first_difference, identity_of, sample_of
from fracfem.stepping.stepper import Stepper
from fracfem.storage.checkpoints.vectors import (
    AFRESH,
    Part,
    Verified,
    read_vectors,
    verify,
    write_checkpoint,
)


def shares_rules(checkpoint: Verified | None) -> bool:
    """Tell whether terms share quadrature rules. A run of the first release goes on without."""
    return checkpoint is None or bool(checkpoint.description["header"].get("shared_rules"))


class Checkpoints:
    """Saves a run to a checkpoint, and loads it from one. Its methods are collective."""

    def __init__(
        self,
        equation: Equation,
        histories: Histories,
        scheme: Scheme,
        control: Control,
        algebraic: AlgebraicFields | None,
    ) -> None:
        self._algebraic = algebraic
        self._equation, self._control = equation, control
        self._histories = histories
        self._timeline = histories.rule.timeline
        self._identity = identity_of(equation, histories, scheme, control)
        given = [*equation.coefficients, *inputs(*equation.constraints.expressions)]
        self._update = equation.clock.update
        self._recall_reference()
        self._watch = Watch(equation.comm, [c for c in given if c is not equation.clock.t])
        self._steered = False
        # Arrays like u that are saved with the run, and that `load` makes and fills.
        self.carried: list[np.ndarray] = []

    def header(self, stepper: Stepper, notes: Saved) -> Saved:
        """Return all that is saved beside the vectors. It borrows u for a moment."""
        self._equation.fill_ghosts()
        # The values of coefficients that the user steers cannot tell problems apart.
        self._recall_reference()
        self._steered |= bool(self._watch.changed())
        updated = self._update is not None
        unsampled = self._steered or (updated and not stepper.index)
        sample = None if unsampled else self._sample(stepper, updated=updated)
        return {
            "notes": notes,
            "identity": self._identity,
            "equation": sample,
            "update": updated,
            "shared_rules": self._equation.shared_rules,
            "inner_from": self._algebraic and self._algebraic.unknown_until,
            "index": stepper.index,
            "pending": stepper.pending,
            "histories": [[history.base, history.count] for history in self._histories.histories],
            "controller": self._control.state(stepper.index),
            "carried": len(self.carried),
        }

    def save(self, path: str | os.PathLike, stepper: Stepper, header: Saved) -> None:
        write_checkpoint(path, self._parts, self._vectors(stepper, header), header)

    def load(self, path: str | os.PathLike, stepper: Stepper) -> Saved:
        """Fill the run from a checkpoint and return its notes. A refusal leaves u as it was."""
        equation = self._equation
        path = verify(equation.comm, path)
        header = path.description["header"]
        self._compare(path, header.get("identity", {}), self._identity)
        updated = bool(header.get("update"))
        if updated and self._update is None:
            raise InputError(
                f"The checkpoint '{path}' is from a run with an `update`. Give that again."
            )
        self._control.restore(header["controller"])
        if len(header["histories"]) != len(self._histories.histories):
            raise InputError(f"The checkpoint '{path}' is from a run with another alpha. {AFRESH}")
        for history, (base, count) in zip(
            self._histories.histories, header["histories"], strict=True
        ):
            history.restore(base, count)
        before = equation.u.copy()
        self.carried = [np.zeros_like(before) for _ in range(header.get("carried", 0))]
        try:
            read_vectors(path, self._parts, self._vectors(stepper, header))
            equation.unknowns.show()
            if self._algebraic:  # the first release kept no inner values
                self._algebraic.unknown_until = header.get("inner_from", header["index"])
            self._histories.restored()
            stepper.resume(header["index"], pending=header["pending"])
            self._control.resume(header["controller"])
            self._steered = header["equation"] is None
            if self._update is not None:
                self._update.begin()
            if not self._steered:
                self._compare(path, header["equation"], self._sample(stepper, updated=updated))
        except (InputError, RunError):
            equation.u[:] = before
            equation.unknowns.show()
            raise
        return header["notes"]

    @property
    def _parts(self) -> list[Part]:
        return [Part(block.space, block.dofs) for block in blocks_of(self._equation.space)]

    def _vectors(self, stepper: Stepper, header: Saved) -> list[np.ndarray]:
        equation = self._equation
        vectors = [stepper.initial, equation.u, equation.previous, stepper.increment]
        if equation.extrapolates:
            vectors.append(equation.older)
        vectors += self._control.vectors()
        if self._algebraic and "inner_from" in header:
            vectors += self._algebraic.vectors()
        return vectors + self._histories.saved() + self.carried

    def _recall_reference(self) -> None:
        """Bring updated data to one and the same time, at which only steering can change them."""
        if self._update is not None:
            self._equation.clock.set(self._update.reference, ())

    def _sample(self, stepper: Stepper, *, updated: bool) -> Description:
        """Describe the equation. An `update` is not asked for data that it may not have yet."""
        equation, now = self._equation, self._timeline.times[stepper.index]
        state = equation.u.copy()
        try:
            if updated:
                self._histories.move_to(now)
            return sample_of(equation, now if updated else self._timeline.end)
        finally:
            equation.u[:] = state
            equation.clock.set(now)

    @staticmethod
    def _compare(path: str | os.PathLike, stored: Description, present: Description) -> None:
        """Refuse the checkpoint if the two descriptions differ."""
        if name := first_difference(stored, present):
            raise InputError(f"The checkpoint '{path}' is from a run with another {name}. {AFRESH}")
