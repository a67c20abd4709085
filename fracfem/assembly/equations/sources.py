"""The terms of a form that are free of the new u, summed once a step."""

from collections.abc import Sequence

import numpy as np

from fracfem.assembly.clock import Clock, Timed
from fracfem.assembly.equations.fields import InterpolantField
from fracfem.assembly.equations.parts import Part
from fracfem.assembly.matrices import LocalVector


class Sources:
    def __init__(
        self,
        parts: list[Part],
        assembled: LocalVector | None,
        interpolants: list[InterpolantField],
        clock: Clock,
        timed: list[Timed],
    ) -> None:
        """Each part is a stored vector, or a stored matrix with one of the `interpolants`."""
        self.parts, self._assembled, self._interpolants = parts, assembled, interpolants
        self._clock, self._timed = clock, timed

    def averaged(self, times: Sequence[tuple[float, float]]) -> np.ndarray | None:
        """By a rule of times and weights. None stands for zero."""
        if not self.parts and self._assembled is None:
            return None
        terms, shares = [], [0.0] * len(self.parts)
        for time, weight in times:
            self._clock.set(time, self._timed)
            for field in self._interpolants:
                field.update(field.array)
            for index, part in enumerate(self.parts):
                if part.field is None:
                    shares[index] += weight * part.factor()
                else:
                    terms.append(weight * part.factor() * (part.operator @ part.field.array))
            if self._assembled is not None:
                terms.append(weight * self._assembled.assemble())
        terms += [s * part.operator.array for s, part in zip(shares, self.parts, strict=True) if s]
        return sum(terms[1:], terms[0]) if terms else None
