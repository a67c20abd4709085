"""Two cures for the oscillations that strong advection causes.

Kuzmin and Turek's discrete upwinding is for lumped mass, and Brooks and Hughes's streamline upwind
Petrov-Galerkin method (SUPG) for Galerkin elements.
"""

import basix
import numpy as np
import ufl
from dolfinx import fem, la
from scipy import sparse
from ufl.core.expr import Expr

from fracfem.assembly.norms import spanned
from fracfem.geometry import reference
from fracfem.geometry.coordinates import cell_nodes
from fracfem.geometry.sampling import shape_table
from fracfem.models.integrand import Term
from fracfem.models.methods import VERTEX_RULE, Galerkin

# Beyond these values of 1/Pe, coth Pe is 1 to rounding, or the first term of its series serves.
STEEP, GENTLE = 0.02, 1e3


class EdgeDiffusion:
    """The least diffusion along edges that leaves advection no positive entry off the diagonal.

    It is written as a tensor at the vertices of each cell, Σ d e eᵀ over the edges e that start
    there. Since ∇u·e is the difference of u along e, the vertex rule makes that the matrix wanted.
    """

    def __init__(self, V: fem.FunctionSpace) -> None:
        mesh, cell = V.mesh, V.mesh.topology.cell_name()
        self._comm, dim = mesh.comm, mesh.geometry.dim
        self.space = fem.functionspace(mesh, ("DG", 1, (dim, dim)))
        count, corners = (
            mesh.topology.index_map(mesh.topology.dim).size_local,
            reference.vertices(cell),
        )
        pairs = np.array(basix.topology(mesh.basix_cell())[1])
        starts, ends = np.vstack([pairs, pairs[:, ::-1]]).T
        nodes = mesh.geometry.x[cell_nodes(mesh)[:count]]
        slopes = np.einsum("dpn,cna->dacp", shape_table(mesh, corners, 1)[1:], nodes)[..., starts]
        self._edges = np.einsum("pd,dacp->cpa", corners[ends] - corners[starts], slopes)[..., :dim]
        self._places = self.space.dofmap.list[:count, starts]
        numbering = V.dofmap.index_map
        local = np.array([V.dofmap.list[:count, side].ravel() for side in (starts, ends)])
        numbers = numbering.local_to_global(local.ravel()).reshape(local.shape)
        keys, first, self._which = np.unique(
            numbers.min(axis=0) * numbering.size_global + numbers.max(axis=0),
            return_index=True,
            return_inverse=True,
        )
        # Each edge runs from its lower to its higher global number, on every rank that has it.
        self._ends = np.where(numbers[0] < numbers[1], local, local[::-1])[:, first]
        shared = np.isin(self._ends, _shared(V))
        self._shared = np.flatnonzero(shared.all(axis=0))
        known = np.concatenate(self._comm.allgather(keys[self._shared]))
        distinct, self._sent = np.unique(known, return_inverse=True)
        self._received = np.searchsorted(distinct, keys[self._shared])
        weights = spanned(list(slopes)) * basix.cell.volume(mesh.basix_cell()) / len(corners)
        self._weights = self._summed(np.bincount(self._which, weights.ravel(), len(keys)))

    def fill(
        self, tensor: fem.Function, advection: sparse.csr_array, diffusion: sparse.csr_array | None
    ) -> None:
        """Set the tensor, given this rank's shares of the matrices. Collective."""
        needed = np.zeros(len(self._weights))
        for rows, columns in (self._ends, self._ends[::-1]):
            excess = self._entries(advection, rows, columns)
            if diffusion is not None:
                excess += np.minimum(self._entries(diffusion, rows, columns), 0)
            needed = np.maximum(needed, excess)
        sizes = (needed / self._weights)[self._which].reshape(self._places.shape)
        parts = np.einsum("cp,cpa,cpb->cpab", sizes, self._edges, self._edges)
        tensor.x.array[:] = 0
        np.add.at(tensor.x.array.reshape(-1, *parts.shape[2:]), self._places, parts)

    def _entries(
        self, matrix: sparse.csr_array, rows: np.ndarray, columns: np.ndarray
    ) -> np.ndarray:
        return self._summed(np.asarray(matrix[rows, columns]).ravel() if len(rows) else np.zeros(0))

    def _summed(self, shares: np.ndarray) -> np.ndarray:
        """Add up the ranks' shares of a value on each edge."""
        gathered = np.concatenate(self._comm.allgather(shares[self._shared]))
        shares[self._shared] = np.bincount(self._sent, gathered)[self._received]
        return shares


def _shared(V: fem.FunctionSpace) -> np.ndarray:
    """Return the local nodes that another rank has too."""
    holders = fem.Function(V)
    holders.x.array[:] = 1
    holders.x.scatter_reverse(la.InsertMode.add)
    holders.x.scatter_forward()
    return np.flatnonzero(holders.x.array > 1)


def along_edges(tensor: fem.Function, w: Expr, v: Expr) -> ufl.Form:
    """Return the term of the diffusion that `EdgeDiffusion` has put in this tensor."""
    vertices = ufl.Measure("dx", tensor.function_space.mesh, metadata=VERTEX_RULE)
    return ufl.dot(tensor * ufl.grad(w), ufl.grad(v)) * vertices


def streamline_test(method: Galerkin, D: Expr, b: Expr, v: Expr) -> Expr:
    """Return τ b·∇v, with the τ that is exact at the nodes of a steady flow in 1D."""
    rates = ufl.JacobianInverse(method.mesh) * b
    # The speed in cells: |b| over the length of the cell along b.
    if method.mesh.ufl_cell().is_simplex:
        parts = [rates[k] for k in range(len(rates))]
        crossing = method.degree * (sum(map(abs, parts)) + abs(sum(parts))) / 2
    else:
        crossing = method.degree * ufl.sqrt(ufl.dot(rates, rates))
    squared = ufl.dot(b, b)
    flows = ufl.gt(squared, 0.0)
    squared, crossing = (ufl.conditional(flows, g, 1.0) for g in (squared, crossing))
    inverse = 2 * crossing * (ufl.dot(b, D * b) / squared) / squared  # 1/Pe
    share = ufl.conditional(
        ufl.gt(inverse, GENTLE),
        1 / (3 * ufl.max_value(inverse, GENTLE)),
        1 / ufl.tanh(1 / ufl.max_value(inverse, STEEP)) - inverse,
    )
    return share / (2 * crossing) * ufl.dot(b, ufl.grad(v))


def strong_transport(method: Galerkin, u: Expr, D: Term, b: Term, conservative: bool) -> Term:
    """Return −div(D ∇u) + b·∇u, or −div(D ∇u − b u), inside the cells."""
    flux = D.value * ufl.grad(u) - b.value * u if conservative else D.value * ufl.grad(u)
    value = -ufl.div(flux) if conservative else ufl.dot(b.value, ufl.grad(u)) - ufl.div(flux)
    if method.symmetry:
        value -= method.symmetry.power * flux[0] / ufl.SpatialCoordinate(method.mesh)[0]
    return Term(value, max(D.degree, b.degree) + method.degree)
