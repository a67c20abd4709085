"""The terms of a form that are free of the new u, summed once a step."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fracfem.assembly.clock import Clock, Timed
from fracfem.assembly.equations.fields import InterpolantField
from fracfem.assembly.equations.parts import Load, Product
from fracfem.assembly.matrices import GivenVector


@dataclass
class Data:
    """The coefficients and interpolants that some terms read, which follow the time alone."""

    clock: Clock
    timed: list[Timed]
    interpolants: list[InterpolantField]

    def move_to(self, time: float) -> None:
        self.clock.set(time, self.timed)
        for field in self.interpolants:
            field.update(field.array)


@dataclass
class Sources:
    """Sums the terms that are free of the new u.

    They are stored vectors, stored matrices that act on interpolants, and a form for all the rest.
    """

    loads: list[Load]
    products: list[Product]
    assembled: GivenVector | None
    data: Data

    def averaged(self, times: Sequence[tuple[float, float]]) -> np.ndarray | None:
        """Sum the terms over pairs of a time and its weight. None stands for zero."""
        if not self.loads and not self.products and self.assembled is None:
            return None
        terms = []
        shares = [0.0] * len(self.loads)
        for time, weight in times:
            self.data.move_to(time)
            for index, load in enumerate(self.loads):
                if load.stale:  # its share so far belongs to the vector that it still holds
                    if shares[index]:
                        terms.append(shares[index] * load.operator.array)
                    shares[index] = 0.0
                    load.refresh()
                shares[index] += weight * load.factor()
            for part in self.products:
                part.refresh()
                terms.append(weight * part.factor() * (part.operator @ part.field.array))
            if self.assembled is not None:
                terms.append(weight * self.assembled.assemble())
        terms += [s * load.operator.array for s, load in zip(shares, self.loads, strict=True) if s]
        return sum(terms[1:], terms[0]) if terms else None
