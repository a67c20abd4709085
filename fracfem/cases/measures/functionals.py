"""The quantities that one state of u decides: values at points, integrals and means."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from operator import add, mul, neg, truediv

import numpy as np
from scipy.sparse import csr_array

from fracfem.assembly.nodal import local_length
from fracfem.cases.building.regions import Region
from fracfem.cases.building.setting import Setting
from fracfem.cases.case import Quantity
from fracfem.cases.measures.faces import facets_named
from fracfem.cases.measures.quadrature import Batch, over_cells, over_faces
from fracfem.errors import InputError
from fracfem.expressions.functions import OPERATIONS
from fracfem.expressions.structure import whole
from fracfem.expressions.tree import AXES, ONE, SPACE, Node, apply, number, variable
from fracfem.geometry.probes import Probes

# The time under "t", and the quantities that are known so far under "#0", "#1", …
type Values = Mapping[str, float]
# A term factor · shape(x) · u^power, whose factor is free of x and u.
type Monomial = tuple[Node, Node, int]

FIELD = SPACE | {"u"}
MOST_TERMS = 16
ARITHMETIC: dict[str, Callable[..., float]] = {"+": add, "*": mul, "/": truediv, "negate": neg}


class PointValue:
    """Evaluates at(g, x, y, z)."""

    # Whether `share` reads other quantities.
    depends = False

    def __init__(self, quantity: Quantity, setting: Setting) -> None:
        assert quantity.tree is not None
        V, self._tree = setting.method.V, quantity.tree
        weights = Probes(V, [list(quantity.point)], "point").weights(local_length(V))
        self._dofs = np.flatnonzero(weights)
        self._weights = weights[self._dofs]
        for axis, place in zip(AXES, (*quantity.point, 0.0, 0.0), strict=False):
            self._tree = self._tree.substitute(axis, number(place))

    def share(self, array: np.ndarray, values: Values) -> float:
        """Return this rank's share of a sum, which `finish` turns into the quantity."""
        return self._weights.dot(array[self._dofs])

    def finish(self, total: float, values: Values) -> float:
        return (
            total if self._tree.operation == "u" else value_of(self._tree, {**values, "u": total})
        )


class Integral:
    """Evaluates integral(g) and mean(g). Terms up to u² become a vector or a matrix, made once."""

    def __init__(self, quantity: Quantity, setting: Setting) -> None:
        assert quantity.tree is not None
        tree, length = quantity.tree, local_length(setting.method.V)
        self.depends = bool(tree.names - FIELD - {"t"})
        batches = _rule(quantity, tree, setting)
        size = setting.domain.mesh.comm.allreduce(sum(batch.weights.sum() for batch in batches))
        if quantity.kind == "mean" and not size:
            raise InputError("These faces have no area to take a mean over. Use at(...).")
        self._divisor = float(size) if quantity.kind == "mean" else 1.0
        terms = _monomials(tree)
        self._tree, self._batches = tree, batches if terms is None else []
        if not tree.names & SPACE:
            self._batches = [replace(batch, x=np.zeros(3)) for batch in self._batches]
        self._terms = [(f, _stored(batches, shape, p, length), p) for f, shape, p in terms or ()]

    def share(self, array: np.ndarray, values: Values) -> float:
        """Return this rank's share of a sum, which `finish` turns into the quantity."""
        total = 0.0
        for factor, (dofs, stored), power in self._terms:
            part = array[dofs]
            term = stored if not power else stored @ part if power == 1 else part @ (stored @ part)
            total += term if factor is ONE else term * value_of(factor, values)
        for batch in self._batches:
            u = array.take(batch.dofs) @ batch.basis.T
            g = self._tree.evaluate(x=batch.x[0], y=batch.x[1], z=batch.x[2], u=u, **values)
            total += np.vdot(np.broadcast_to(g, u.shape), batch.weights)
        return total

    def finish(self, total: float, values: Values) -> float:
        return total / self._divisor


def value_of(tree: Node, values: Values) -> float:
    """Return the value of an expression in numbers."""
    if not tree.operands:
        return values[tree.operation] if tree.names else tree.value
    # A step of a small problem takes less time than NumPy needs for a few dozen such operations.
    known: dict[Node, float] = {}
    for node in tree.walk():
        operands = [known[operand] for operand in node.operands]
        if not operands:
            known[node] = values[node.operation] if node.names else node.value
        elif node.operation in ARITHMETIC and (node.operation != "/" or operands[1]):
            known[node] = ARITHMETIC[node.operation](*operands)
        else:
            with np.errstate(all="ignore"):
                known[node] = float(OPERATIONS[node.operation](*map(np.asarray, operands)))
    return known[tree]


