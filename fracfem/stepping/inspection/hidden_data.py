"""The jumps and pulses in the data that fall inside fixed steps, which cannot see them."""

import numpy as np

from fracfem.errors import InputError, warn
from fracfem.stepping.control.automatic.spreads import Spreads
from fracfem.stepping.control.automatic.survey import Signal, Survey
from fracfem.stepping.iterator import Run

# A jump matters if its timing is off by this share of how long the data last, for its size.
MISTIMED = 2e-3
# One that lies this share of a step from the step's end is on it.
ON_THE_END = 1e-6
# A pulse matters if it leaves the values at its step's ends by this share of the data, or by the
# second if it moves through space.
PULSE, MOVING_PULSE = 0.1, 0.5
# So does a flank that leaves the straight line by this share, and with that share of all that acts.
FLANK, FLANK_AMOUNT = 0.25, 0.02
STRAIGHT = 1e-2


def warn_of_hidden_data(run: Run) -> None:
    """Warn if a run's fixed steps will miss or mistime a part of the data. Collective."""
    equation, times = run._equation, run._timeline.times
    try:
        survey = Survey(equation, run._timeline.end, STRAIGHT)
    except InputError:  # they jump too often to count
        _warn("jump", None)
        return
    if not survey.signals:
        return
    spreads, state = Spreads(equation), equation.u.copy()
    with np.errstate(all="ignore"):
        state[equation.fixed] = np.nan_to_num(equation.boundary_values(survey.end))
        equation.clock.set(run.t)
        before, after = spreads.extents_of(state), spreads.extents_of(equation.u)
        contrast = spreads.contrast(spreads.joined(before, after, asked=True))
        jumps = np.union1d(survey.switches, survey.jumps)
        if len(found := _mistimed(survey, jumps, times, contrast)):
            _warn("jump", found[0])
        elif pulses := [
            t for s in survey.signals for t in _pulses(survey, s, jumps, times, contrast)
        ]:
            _warn("pulse", min(pulses))


def _warn(kind: str, time: float | None) -> None:
    where = "the steps" if time is None else f"a step, first at t = {time:.6g}"
    warn(
        f"The data {kind} inside {where}, and fixed steps do not see that well. Name a "
        "`time.accuracy` in place of `steps`, and the steps will follow the data."
    )


def _mistimed(survey: Survey, jumps: np.ndarray, times: np.ndarray, contrast: float) -> np.ndarray:
    """Return the jumps that lie inside a step, where that matters."""
    scales = np.array([signal.scale(contrast) for signal in survey.signals])
    shares = (survey.sizes_of_jumps(jumps) / scales[:, None]).max(axis=0)
    jumps, shares = jumps[shares > MISTIMED], shares[shares > MISTIMED]
    steps = times.searchsorted(jumps).clip(1, len(times) - 1)
    sizes = times[steps] - times[steps - 1]
    inside = np.minimum(times[steps] - jumps, jumps - times[steps - 1]) > ON_THE_END * sizes
    gaps = np.diff(np.r_[0.0, jumps, survey.end])
    gaps[gaps < ON_THE_END * np.r_[sizes, 0.0]] = np.inf  # two spellings of one time
    lasting = np.minimum(gaps[:-1], gaps[1:])
    return jumps[inside & (shares * np.minimum(sizes / (2 * lasting), 1.0) > MISTIMED)]


def _pulses(
    survey: Survey, signal: Signal, jumps: np.ndarray, times: np.ndarray, contrast: float
) -> list[float]:
    """Return the sampled times at which a signal is far from what the ends of its step show."""
    steps = times.searchsorted(survey.times).clip(1, len(times) - 1)
    starts, ends = times[steps - 1], times[steps]
    first, last = signal.at(starts), signal.at(ends)
    # Data may be singular at t = 0, where they are not read.
    if signal.is_singular:
        first[steps == 1] = signal.values[0]
    values, scale = signal.values, signal.scale(contrast)
    beyond = np.abs(values - values.clip(np.minimum(first, last), np.maximum(first, last)))
    smooth = ~np.isin(steps, times.searchsorted(jumps * (1 + ON_THE_END**2)))
    smooth &= ~np.isin(steps, times.searchsorted(jumps * (1 - ON_THE_END**2)))
    hidden = smooth & (beyond.max(axis=1) > (MOVING_PULSE if signal.ragged else PULSE) * scale)
    if values.shape[1] == 1:
        along = (survey.times - starts) / (ends - starts)
        gaps = np.abs(values - first - along[:, None] * (last - first))[:, 0]
        amount = np.abs(values[:, 0] - np.median(values)) @ np.diff(survey.times, prepend=0.0)
        steep = (gaps > FLANK * scale) & (gaps * (ends - starts) > FLANK_AMOUNT * amount)
        hidden |= smooth & steep & (steps > 1)
    return survey.times[hidden][:1].tolist()
