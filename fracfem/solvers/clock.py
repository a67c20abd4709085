"""Time as the forms see it, and the coefficients that the user may change between steps."""

from collections.abc import Iterable

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from ufl.core.expr import Expr

from fracfem.forms.coefficients import FixedConstant, FixedFunction, TimedConstant, TimedFunction

type Timed = TimedConstant | TimedFunction


def timed_among(coefficients: Iterable[Expr]) -> list[Timed]:
    return [c for c in dict.fromkeys(coefficients) if isinstance(c, TimedConstant | TimedFunction)]


class Clock:
    def __init__(self, t: fem.Constant | None) -> None:
        self.t, self._value = t, np.zeros(()) if t is None else t.value
        self._shown: dict[int, float] = {}

    def set(self, time: float, timed: Iterable[Timed] = ()) -> None:
        """Move t, and those of the coefficients that are about to be read."""
        self._value[()] = time
        for coefficient in timed:
            if self._shown.get(id(coefficient)) != time:
                coefficient.set_time(time)
                self._shown[id(coefficient)] = time


class Watch:
    """Tells whether any of some constants and functions has changed since it last looked."""

    def __init__(self, comm: MPI.Comm, coefficients: Iterable[Expr]) -> None:
        self.watched = self.among(coefficients)
        self._functions = [c for c in self.watched if isinstance(c, fem.Function)]
        self._comm = comm
        for function in self._functions:
            function.x.scatter_forward()
        self._arrays = [c.x.array if isinstance(c, fem.Function) else c.value for c in self.watched]
        self._seen = [array.tobytes() for array in self._arrays]

    @staticmethod
    def among(coefficients: Iterable[Expr]) -> list[Expr]:
        known = FixedConstant | FixedFunction | TimedConstant | TimedFunction
        return [c for c in dict.fromkeys(coefficients) if not isinstance(c, known)]

    def changed(self) -> list[Expr]:
        """Collective if it watches a function."""
        if not self.watched:
            return []
        flags = np.array([a.tobytes() != b for a, b in zip(self._arrays, self._seen, strict=True)])
        if self._functions and self._comm.size > 1:
            self._comm.Allreduce(MPI.IN_PLACE, flags, MPI.LOR)
        for index in flags.nonzero()[0]:
            if isinstance(self.watched[index], fem.Function):
                self.watched[index].x.scatter_forward()
            self._seen[index] = self._arrays[index].tobytes()
        return [self.watched[index] for index in flags.nonzero()[0]]
