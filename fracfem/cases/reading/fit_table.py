"""The table [fit], with its curves."""

from collections import defaultdict
from collections.abc import Callable
from typing import Any

import numpy as np

from fracfem.cases.case import Curve, Equation, Experiment, Fit, Measures
from fracfem.cases.reading.data_tables import DataReader
from fracfem.cases.reading.measure_table import MeasureReader
from fracfem.cases.reading.scope import VARIABLES, Scope, describe
from fracfem.cases.reading.table import Table
from fracfem.errors import InputError, suggest
from fracfem.expressions.tree import AXES

KEYS = ("vary", "starts", "curve")
CURVE_KEYS = ("data", "model", "time", "shift", "residual", "sigma", "parameters")
MOST_STARTS = 10_000

# What the names in an expression stand for, and the tables of data.
type Context = tuple[Scope, DataReader]


def read_fit(
    written: object,
    equation: Equation,
    measures: Any,  # the table [measures] as written, which is checked already
    context: Context,
    changed: Callable[[dict[str, float]], Context],
) -> Fit:
    """Read [fit]. `changed` gives the context in which some parameters have other values."""
    scope = context[0]
    table = Table("fit", written, scope, KEYS)
    values = dict(scope.parameters)
    if isinstance(equation.alpha, float):
        values["alpha"] = equation.alpha
    vary = _vary(table, values)
    if not table.listed("curve", []):
        raise InputError("[fit] needs a [[fit.curve]], with the `data` and the `model` to compare.")
    starts = table.whole("starts", 1, 1)
    if starts > MOST_STARTS:
        raise table.error("starts", f"can be at most {MOST_STARTS:,}, not {starts:,}.")

    alike: dict[frozenset[tuple[str, float]], list[int]] = defaultdict(list)
    tables = [
        Table(f"fit.curve.{number}", entry, scope, CURVE_KEYS)
        for number, entry in enumerate(table.listed("curve"), 1)
    ]
    for index, curve in enumerate(tables):
        alike[frozenset(_own_parameters(curve, values).items())].append(index)
    curves: dict[int, Curve] = {}
    experiments = []
    for changes, indices in alike.items():
        own, data = changed(dict(changes)) if changes else context
        reader = MeasureReader(measures, own)
        for index in indices:
            tables[index].scope = own
            curves[index] = _curve(tables[index], data, reader)
        members = tuple(curves[index] for index in indices)
        models = {curve.key: curve.model for curve in members if curve.points is None}
        measured = Measures(models, tuple(reader.quantities))
        experiments.append(Experiment(dict(changes), members, measured))
        scope.unused &= own.unused
    return Fit(
        vary=vary,
        values={name: values[name] for name in vary},
        starts=starts,
        curves=tuple(curves[index] for index in sorted(curves)),
        experiments=tuple(experiments),
    )


def _vary(table: Table, values: dict[str, float]) -> dict[str, tuple[float, float] | None]:
    written = table.get("vary")
    listed: list[tuple[object, object]] = [(word, []) for word in table.listed("vary")]
    vary: dict[str, tuple[float, float] | None] = {}
    for word, ends in written.items() if isinstance(written, dict) else listed:
        name = _name(table, "vary", word, values)
        if name in vary:
            raise table.error("vary", f"has '{name}' twice. Keep one.")
        key = f"vary.{name}"
        if not isinstance(ends, list) or len(ends) not in (0, 2):
            raise table.error(key, f"takes [low, high], or [] for no bounds, not {describe(ends)}.")
        bounds = [table.as_expression(key, end).tree.value for end in ends]
        if bounds and not bounds[0] < bounds[1]:
            raise table.error(key, f"takes [low, high], with low < high, not {bounds}.")
        vary[name] = (bounds[0], bounds[1]) if bounds else None
    if not vary:
        raise table.error("vary", f"is empty. Name what to fit. {suggest('', values)}")
    return vary


def _name(table: Table, key: str, word: object, values: dict[str, float]) -> str:
    """Return the name of a parameter, or alpha where that is one number."""
    if not isinstance(word, str):
        raise table.error(key, f"takes names in quotes, not {describe(word)}.")
    name = word.strip()
    if name not in values and name.lower() == "alpha":
        name = "alpha"
        if name not in values:
            raise table.error(
                key,
                "has 'alpha', but the case does not give the order as one number. Write the "
                "order with [parameters], and name those.",
            )
    if name not in values:
        raise table.error(
            key, f"has '{name}', which is not in [parameters]. {suggest(name, values)}"
        )
    return name


def _own_parameters(table: Table, values: dict[str, float]) -> dict[str, float]:
    written = table.get("parameters", {})
    if not isinstance(written, dict):
        raise table.error("parameters", f"takes a table: {{ speed = 2 }}, not {describe(written)}.")
    return {
        _name(table, "parameters", word, values): table.as_number(f"parameters.{word}", value)
        for word, value in written.items()
    }


def _curve(table: Table, data: DataReader, measures: MeasureReader) -> Curve:
    name = table.get("data")
    if not isinstance(name, str) or name not in data.names:
        raise table.error(
            "data",
            f"must name a [data.NAME] table, and {describe(name)} is none. "
            + suggest(str(name), data.names),
        )
    rows = data.data(name, table.scope).rows
    if "time" in table:
        clock = np.full(len(rows.values), table.as_number("time", table.get("time")))
        points, axes = rows.arguments, dict(zip(AXES, rows.arguments.T, strict=False))
        model = table.expression("model", VARIABLES, "u")
    elif rows.arguments.shape[1] > 1:
        raise table.error(
            "data",
            f"has {rows.arguments.shape[1]} arguments, and a curve in time takes one. Choose two "
            "`columns`, or give the curve the `time` of its profile.",
        )
    else:
        clock, points, axes = rows.arguments[:, 0], None, {}
        model = measures.expression(table.get("model"), f"{table.name}.model")
    sigma = table.expression("sigma", ("t", "value", *axes), 1)
    return Curve(
        key=table.name,
        data=name,
        model=model,
        shift=table.as_number("shift", table.get("shift", 0)),
        logarithmic=table.choice("residual", ("linear", "log"), "linear") == "log",
        sigma=sigma,
        clock=clock,
        points=points,
        values=rows.values,
        sigmas=sigma.tree.evaluate(t=clock, value=rows.values, **axes) + np.zeros(len(clock)),
    )