def _rule(quantity: Quantity, tree: Node, setting: Setting) -> list[Batch]:
    """Return the points and weights for the body, or for the regions or the faces named."""
    domain, method, mesh = setting.domain, setting.method, setting.domain.mesh
    for name in tree.names - FIELD - {"t"}:  # for the degree, any number will do
        tree = tree.substitute(name, variable("t"))
    cells = np.arange(mesh.topology.index_map(mesh.topology.dim).size_local)
    regions = [_region(setting, word) for word in quantity.on]
    found = [region for region in regions if region is not None]
    if len(found) < len(regions):
        try:
            facets = facets_named(setting, quantity.on)
        except InputError as error:
            known = f" Its regions are {', '.join(domain.regions)}." if domain.regions else ""
            raise InputError(f"{error}{known}") from None
        return list(over_faces(method, facets, setting.coefficients.degree(tree) + method.degree))
    if found:
        cells = np.intersect1d(cells, np.concatenate(found))
    degree = setting.coefficients.degree(tree, Region(mesh, cells))
    return list(over_cells(method, cells, degree + method.degree))


def _region(setting: Setting, word: str | int) -> np.ndarray | None:
    """Return the cells of a region, or None if there is none of that name."""
    try:
        cells = setting.domain.cells(word)
    except InputError:
        return None
    try:
        setting.domain.facets(word)
    except InputError:
        return cells
    raise InputError(f"'{word}' is both a region and faces. Give the groups different names.")


def _monomials(node: Node) -> list[Monomial] | None:
    """Write an expression as a sum of monomials, or return None.

    Sums that hold u are never multiplied with each other, since their terms could cancel.
    """
    if not node.names & FIELD:
        return [(node, ONE, 0)]
    if node.names <= SPACE:
        return [(ONE, node, 0)]
    if node.operation == "u":
        return [(ONE, ONE, 1)]
    operation, operands = node.operation, node.operands
    if operation == "^" and whole(operands[1]) == 2:
        operation, operands = "*", (operands[0], operands[0])
    if operation not in ("+", "negate", "*", "/"):
        return None
    first, last = _monomials(operands[0]), _monomials(operands[-1])
    if first is None or last is None:
        return None
    if operation == "negate":
        return [(apply("negate", f), h, p) for f, h, p in first]
    if operation == "+":
        return first + last if len(first + last) <= MOST_TERMS else None
    if min(len(first), len(last)) > 1 or (operation == "/" and (len(last) > 1 or last[0][2])):
        return None
    terms = [
        (apply(operation, f, g), apply(operation, h, k), p + q)
        for f, h, p in first
        for g, k, q in last
    ]
    return terms if all(power <= 2 for _, _, power in terms) else None


def _stored(
    batches: list[Batch], shape: Node, power: int, length: int
) -> tuple[np.ndarray | slice, float | np.ndarray | csr_array]:
    """Return the dofs that ∫ shape · u^power reads, and the number, vector or matrix for it."""
    weighted = [(batch, batch.weights * shape.at(batch.x)) for batch in batches]
    if power == 0:
        return slice(0), float(sum(weights.sum() for _, weights in weighted))
    if power == 1:
        vector = np.zeros(length)
        for batch, weights in weighted:
            vector += np.bincount(batch.dofs.ravel(), (weights @ batch.basis).ravel(), length)
        dofs = np.flatnonzero(vector)
        return (dofs, vector[dofs]) if 4 * len(dofs) < length else (slice(None), vector)
    matrix = csr_array((length, length))
    for batch, weights in weighted:
        # The matrix is symmetric, so one triangle of it will do.
        i, j = np.triu_indices(batch.dofs.shape[1])
        entries = weights @ (batch.basis[:, i] * batch.basis[:, j] * np.where(i == j, 1, 2))
        pairs = np.sort([batch.dofs[:, i].ravel(), batch.dofs[:, j].ravel()], axis=0)
        matrix += csr_array((entries.ravel(), tuple(pairs.astype(np.int32))), matrix.shape)
    return slice(None), matrix
