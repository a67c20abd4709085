"""What a fit refuses before its first run, beyond what `fracfem run` would."""

from collections.abc import Sequence

import numpy as np

from fracfem.cases.case import Case, Curve, Fit
from fracfem.errors import InputError
from fracfem.jobs.fitting.runs.trials import Model
from fracfem.jobs.fitting.searching.sensitivities import OFFSET
from fracfem.jobs.fitting.searching.unknowns import Unknown
from fracfem.schemes.grids import SAME_TIME


def check_data(case: Case, fit: Fit) -> None:
    """Refuse data that are too few, or that a residual cannot take."""
    points, count = sum(len(curve.values) for curve in fit.curves), len(fit.vary)
    if points <= count:
        raise InputError(
            f"There are too few points: {points}, for {count} in `fit.vary`. Error bars need more "
            "points than parameters. Add data, or vary fewer."
        )
    for curve in fit.curves:
        for row in np.flatnonzero(curve.values <= 0)[:1] if curve.logarithmic else ():
            raise InputError(
                f"`{curve.key}.residual` = 'log' needs positive data, and "
                f"{_datum(case, curve, row)}. Leave such rows out, or use 'linear' with a `sigma`."
            )
        for row in np.flatnonzero(~(np.isfinite(curve.sigmas) & (curve.sigmas > 0)))[:1]:
            raise InputError(
                f"`{curve.key}.sigma` must be positive, and is {curve.sigmas[row]:g} where "
                f'{_datum(case, curve, row)}. Add a floor, as in "0.01 + 0.05*abs(value)".'
            )
        if curve.times.max() > case.time.end * (1 + SAME_TIME):
            raise InputError(
                f"`{curve.key}` has data until t = {curve.times.max():g}, after `time.end` = "
                f"{case.time.end:g}. Remove `time.end`, which then follows the data."
            )


def check_unknowns(model: Model, unknowns: Sequence[Unknown]) -> None:
    """Refuse a parameter that the case cannot take a small change of, or that weighs the data."""
    start = {unknown.name: unknown.start for unknown in unknowns}
    curves = model.read(start)[1].curves
    for unknown in unknowns:
        name, refusals = unknown.name, []
        offset = OFFSET * (unknown.unit(unknown.start) or OFFSET**3)
        for value in (unknown.start + offset, unknown.start - offset):
            try:
                moved = model.read(start | {name: value})[1].curves
            except InputError as error:
                refusals.append(error)
                continue
            for curve, other in zip(curves, moved, strict=True):
                if curve.sigma.tree is not other.sigma.tree:
                    raise InputError(
                        f"`{curve.key}.sigma` depends on {name}, which varies. The fit would then "
                        "raise sigma in place of meeting the data. Give it a fixed value."
                    )
                if _reweighed(curve, other):
                    raise InputError(
                        f"`data.{curve.data}.scale` depends on {name}, which varies. The fit would "
                        "then shrink the residuals by rescaling the data. Put the factor in "
                        f"`{curve.key}.model`."
                    )
        if len(refusals) == 2:
            raise InputError(f"{name} cannot vary, since it takes no small change. {refusals[0]}")


def _reweighed(curve: Curve, other: Curve) -> bool:
    """Whether the same relative miss gives another residual, since the data have been scaled."""
    if curve.values.shape != other.values.shape:
        return False
    ours, theirs = ((1 if c.logarithmic else c.values) / c.sigmas for c in (curve, other))
    return not np.allclose(ours, theirs, rtol=1e-12, atol=0)


def _datum(case: Case, curve: Curve, row: int) -> str:
    data = case.data[curve.data]
    return f"line {data.rows.lines[row]} of '{data.request.file.name}' has {curve.values[row]:g}"
