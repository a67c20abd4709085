"""A derivative of varying order, as its L2 projection onto the space.

The projection is the nodal derivative plus a correction that vanishes where u is given. The nodal
system, which is sparse, then serves as the preconditioner.
"""

import math

import numpy as np
import ufl
from dolfinx import fem, la
from ufl.algorithms import expand_derivatives

from fracfem.assembly.batched.assemblers import repeated_matrix, repeated_vector
from fracfem.assembly.clock import Clock
from fracfem.assembly.equations.derivatives import DerivativeField
from fracfem.assembly.equations.fields import Slope
from fracfem.assembly.matrices import GivenVector, LocalMatrix
from fracfem.assembly.numbering import Numbering
from fracfem.forms.rewriting import Slot
from fracfem.history.readings import Terms
from fracfem.solvers.linear.solver import LinearSolver
from fracfem.solvers.linear.steady import REDUCTION, solver_for


class ProjectedField(DerivativeField):
    """The values of a time derivative that is projected onto the space, where its order varies."""

    # `read_order` makes these for an order that varies: the past and the lead by channel, and
    # the forms of the past, of the lead and of the mass.
    _channels: list[fem.Function]
    _leads: fem.Constant
    _log_reference: fem.Constant
    _load: GivenVector
    _weighted: LocalMatrix
    _mass: LocalMatrix

    def __init__(
        self,
        slot: Slot,
        clock: Clock,
        span: float,
        tolerance: float,
        numbering: Numbering,
        *,
        plain: bool,
    ) -> None:
        self._numbering, self._plain = numbering, plain
        # Whether the forms hold the present step, and the leads for which `_weighted` was made.
        self._loaded = False
        self._assembled: tuple[tuple[float, ...], float] | None = None
        self._correction = np.zeros(0)
        self._solver: LinearSolver | None = None
        super().__init__(slot, clock, span, tolerance)

    @property
    def vectors(self) -> int:
        return super().vectors + (self.reading.channels if self.approximate else 0)

    def read_order(self) -> None:
        """Choose the reading, and compile the projection's forms if the order varies."""
        super().read_order()
        self.approximate = self.order.mixture is None
        if not self.approximate:  # with one order throughout, the derivative lies in the space
            return
        V = self.function.function_space
        order, count = self.order, self.reading.channels
        self._channels = [fem.Function(V) for _ in range(count)]
        self._leads = fem.Constant(V.mesh, np.zeros(count))
        self._log_reference = fem.Constant(V.mesh, 0.0)
        ends = fem.Constant(V.mesh, np.array([order.low, order.high]))
        place = 2 * (order.expression - ends[0]) / (ends[1] - ends[0]) - 1
        basis = [ufl.as_ufl(1.0), place]
        while len(basis) < count:
            basis.append(2 * place * basis[-1] - basis[-2])
        scale = ufl.exp(-order.expression * self._log_reference)
        past = sum(term * channel for term, channel in zip(basis, self._channels, strict=True))
        lead = sum(term * self._leads[index] for index, term in enumerate(basis))
        w, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        dx = ufl.Measure("dx", V.mesh, metadata={"quadrature_degree": order.quadrature_degree})
        load, weighted = scale * ufl.inner(past, v) * dx, scale * lead * ufl.inner(w, v) * dx
        self._load = repeated_vector(expand_derivatives(load), plain=self._plain)
        self._weighted = repeated_matrix(expand_derivatives(weighted), plain=self._plain)
        self._mass = LocalMatrix(ufl.inner(w, v) * dx, final=True)
        self.close()

    def set(
        self, slope: Slope, offset: np.ndarray | None, extremes: tuple[float, ...] = ()
    ) -> None:
        super().set(slope, offset, extremes)
        self._loaded = False

    def load(self, terms: Terms) -> None:
        """Take the lead and the past for the coming step, and assemble their forms."""
        if not self.approximate:
            return super().load(terms)
        V = self.function.function_space
        channels = terms.known @ terms.rows
        super().load(terms._replace(known=np.eye(len(channels)), rows=channels))
        if self._solver is None:
            self._mass.assemble()
            parallel = V.mesh.comm.size > 1
            self._solver = solver_for(self._mass, V, self._numbering, jacobi_first=parallel)
            self._correction = np.zeros(len(self.array))
            self._assembled = None
        for function, values in zip(self._channels, channels, strict=True):
            function.x.array[:] = values
        self._leads.value, self._log_reference.value = terms.lead, math.log(terms.reference)
        self._load.assemble()
        if self._assembled != (self.extremes, terms.reference):
            self._weighted.assemble()
            self._assembled = (self.extremes, terms.reference)
        self._loaded = True

    def update(self, increment: np.ndarray) -> None:
        super().update(increment)
        if self._loaded and self._solver is not None:
            defect = self._weighted @ increment + self._load.array - self._mass @ self.array
            self._solver.solve(self._numbering.gather(defect), self._correction, REDUCTION)
            self.array += self._correction

    def nodal_slope(self) -> Slope:
        """Return the lead's mean about each node, which also suits an order that jumps."""
        if not self._loaded:
            return self.slope
        sums = [channel.x for channel in self._channels[:2]]  # free until the next load
        for vector, matrix in zip(sums, (self._weighted, self._mass), strict=True):
            vector.array[:] = matrix.csr.diagonal()
            vector.scatter_reverse(la.InsertMode.add)
            vector.scatter_forward()
        return sums[0].array / sums[1].array

    def beyond_slope(self, change: np.ndarray) -> np.ndarray:
        if not self._loaded or self._solver is None:
            return super().beyond_slope(change)
        nodal = self.slope * change
        correction = np.empty_like(change)
        defect = self._weighted @ change - self._mass @ nodal
        self._solver.solve(self._numbering.gather(defect), correction, REDUCTION)
        return nodal + correction - self.nodal_slope() * change

    def close(self) -> None:
        if self._solver is not None:
            self._solver.close()
        self._solver = None
