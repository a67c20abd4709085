"""Matrices and vectors of a rank's own cells, with nothing yet summed between ranks.

They are kept so because a residual is a sum of many such products, and needs only one exchange.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import ufl
from dolfinx import fem, la
from scipy.sparse import csc_array, csr_array
from ufl.algorithms import expand_derivatives

from fracfem.assembly.block_storage import MatrixBlocks, VectorBlocks
from fracfem.assembly.compiling import compile_apart
from fracfem.assembly.nodal import local_length
from fracfem.assembly.pattern import row_of_entries
from fracfem.assembly.products import times
from fracfem.assembly.subfields import Subfields
from fracfem.forms.blocked.joined import JoinedSpace, MappedSpace
from fracfem.forms.slopes import scale_argument_slopes
from fracfem.forms.traversal import integrands, nodes

# An entry below this share of both its diagonal entries is rounding.
NOISE = 4e-16

# By the identities of a test and a trial space, the storage for a matrix of all their cells.
type Storages = dict[tuple[int, ...], la.MatrixCSR]


class GivenVector:
    """A vector that is given by its entries."""

    def __init__(self, array: np.ndarray) -> None:
        self.array = array

    def assemble(self) -> np.ndarray:
        return self.array


class LocalVector(GivenVector):
    """Assembles a linear form on this rank's cells, into an array that it keeps."""

    def __init__(self, form: ufl.Form) -> None:
        V = form.arguments()[0].ufl_function_space()
        self._blocks = VectorBlocks(form) if isinstance(V, JoinedSpace) else None
        self._forms = [] if self._blocks else compile_apart(form)
        super().__init__(np.zeros(local_length(V)))

    def assemble(self) -> np.ndarray:
        self.array[:] = 0.0
        for form in self._forms:
            fem.assemble_vector(self.array, form)
        if self._blocks:
            self._blocks.assemble(self.array)
        return self.array


class Sparse:
    """A matrix that is given by its entries."""

    # A subclass that multiplies by other means sets this to False, and has an empty `csr`.
    is_sparse = True

    def __init__(self, csr: csr_array) -> None:
        self.csr = csr
        self._diagonal: np.ndarray | None = None
        self._columns: csc_array | None = None

    def assemble(self) -> None:
        """Bring the entries up to date, which given ones always are."""

    @property
    def column_sums(self) -> np.ndarray | None:
        """What the matrix gives for the test function 1, or None if that is nothing."""
        return self.csr.sum(axis=0)

    def reaction_diagonal(self) -> np.ndarray:
        """Return the diagonal without fluxes: terms between cells, or in a gradient."""
        return np.zeros(self.csr.shape[0])

    def action(self, function: fem.Function) -> np.ndarray:
        """Return the product with a function, which must be the same at every call."""
        return self @ function.x.array

    def absolute_sums(self, labels: np.ndarray, count: int) -> np.ndarray:
        """Return each row's sum of absolute values, over the columns with each of the labels."""
        matrix = abs(self.csr)
        return np.array([matrix @ (labels == label) for label in range(count)])

    def columns(self, dofs: np.ndarray) -> csc_array:
        """Return the part that acts on these dofs, which must be the same at every call."""
        if self._columns is None:
            self._columns = self.csr[:, dofs].tocsc()
        return self._columns

    def __matmul__(self, vector: np.ndarray) -> np.ndarray:
        return times(self.csr, vector) if self._diagonal is None else self._diagonal * vector

    def absolute_product(self, vector: np.ndarray) -> np.ndarray:
        """Return the product with the matrix of the entries' absolute values."""
        return times(self.csr, vector, np.abs(self.csr.data))


