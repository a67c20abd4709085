"""A spread that u is sure to reach, where the data have yet to begin.

The steps go by the spread so far. So they would follow the noise that opens a table row by row, and
the far tail of a bell through hundreds of powers of ten. Rounding is such a noise too: 1 − cos t is
a staircase near t = 0. One trial step under the data at their peak shows how far these must move u.
"""

from typing import NamedTuple

import numpy as np

from fracfem.schemes.polynomial.pieces import Pieces
from fracfem.solvers.failures import StepFailure
from fracfem.stepping.control.automatic.survey import Signal, Survey
from fracfem.stepping.histories import Histories
from fracfem.stepping.posing.equation import Equation
from fracfem.stepping.stepper import Stepper

# Data open with noise if they turn so many times before they have moved by this share.
TURNS, QUIET = 4, 1e-3
# The peak lasts while all data stay within this share of their range, and at most that of the run.
NEAR, LONGEST = 0.25, 1 / 30
# This share of the trial's move is sure.
SURE = 0.25
# Data that are not noisy are followed from this share of that move on.
DAWN = 1e-3


class Peak(NamedTuple):
    """The peak of some data, which open with noise if they are `noisy`."""

    time: float
    length: float
    noisy: bool


def peak_ahead(survey: Survey, *, from_rest: bool) -> Peak | None:
    """Return the peak of data that open with noise, or that rise from 0 while a field is even."""
    noisy = list(filter(_opens_with_noise, survey.signals))
    rising = filter(_rises_from_zero, survey.signals if from_rest else ())
    signal = noisy[0] if noisy else next(rising, None)
    if signal is None:
        return None
    peak, times = int(_departures(signal, 0).argmax()), survey.times
    far = np.any([_departures(s, peak) > NEAR * s.range for s in survey.signals], axis=0)
    places = np.flatnonzero(far)
    before = int(places[places < peak].max(initial=0))
    after = int(places[places > peak].min(initial=len(times) - 1))
    inner, outer = times[max(after - 1, peak)] - times[before + 1], times[after] - times[before]
    length = min(float(inner + NEAR * (outer - inner)), LONGEST * survey.end)
    return Peak(float(times[peak]), length, bool(noisy))


def promised_spreads(
    equation: Equation,
    histories: Histories,
    pieces: Pieces,
    stepper: Stepper,
    peak: Peak,
) -> np.ndarray | float:
    """Try the first step with the data of a peak, and return a spread by subfield. Collective."""
    is_singular = any(field.reading.anchor == "value" for field in equation.derivatives)
    if is_singular and equation.numbering.anywhere(equation.previous != 0):
        return 0.0  # under a Riemann-Liouville derivative, a first step is unlike any later one
    time, length, _ = peak
    stand_ins = equation.clock.stand_ins
    if length in stand_ins:
        return 0.0
    stencil = pieces.propose(1, length, 1, 1)
    histories.replan()
    stand_ins[length] = time
    try:
        stepper.attempt(1.0, stencil.forecasts[:1])
    except StepFailure:
        return 0.0
    finally:
        del stand_ins[length]
    moves = equation.subfields.largest(stepper.increment)[0]
    return SURE * np.where(np.isfinite(moves), moves, 0.0)


def _opens_with_noise(signal: Signal) -> bool:
    quiet = signal.values[: int((_departures(signal, 0) > QUIET * signal.range).argmax())]
    changes = np.diff(quiet.sum(axis=1))
    return bool(np.count_nonzero(np.diff(np.sign(changes[changes != 0]))) >= TURNS)


def _rises_from_zero(signal: Signal) -> bool:
    is_gradual = signal.changes[-1] > TURNS
    return bool(is_gradual and np.abs(signal.at(np.zeros(1))).max() <= QUIET * signal.size)


def _departures(signal: Signal, place: int) -> np.ndarray:
    """Return how far a signal is at each sampled time from its values at one of them."""
    return np.abs(signal.values - signal.values[place]).max(axis=1)
