"""The order of a derivative, evaluated and checked."""

from functools import cached_property

import basix
import numpy as np
import ufl
from dolfinx import fem
from ufl.core.expr import Expr

from fracfem.assembly.clock import Clock, timed_among
from fracfem.assembly.compiling import compile_expression
from fracfem.assembly.nodal import Component, NodalValues, block_components, local_length
from fracfem.assembly.watching import Watch
from fracfem.errors import InputError
from fracfem.forms.blocked.separating import blocks_held
from fracfem.forms.operators import Derivative
from fracfem.forms.pointwise import Pointwise, is_uniform
from fracfem.forms.traversal import differentiates
from fracfem.parallel import together
from fracfem.schemes.kernels import Orders

# Orders that differ by less are one order, whose mean over a node's cells was rounded.
SAME_ORDER = 1e-14


class Order:
    """Evaluates the order of one derivative, and refuses values that are out of range.

    The order is a constant `mixture`, or else has `nodal` values. It ranges from `low` to `high`.
    """

    def __init__(self, operator: Derivative, V: fem.FunctionSpace, clock: Clock) -> None:
        self._operator, self._space, self._clock = operator, V, clock
        self.expression: Expr = operator.order
        self.inputs = [part for part in operator.inputs if part is not clock.t]
        self._timed = timed_among(self.inputs)
        # Whether it depends on t, and the time for which it is evaluated.
        self.moves = bool(self._timed) or len(self.inputs) < len(operator.inputs)
        self.time = 0.0
        self.watch = Watch(V.mesh.comm, self.inputs)
        self.quadrature_degree = 2 * V.ufl_element().embedded_superdegree + 2
        self.mixture: Orders | None = None
        self.nodal = np.zeros(0)
        self.low = self.high = 0.0
        self.evaluate()

    def evaluate(self) -> None:
        """Read the order from the present values of its inputs. Collective."""
        order = self.expression
        self.mixture = None
        if self.moves:
            self._clock.set(self.time, self._timed if self.inputs else None)
        if isinstance(order, Expr) and is_uniform(order):
            order = float(_snapped(Pointwise(order)()))
            self._operator.check([order], self._when)
        if isinstance(order, Expr):
            self._evaluate_in_space()
            if self.low < self.high:
                self._refuse_gradients()
                return
            order = self.low
        mixture = order if isinstance(order, Orders) else Orders([order], [1.0])
        kept = [pair for pair in zip(mixture.orders, mixture.weights, strict=True) if pair[1]]
        self.mixture = Orders(*zip(*kept, strict=True))
        self.low, self.high = min(self.mixture.orders), max(self.mixture.orders)

    def update_to(self, time: float) -> bool:
        """Have the user's `update` set the inputs for this time, and tell whether any changed."""
        self._clock.set(time, self._timed)
        return bool(self.watch.pending())

    @property
    def follows_update(self) -> bool:
        """Whether the user's `update` may change it."""
        return self._clock.has_update and bool(self.watch.watched)

    @property
    def may_change(self) -> bool:
        """Whether t or the user may change it during a run."""
        return self.moves or bool(self.watch.watched)

    @property
    def varies_in_both(self) -> bool:
        """Whether it depends on t and may vary in space."""
        return self.moves and not is_uniform(self.expression)

    @property
    def _when(self) -> str:
        return f" at t = {self.time:.6g}" if self.moves else ""

    def _evaluate_in_space(self) -> None:
        """Find the order at the nodes, check it, and find its range over all ranks."""
        self.nodal = np.zeros(local_length(self._space))
        samples = []
        for part, values in self._samplers:
            with np.errstate(all="ignore"):
                self.nodal[part.dofs] = _snapped(values())
            samples.append((self.nodal[part.dofs], part.points))
        if self._operator.projected:
            samples.append(self._inside_cells())
        comm = self._space.mesh.comm
        with together(comm):
            for values, points in samples:
                for place in (values.argmin(), values.argmax()) if len(values) else ():
                    where = ", ".join(
                        f"{x:.6g}" for x in points[place, : self._space.mesh.geometry.dim]
                    )
                    self._operator.check([values[place]], f" at the point ({where}){self._when}")
        found = np.concatenate([values for values, _ in samples])
        ends = np.array(comm.allgather((found.min(initial=2.0), found.max(initial=0.0))))
        self.low, self.high = float(ends[:, 0].min()), float(ends[:, 1].max())
        np.maximum(self.nodal, self.low, out=self.nodal)  # for blocks that the derivative lacks

    def _refuse_gradients(self) -> None:
        """Refuse a gradient of u under the derivative, if the order varies inside a cell.

        The gradient is taken last, which is the same only if no cell has two orders.
        """
        if not differentiates(self._operator.ufl_operands[0], self._space):
            return
        by_cell = [self.nodal[part.dofs][part.space.dofmap.list] for part, _ in self._samplers]
        varies = any((np.ptp(orders, axis=1) > SAME_ORDER).any() for orders in by_cell)
        if self._space.mesh.comm.allreduce(int(varies)):
            name = type(self._operator).__name__
            raise InputError(
                f"{name} with an order that varies in space cannot hold a gradient of u, since the "
                f"two do not commute. Write grad({name}(u, order)) if that is meant, give each "
                "region a term with a constant order, or make the gradient an unknown."
            )

    @cached_property
    def _samplers(self) -> list[tuple[Component, NodalValues]]:
        blocks = blocks_held(self._operator.ufl_operands[0], self._space)
        parts = block_components(blocks, "An order that varies in space", nodal=True)
        return [(part, NodalValues(self.expression, part)) for part in parts]

    def _inside_cells(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the order at the quadrature points of the cells, and those points."""
        mesh = self._space.mesh
        points, _ = basix.make_quadrature(mesh.basix_cell(), self.quadrature_degree)
        both = ufl.as_vector([self.expression, *ufl.SpatialCoordinate(mesh)])
        cells = np.arange(mesh.topology.index_map(mesh.topology.dim).size_local, dtype=np.int32)
        values = compile_expression(both, points, mesh.comm).eval(mesh, cells)
        values = values.reshape(-1, len(both))
        return _snapped(values[:, 0]), values[:, 1:]


def _snapped(orders: np.ndarray | float) -> np.ndarray:
    """Make 0 or 1 of an order that a formula has missed by rounding."""
    whole = np.round(orders)
    return np.where(np.abs(orders - whole) <= SAME_ORDER, whole, orders)
