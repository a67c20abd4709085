"""Telling whether a checkpoint belongs to this problem, on any number of ranks."""

from collections.abc import Sequence
from dataclasses import asdict, is_dataclass

import numpy as np

from fracfem.forms.blocked.joined import blocks_of
from fracfem.parallel import max_norm
from fracfem.schemes.rules import Scheme
from fracfem.stepping.control.fixed import Control
from fracfem.stepping.histories import Histories
from fracfem.stepping.posing.equation import Equation

# Values that JSON can hold, each under the name by which a message calls it.
type Description = dict[str, Sequence[object]]

# Terms that cancel, as diffusion's do on a constant, show their size when u is shaken this much.
SHAKE = 1e-6
ROUNDING = 1e-13  # of such terms, what may be left when they cancel
SUMMING = 1e-8  # of the terms of a sum, what other ranks, with other iterative solves, may change
# Sums may differ by this share, so that a later release may integrate the same equation a little
# differently. Settings may differ only by rounding.
SAME_SUM, SAME_SETTING = 1e-4, 1e-12
# The entries that the first release did not store.
LATER = ("list of times", "alpha in space")


def identity_of(
    equation: Equation, histories: Histories, scheme: Scheme, control: Control
) -> Description:
    """Return the settings that a run cannot change when it resumes."""
    timeline, numbering = histories.rule.timeline, equation.numbering
    options: dict[str, object] = asdict(scheme) if is_dataclass(scheme) else {}
    held = [int((dofs < numbering.owned).sum()) for dofs in (equation.fixed, numbering.copies)]
    return {
        "scheme": [scheme.name, *map(options.get, ("theta", "corrections", "start_substeps"))],
        "time grid": [timeline.end, timeline.steps, control.identity],
        "list of times": [(timeline.times / timeline.end).var() if timeline.fixed else 0.0],
        "history": [histories.tolerance],
        "kind of memory": [[f.reading.anchor, f.operator.tempering] for f in equation.derivatives],
        "set of boundary conditions": equation.comm.allreduce(np.array(held)).tolist(),
    }


def sample_of(equation: Equation, end: float) -> Description:
    """Return a few sums that tell this equation from another. It moves the clock."""
    state = equation.u.copy()
    numbering = equation.numbering
    sums = []
    owned = equation.fixed < numbering.owned
    size = max_norm(numbering.comm, state) or 1.0
    test = state / size
    if not any(b.space.element.needs_dof_transformations for b in blocks_of(equation.space)):
        test = test * (test > 0) + 0.5
    with np.errstate(all="ignore"):
        for time in (end * 0.382, end):
            shaken = equation.force(state * (1 + SHAKE * np.cos(np.arange(len(state)))), time)
            at_rest = equation.force(state, time)
            for field in equation.derivatives:
                field.stand_for(state)
            moving = equation.system.residual(0 * state) - at_rest
            boundary = equation.boundary_values(time)[owned] * equation.constraints.declared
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
    totals = numbering.comm.allreduce(np.array(sums))
    for field in equation.derivatives:
        field.move_to(end * 0.382)
    orders = [[f.order.low, f.order.high, f.reading.mean_order] for f in equation.derivatives]
    varying = [f.order.nodal * state for f in equation.derivatives if f.order.mixture is None]
    moments = [
        (numbering.sum(m[: numbering.owned].sum()), numbering.sum(abs(m[: numbering.owned]).sum()))
        for m in varying
    ]
    return {
        "alpha": orders,
        "alpha in space": [{"value": value, "noise": SUMMING * size} for value, size in moments],
        "equation or data": [{"value": value, "noise": noise} for value, noise in totals.tolist()],
    }


def first_difference(stored: Description, present: Description) -> str | None:
    """Return the name of the first entry that differs."""
    names = [name for name in present if name in stored or name not in LATER]
    return next((name for name in names if not _alike(stored.get(name), present[name])), None)


def _alike(stored: object, present: object) -> bool:
    """Tell whether two entries of a description agree, to within what each kind may differ by."""
    if isinstance(stored, dict) and isinstance(present, dict):
        gap = abs(stored["value"] - present["value"])
        return gap <= SAME_SUM * abs(stored["value"]) + stored["noise"]
    if isinstance(stored, list) and isinstance(present, list | tuple):
        return len(stored) == len(present) and all(map(_alike, stored, present))
    if isinstance(stored, float) and isinstance(present, float):
        return abs(stored - present) <= SAME_SETTING * abs(stored)
    return stored == present
