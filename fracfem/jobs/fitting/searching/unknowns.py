"""The parameters that vary: their bounds, and the coordinates in which the search moves them."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from fracfem.cases.case import Document, Fit
from fracfem.errors import InputError
from fracfem.jobs.fitting.runs.trials import Values

# The ranges of an order, with the open ends moved inside. A wave's is also that of `beta`.
SUBDIFFUSION, WAVE = (0.01, 1.0), (1.001, 2.0)
ORDER_UNIT = 0.2  # a change of order that matters about as much as a factor of e in a rate
# With a bound of 0, a parameter moves by factors until it is this share of its start.
NEAR_ZERO = 0.03
LARGEST_EXPONENT = 700
SEED, START_FACTOR, START_SHARE = 1, 10.0, 0.7


@dataclass(frozen=True)
class Unknown:
    """A parameter that varies. A change of 1 in its coordinate is a fair step, in any units.

    The coordinate is a logarithm if it keeps its sign, and is linear for an order. For any other it
    is linear up to `scale` and logarithmic beyond. A `scale` of 0 has yet to be measured.
    """

    name: str
    start: float
    low: float
    high: float
    kind: str  # "signed", "order" or "free"
    scale: float = 1.0

    def coordinate(self, value: float) -> float:
        if self.kind == "signed":
            sign = math.copysign(1, self.start)
            return sign * (math.log(abs(value)) if value else -math.inf)
        return value / ORDER_UNIT if self.kind == "order" else math.asinh(value / self.scale)

    def value(self, coordinate: float) -> float:
        """Return the value at a coordinate, or the nearest bound."""
        coordinate = min(max(coordinate, -LARGEST_EXPONENT), LARGEST_EXPONENT)
        if self.kind == "signed":
            sign = math.copysign(1, self.start)
            return self.clip(sign * math.exp(sign * coordinate))
        if self.kind == "order":
            return self.clip(ORDER_UNIT * coordinate)
        return self.clip(self.scale * math.sinh(coordinate))

    def clip(self, value: float) -> float:
        return float(min(max(value, self.low), self.high))

    def unit(self, value: float) -> float:
        """Return the change of the value for a change of 1 in the coordinate."""
        if self.kind == "signed":
            return abs(value)
        return ORDER_UNIT if self.kind == "order" else math.hypot(value, self.scale)


def unknowns_of(fit: Fit) -> list[Unknown]:
    """Return the parameters that vary, and refuse a start outside its bounds."""
    orders, unknowns = set(_orders(fit.document)), []
    for name, bounds in fit.vary.items():
        start = fit.values[name]
        if bounds and not bounds[0] <= start <= bounds[1]:
            raise InputError(
                f"{name} starts at {start:g}, outside its bounds [{bounds[0]:g}, {bounds[1]:g}] in "
                "`fit.vary`. Move the start, or widen the bounds."
            )
        if name in orders:
            low, high = bounds or (SUBDIFFUSION if start <= 1 else WAVE)
            low, high = min(max(low, SUBDIFFUSION[0]), start), min(high, WAVE[1])
            unknowns.append(Unknown(name, start, low, high, "order"))
            continue
        low, high = bounds or (0 if start > 0 else -math.inf, 0 if start < 0 else math.inf)
        if start and (not bounds or low > 0 or high < 0):
            unknowns.append(Unknown(name, start, low, high, "signed"))
        else:
            scale = abs(start) * (NEAR_ZERO if 0 in (low, high) else 1)
            unknowns.append(Unknown(name, start, low, high, "free", scale))
    return unknowns


def sole_order(fit: Fit) -> str | None:
    """Return the name of the equation's one order, if that varies."""
    written = fit.document["equation"].get("alpha")
    names = ["alpha", *(_aliases(written, fit.document) if isinstance(written, str) else ())]
    return next((name for name in names if name in fit.vary), None)


def other_starts(unknowns: Sequence[Unknown], count: int) -> list[Values]:
    """Return seeded points that spread evenly between the bounds, or else round the start."""
    generator, columns = np.random.default_rng(SEED), {}
    for unknown in unknowns:
        low, start, high = map(unknown.coordinate, (unknown.low, unknown.start, unknown.high))
        if unknown.kind == "order":  # the lowest orders are seldom right, and costly
            low = high - START_SHARE * (high - low)
        low = low if math.isfinite(low) else start - math.log(START_FACTOR)
        high = high if math.isfinite(high) else start + math.log(START_FACTOR)
        shares = (generator.permutation(count) + generator.random(count)) / max(count, 1)
        columns[unknown.name] = [unknown.value(low + share * (high - low)) for share in shares]
    return [{name: column[k] for name, column in columns.items()} for k in range(count)]


def _orders(document: Document) -> Iterator[str]:
    """Yield alpha, and the parameters that stand for an order on their own."""
    equation, curves = document["equation"], document["fit"]["curve"]
    alpha = equation.get("alpha")
    entries = list(alpha.values()) if isinstance(alpha, dict) else [*np.ravel([alpha])]
    entries.append(equation.get("beta"))
    ends = equation.get("alpha_distribution", {})
    entries += [end for key, end in ends.items() if key.strip().lower() != "density"]
    names = {"alpha", *(name for entry in entries for name in _aliases(entry, document))}
    yield from names
    for curve in curves if isinstance(curves, list) else [curves]:
        own = {key.strip().lower(): entry for key, entry in curve.items()}.get("parameters", {})
        for name in names.intersection(own):
            yield from _aliases(own[name], document)


def _aliases(written: object, document: Document) -> Iterator[str]:
    """Yield the parameter that an expression consists of, then the one that defines that."""
    parameters = document.get("parameters", {})
    while isinstance(written, str) and (name := written.strip("() \t")) in parameters:
        yield name
        written = parameters[name]