class LocalMatrix(Sparse):
    """Assembles a bilinear form on this rank's cells.

    One that is `final` is assembled once, and so can drop its zeros and its spare storage.
    """

    def __init__(
        self, form: ufl.Form, *, final: bool = False, compiled: list[fem.Form] | None = None
    ) -> None:
        super().__init__(csr_array((0, 0)))
        self.form, self._final = form, final
        self._space = form.arguments()[0].ufl_function_space()
        self._blocks = MatrixBlocks(form) if isinstance(self._space, JoinedSpace) else None
        if compiled is None:
            compiled = [] if self._blocks else compile_apart(form)
        self._forms = compiled
        self._storage: la.MatrixCSR | None = None
        self._action: LocalVector | None = None

    def allocate(self) -> None:
        """Give `csr` its pattern. Collective."""
        if self._blocks:
            self.csr = self._blocks.allocate()
            return
        self._storage = self._new_storage()
        self._read(self._storage)

    def assemble(self) -> None:
        """Assemble the matrix into `csr`. Collective unless it has been allocated."""
        self._forget()
        if self._blocks:
            self.csr = self._blocks.assemble(keep=not self._final)
        else:
            self._storage = self._storage or self._new_storage()
            self._storage.data[:] = 0.0
            for form in self._forms:
                fem.assemble_matrix(self._storage, form)
            self._read(self._storage)
        if not self._final:
            return
        self._storage = None
        self.csr = _pruned(self.csr, Subfields(self._space).labels)
        if np.array_equal(self.csr.indices, row_of_entries(self.csr)):
            self._diagonal = self.csr.diagonal()

    def share_storage(self, spare: Storages) -> None:
        """Have the one assembly of a `final` matrix use the storage of others. Collective.

        A pattern takes as long to make as to fill, and that of all cells holds any but DG terms.
        """
        integrals = self.form.integrals()
        kinds = {integral.integral_type() for integral in integrals}
        is_plain = not self._blocks and not isinstance(self._space, MappedSpace)
        if not (self._final and is_plain and kinds <= {"cell", "exterior_facet"}):
            return
        parts = {(integral.integral_type(), integral.subdomain_id()) for integral in integrals}
        spaces = tuple(id(argument.ufl_function_space()) for argument in self.form.arguments())
        if spaces not in spare and ("cell", "everywhere") in parts:
            spare[spaces] = self._new_storage()
        self._storage = spare.get(spaces)

    @cached_property
    def column_sums(self) -> np.ndarray | None:
        """What it gives for the test function 1, or None if that is nothing. Collective.

        A flux term is left out by its formula. Summed as numbers, its rounding would pass for a
        source, and could swamp a true one.
        """
        parts = list(nodes(*integrands(self.form.integrals())))
        if not any(isinstance(part, ufl.classes.Grad | ufl.classes.Restricted) for part in parts):
            return self.csr.sum(axis=0)
        return None if self._tested_by_one is None else self._tested_by_one.assemble()

    def reaction_diagonal(self) -> np.ndarray:
        """Return the diagonal without fluxes. Collective.

        It may compile a form at the first call, and assemble it at each.
        """
        if self._reaction is None:
            return super().reaction_diagonal()
        if self._reaction is not self:
            self._reaction.assemble()
        return self._reaction.csr.diagonal()

    def action(self, function: fem.Function) -> np.ndarray:
        """Assemble the product from the form, which is compiled at the first call. Collective."""
        if self._action is None:
            self._action = LocalVector(ufl.replace(self.form, {self.form.arguments()[1]: function}))
        return self._action.assemble().copy()

    @cached_property
    def _reaction(self) -> "LocalMatrix | None":
        """The matrix of the form without its fluxes, or None if nothing else is in it."""
        nothing = fem.Constant(self._space.mesh, 0.0)
        whole = self.form.integrals()
        kept = [
            integral.reconstruct(integrand=scale_argument_slopes(integral.integrand(), nothing))
            for integral in whole
            if integral.integral_type() != "interior_facet"
        ]
        if len(kept) == len(whole) and nothing not in ufl.Form(kept).constants():
            return self
        return LocalMatrix(ufl.Form(kept)) if kept else None

    @cached_property
    def _tested_by_one(self) -> LocalVector | None:
        """The form with 1 as its test function, or None if that leaves nothing."""
        test, trial = self.form.arguments()
        form = expand_derivatives(
            ufl.replace(self.form, {test: fem.Constant(self._space.mesh, 1.0)})
        )
        return LocalVector(ufl.replace(form, {trial: test})) if form.arguments() else None

    def _forget(self) -> None:
        """Drop what has been found from the entries, which are about to change."""
        self.__dict__.pop("column_sums", None)
        self._columns = None

    def _new_storage(self) -> la.MatrixCSR:
        pattern = fem.create_sparsity_pattern(self._forms[0])
        for form in self._forms[1:]:
            fem.build_sparsity_pattern(pattern, form)
        pattern.finalize()
        return la.matrix_csr(pattern)

    def _read(self, storage: la.MatrixCSR) -> None:
        whole = csr_array(storage.to_scipy(ghosted=True).tocsr())
        length = local_length(self._space)
        # Columns beyond the local dofs are there for other ranks' entries, and stay empty.
        self.csr = whole if whole.shape[1] == length else whole[:, :length]


def assemble_all(operators: Sequence[Sparse | GivenVector]) -> None:
    """Assemble these for the first time. Collective."""
    spare: Storages = {}
    for operator in operators:
        if isinstance(operator, LocalMatrix):
            operator.share_storage(spare)
        operator.assemble()


def _pruned(matrix: csr_array, labels: np.ndarray) -> csr_array:
    """Return a matrix without entries that only rounding keeps from 0, as on a structured mesh.

    An entry between two subfields has units of its own, so it goes only if it is exactly 0.
    """
    diagonal = np.abs(matrix.diagonal())
    rows, columns = row_of_entries(matrix), matrix.indices
    noise = NOISE * np.minimum(diagonal[rows], diagonal[columns])
    if labels.any():
        noise *= labels[rows] == labels[columns]
    kept = ~(np.abs(matrix.data) <= noise) | np.isinf(matrix.data)
    starts = np.concatenate([[0], np.cumsum(kept, dtype=np.int32)], dtype=np.int32)[matrix.indptr]
    return csr_array((matrix.data[kept], columns[kept], starts), matrix.shape)
