"""The measures of a case, laid on its mesh once for any number of runs."""

from collections.abc import Sequence

from mpi4py import MPI

import numpy as np

from fracfem.cases.building.builder import Setup
from fracfem.cases.building.ties import settled
from fracfem.cases.case import Measures
from fracfem.cases.measures.faces import faces_named
from fracfem.cases.measures.functionals import Integral, PointValue, Values, value_of
from fracfem.errors import InputError
from fracfem.stepping.inspection.face_terms import Faces


class Instruments:
    """Evaluates all that needs no memory of the run. Making it checks the names. Collective."""

    def __init__(self, measures: Measures, setup: Setup) -> None:
        setting, self.comm = setup.setting, setup.domain.mesh.comm
        measures = settled(measures, setting.case, setup.domain.mesh)
        self._trees = [expression.tree for expression in measures.named.values()]
        self.quantities = {f"#{k}": quantity for k, quantity in enumerate(measures.quantities)}
        self.faces: dict[str, Faces] = {}
        self.functionals: dict[str, PointValue | Integral] = {}
        for name, quantity in self.quantities.items():
            try:
                if quantity.kind == "flux":
                    self.faces[name] = faces_named(setting, quantity.on)
                elif quantity.kind != "cumulative":
                    kind = PointValue if quantity.kind == "at" else Integral
                    self.functionals[name] = kind(quantity, setting)
            except InputError as error:
                raise InputError(f"In `{quantity.key}`: {error}") from None
        # A mean and an integral of the same thing need only one sum.
        free = {
            name: self.quantities[name] for name, f in self.functionals.items() if not f.depends
        }
        keys = {name: (q.point, q.on, None if q.point else q.tree) for name, q in free.items()}
        distinct = {key: self.functionals[name] for name, key in keys.items()}
        self._distinct = list(distinct.values())
        self._places = {name: list(distinct).index(key) for name, key in keys.items()}
        self.parallel = self.comm.size > 1

    def totals(self, state: np.ndarray, values: Values) -> dict[str, float]:
        """Return the sums over all ranks for the functionals that read no other quantity."""
        shares = [float(functional.share(state, values)) for functional in self._distinct]
        totals = self.summed(shares).tolist() if self.parallel else shares
        return {name: totals[place] for name, place in self._places.items()}

    def summed(self, shares: Sequence[float] | np.ndarray) -> np.ndarray:
        """Add up the ranks' shares."""
        totals = np.array(shares, float)
        if self.parallel and totals.size:
            self.comm.Allreduce(MPI.IN_PLACE, totals)
        return totals

    def results(self, values: Values) -> list[float]:
        """Return the named measures, given all the quantities."""
        return [value_of(tree, values) for tree in self._trees]


class Moment:
    """One state at one time, with the quantities that are known of it so far. Collective."""

    def __init__(
        self, instruments: Instruments, state: np.ndarray, time: float, fluxes: np.ndarray
    ) -> None:
        self._instruments, self._state = instruments, state
        self.values = {"t": time} | dict(zip(instruments.faces, fluxes.tolist(), strict=True))
        self._totals = instruments.totals(state, self.values)

    def take(self, name: str) -> None:
        """Evaluate a functional, once all the quantities before it are known."""
        functional = self._instruments.functionals[name]
        if name not in self._totals:
            share = functional.share(self._state, self.values)
            self._totals[name] = self._instruments.summed([share]).item()
        self.values[name] = functional.finish(self._totals[name], self.values)
