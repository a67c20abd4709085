"""Whether the mesh or the steps are coarse enough to move the answer of a fit."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from fracfem.cases.case import Case
from fracfem.jobs.fitting.estimates import scatter, standard_errors
from fracfem.jobs.fitting.runs.residuals import by_curve, exact
from fracfem.jobs.fitting.runs.trials import Model, Trial
from fracfem.jobs.fitting.searching.descent import Optimum
from fracfem.jobs.levels import refined
from fracfem.schemes.grids import ACCURACIES

NOTABLE = 1 / 3  # of a standard error
NEGLIGIBLE = 1e-5  # in the coordinates, however small the errors
TAIL_ERROR = 0.01  # a relative error of the model that no logarithmic residual minds


def coarseness(model: Model, best: Optimum, case: Case) -> Iterator[str]:
    """Run once more with a finer mesh and steps. If that matters, find which of them it is."""
    values = best.trial.values
    both = model.attempt(values, change=lambda own: refined(_finer_steps(own), space=1))
    if both is None:
        yield f"The mesh was not checked, since the run on a finer one fails. {model.failure}"
    elif not _moves(best, best.trial, both) and not any(_tails(best, both, case)):
        return
    in_time = model.attempt(values, change=_finer_steps)
    if in_time is None:
        yield f"The steps were not checked, since the run on finer ones fails. {model.failure}"
    parts = [
        ("The steps are", "finer ones move", best.trial, in_time, _cure(case)),
        ("The mesh is", "a finer one moves", in_time, both, "Raise `mesh.refine` by 1."),
    ]
    found = [(part, _moves(best, part[2], part[3])) for part in parts]
    if not any(moves for _, moves in found):
        part = ("The mesh and the steps are", "finer ones move", best.trial, both, "Refine both.")
        found = [(part, _moves(best, best.trial, both))]
    for (what, finer, _, _, cure), moves in found:
        if moves:
            yield f"{what} coarse enough to move the answer: {finer} {moves}. {cure}"
    yield from _tails(best, in_time or best.trial, case)


def _moves(best: Optimum, before: Trial | None, after: Trial | None) -> str:
    """Say which parameter a change of the model moves most, if it moves any notably."""
    if before is None or after is None:
        return ""
    shifts = -best.jacobian.inverse @ (exact(after) - exact(before))
    notable = []
    for unknown, shift, error in zip(best.unknowns, shifts, standard_errors(best), strict=True):
        least = NEGLIGIBLE * unknown.unit(best.trial.values[unknown.name])
        if abs(shift) > np.maximum(NOTABLE * error, least):
            words = f"{unknown.name} by {shift:+.2g}, where its standard error is {error:.2g}"
            notable.append((abs(shift) / max(error, least), words))
    return max(notable)[1] if notable else ""


def _tails(best: Optimum, finer: Trial, case: Case) -> Iterator[str]:
    """Warn of logarithmic residuals that the error in time may spoil, or is seen to."""
    trial = best.trial
    for curve, reading, ours, theirs in zip(
        trial.curves, trial.readings, by_curve(trial), by_curve(finer), strict=True
    ):
        allowed = np.maximum(scatter(best), TAIL_ERROR / curve.sigmas)
        promised = (case.time.accuracy or 0.0) * np.abs(reading.values).max()
        if curve.logarithmic and (
            promised > curve.values.min() or (np.abs(theirs - ours) > allowed).any()
        ):
            yield (
                f"The steps are too coarse for the tail of `{curve.key}`, whose data fall to "
                f"{curve.values.min() / curve.values.max():.1g} of their peak. {_cure(case)}"
            )


def _finer_steps(case: Case) -> Case:
    time = case.time
    if time.accuracy:
        return replace(case, time=replace(time, accuracy=max(time.accuracy / 10, ACCURACIES[0])))
    if time.tolerance:
        return replace(case, time=replace(time, tolerance=time.tolerance / 3))
    return refined(case, time=1)


def _cure(case: Case) -> str:
    if case.time.steps:
        return "Raise `time.steps`, or give a `time.accuracy` in their place."
    return f"Lower `time.{'tolerance' if case.time.tolerance else 'accuracy'}`."
