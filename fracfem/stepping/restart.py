"""What a checkpoint holds of a run, and how it is known to belong to the same problem.

The vectors are u(0), u, u one step back, the last increment, u two steps back if the form
extrapolates, the estimator's two if the steps are adaptive, and then each history's rows. Their
meaning is part of the checkpoint format.
"""

import os
from dataclasses import asdict, is_dataclass
from typing import Any

import numpy as np

from fracfem.assembly.clock import Watch
from fracfem.errors import InputError
from fracfem.forms.traversal import inputs
from fracfem.parallel import max_norm
from fracfem.schemes.grids import Adaptive, Grid
from fracfem.schemes.rules import Scheme
from fracfem.stepping.control.adaptive import Controller
from fracfem.stepping.equation import Equation
from fracfem.stepping.histories import Memory
from fracfem.stepping.stepper import Stepper
from fracfem.storage.checkpoints.vectors import AFRESH, read_vectors, verify, write_checkpoint

# Terms that cancel, as diffusion's do on a constant, show their size when u is shaken this much.
SHAKE = 1e-6
ROUNDING = 1e-13  # of such terms, what may be left when they cancel
SUMMING = 1e-8  # of the terms of a sum, what other ranks, with other iterative solves, may change


class Checkpoints:
    def __init__(
        self,
        equation: Equation,
        memory: Memory,
        grid: Grid,
        scheme: Scheme,
        controller: Controller | None,
    ) -> None:
        self._equation, self._memory, self._controller = equation, memory, controller
        timeline, numbering = memory.rule.timeline, equation.numbering
        options: dict[str, Any] = asdict(scheme) if is_dataclass(scheme) else {}
        fixed = int((equation.constraints.fixed < numbering.owned).sum())
        copies = int((numbering.copies < numbering.owned).sum())
        self._identity = {
            "scheme": [scheme.name, *map(options.get, ("theta", "corrections", "start_substeps"))],
            "time grid": [
                timeline.end,
                timeline.steps,
                grid.tolerance if isinstance(grid, Adaptive) else timeline.times.mean(),
            ],
            "history": [memory.tolerance],
            "kind of memory": [
                [f.reading.anchor, f.operator.tempering] for f in equation.derivatives
            ],
            "set of boundary conditions": numbering.comm.allreduce(
                np.array([fixed, copies])
            ).tolist(),
        }
        given = [*equation.coefficients, *inputs(*equation.constraints.expressions)]
        self._watch = Watch(numbering.comm, [c for c in given if c is not equation.clock.t])
        self._steered = False

    def header(self, stepper: Stepper, notes: dict[str, Any]) -> dict[str, Any]:
        """All that is saved beside the vectors. It borrows u for a moment."""
        self._equation.problem.u.x.scatter_forward()
        # The values of coefficients that the user steers cannot tell problems apart.
        self._steered |= bool(self._watch.changed())
        return {
            "notes": notes,
            "identity": self._identity,
            "equation": None if self._steered else self._sample(stepper),
            "index": stepper.index,
            "pending": stepper.pending,
            "histories": [[history.base, history.count] for history in self._memory.histories],
            "controller": self._controller.state(stepper.index) if self._controller else None,
        }

    def save(self, path: str | os.PathLike, stepper: Stepper, header: dict[str, Any]) -> None:
        write_checkpoint(path, self._equation.space, self._vectors(stepper), header)

    def load(self, path: str | os.PathLike, stepper: Stepper) -> dict[str, Any]:
        """Returns the notes. If the checkpoint is refused, u is left as it was."""
        equation = self._equation
        path = verify(equation.numbering.comm, path)
        header = path.description["header"]
        self._compare(path, header.get("identity", {}), self._identity)
        if self._controller:
            self._controller.restore(header["controller"])
        if len(header["histories"]) != len(self._memory.histories):
            raise InputError(f"The checkpoint '{path}' is from a run with another alpha. {AFRESH}")
        for history, (base, count) in zip(self._memory.histories, header["histories"], strict=True):
            history.restore(base, count)
        before = equation.u.copy()
        try:
            read_vectors(path, equation.space, self._vectors(stepper))
            stepper.resume(header["index"], pending=header["pending"])
            if self._controller:
                self._controller.estimator.restore(header["controller"]["estimator"])
            self._steered = header["equation"] is None
            if not self._steered:
                self._compare(path, header["equation"], self._sample(stepper))
        except InputError:
            equation.u[:] = before
            raise
        return header["notes"]

    def _vectors(self, stepper: Stepper) -> list[np.ndarray]:
        equation = self._equation
        vectors = [stepper.initial, equation.u, equation.previous, stepper.increment]
        vectors += [equation.older] * equation.rewritten.extrapolates
        vectors += self._controller.estimator.vectors() if self._controller else []
        return vectors + [
            row.getArray() for history in self._memory.histories for row in history.vectors()
        ]

    def _sample(self, stepper: Stepper) -> dict[str, list]:
        """A few numbers that tell this equation from another, on any number of ranks."""
        equation, timeline = self._equation, self._memory.rule.timeline
        state, numbering, sums = equation.u.copy(), equation.numbering, []
        owned = equation.constraints.fixed < numbering.owned
        size = max_norm(numbering.comm, state) or 1.0
        test = state / size
        if not equation.space.element.needs_dof_transformations:
            test = test * (test > 0) + 0.5
        with np.errstate(all="ignore"):
            for time in (timeline.end * 0.382, timeline.end):
                shaken = equation.force(state * (1 + SHAKE * np.cos(np.arange(len(state)))), time)
                shaken = shaken.copy()
                at_rest = equation.force(state, time)
                for field in equation.derivatives:
                    field.set(0.0, state)
                moving = equation.system.residual(0 * state) - at_rest
                boundary = equation.constraints.values(time)[owned] * equation.constraints.declared
                # Each sum has its own units, and so its own allowance for rounding.
                cancelled = np.abs(shaken - at_rest) * (ROUNDING / SHAKE)
                unsure = cancelled + SUMMING * np.abs(at_rest)
                for terms in (
                    (at_rest * test, unsure),
                    (moving * test, unsure + SUMMING * np.abs(moving)),
                    (boundary, SUMMING * np.abs(boundary)),
                ):
                    sums.append(np.nan_to_num(terms, nan=0.0, posinf=0.0, neginf=0.0).sum(axis=1))
        equation.u[:] = state
        equation.clock.set(timeline.times[stepper.index])
        totals = numbering.comm.allreduce(np.array(sums))
        orders = [[f.order.low, f.order.high, f.reading.mean_order] for f in equation.derivatives]
        return {
            "alpha": orders,
            "equation or data": [
                {"value": value, "noise": noise} for value, noise in totals.tolist()
            ],
        }

    @staticmethod
    def _compare(path: str | os.PathLike, stored: dict[str, Any], present: dict[str, Any]) -> None:
        for name, value in present.items():
            if not _alike(stored.get(name), value):
                raise InputError(
                    f"The checkpoint '{path}' is from a run with another {name}. {AFRESH}"
                )


def _alike(stored: Any, present: Any) -> bool:
    if isinstance(stored, dict) and isinstance(present, dict):
        # Loose enough that a later release may integrate the same equation a little differently.
        gap = abs(stored["value"] - present["value"])
        return gap <= 1e-4 * abs(stored["value"]) + stored["noise"]
    if isinstance(stored, list) and isinstance(present, list | tuple):
        return len(stored) == len(present) and all(map(_alike, stored, present))
    if isinstance(stored, float) and isinstance(present, float):
        return abs(stored - present) <= 1e-12 * abs(stored)
    return stored == present
