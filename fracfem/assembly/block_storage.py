"""Assembling a form in joined functions: DOLFINx fills each block, and the blocks make one array.

As for any other form, only a rank's own cells are assembled.
"""

import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc
from scipy.sparse import bsr_array, csr_array

from fracfem.assembly.compiling import compile_apart, compile_form
from fracfem.assembly.nodal import local_length
from fracfem.forms.blocked.joined import Block, JoinedFunction, JoinedSpace
from fracfem.forms.blocked.separating import separated
from fracfem.forms.traversal import form_inputs


class BlockForms:
    """Compiles the blocks of a form, and keeps the functions in them up to date. Collective."""

    def __init__(self, form: ufl.Form) -> None:
        pieces = list(separated(form))
        self._compiled = [(blocks, compile_apart(piece)) for blocks, piece in pieces]
        read = {part for _, piece in pieces for part in form_inputs(piece)}
        self._copies = [
            (whole.x.array, block.dofs, part.x.array)
            for whole in form_inputs(form)
            if isinstance(whole, JoinedFunction)
            for block, part in zip(whole.function_space.blocks, whole.parts, strict=True)
            if part in read
        ]

    def _refresh(self) -> None:
        for whole, dofs, part in self._copies:
            part[:] = whole[dofs]


class VectorBlocks(BlockForms):
    """Assembles a linear form in a joined test function."""

    def assemble(self, array: np.ndarray) -> None:
        """Write the rows of each block that is not zero into the array."""
        self._refresh()
        for (block,), forms in self._compiled:
            rows = np.zeros(len(block.dofs))
            for form in forms:
                fem.assemble_vector(rows, form)
            array[block.dofs] = rows


class MatrixBlocks(BlockForms):
    """Assembles a bilinear form in joined arguments.

    Each block is a PETSc matrix of this rank alone, since DOLFINx's own matrices cannot take two
    spaces with different numbers of components.
    """

    def __init__(self, form: ufl.Form) -> None:
        super().__init__(form)
        self._length = local_length(form.arguments()[0].ufl_function_space())
        self._matrices: list[PETSc.Mat] = []
        # The matrix of all blocks, and where each of its entries stands among theirs.
        self._whole: csr_array | None = None
        self._order = np.zeros(0, dtype=np.intp)

    def allocate(self) -> csr_array:
        """Return the whole matrix, with its pattern. Collective the first time."""
        if self._whole is not None:
            return self._whole
        rows, columns = [np.zeros(0, dtype=np.int32)], [np.zeros(0, dtype=np.int32)]
        for (test, trial), forms in self._compiled:
            pattern = _pattern(forms, test, trial)
            self._matrices.append(_matrix_on(pattern, test, trial))
            rows.append(np.repeat(test.dofs, np.diff(pattern.indptr)))
            columns.append(trial.dofs[pattern.indices])
        places = tuple(np.concatenate(part, dtype=np.int32) for part in (rows, columns))
        self._whole = csr_array((np.arange(len(places[0])), places), (self._length,) * 2)
        self._order, self._whole.data = self._whole.data, np.zeros(self._whole.nnz)
        return self._whole

    def assemble(self, *, keep: bool) -> csr_array:
        """Return the whole matrix with its present entries, and free the blocks unless `keep`."""
        from dolfinx.fem.petsc import assemble_matrix  # slow to import, and seldom needed

        whole, entries = self.allocate(), [np.zeros(0)]
        self._refresh()
        for matrix, (_, forms) in zip(self._matrices, self._compiled, strict=True):
            matrix.zeroEntries()
            for form in forms:
                assemble_matrix(matrix, form)
            matrix.assemble()
            entries.append(matrix.getValuesCSR()[2])
        whole.data[:] = np.concatenate(entries)[self._order]
        if not keep:
            self._matrices, self._whole, self._order = [], None, self._order[:0].copy()
        return whole


def mass_form(V: fem.FunctionSpace | JoinedSpace) -> ufl.Form:
    """Return the L2 product of a space. Collective.

    A block on another mesh is weighed as if that had the size of `V.mesh`, since a length and an
    area cannot be added.
    """
    trial, test = ufl.TrialFunction(V), ufl.TestFunction(V)
    if not isinstance(V, JoinedSpace):
        return ufl.inner(trial, test) * ufl.dx
    measures = {mesh: ufl.Measure("dx", mesh) for mesh in V.meshes}
    sizes = {
        mesh: mesh.comm.allreduce(fem.assemble_scalar(compile_form(1 * dx)))
        for mesh, dx in measures.items()
    }
    terms = []
    for block in V.blocks:
        mesh = block.space.mesh
        weight = fem.Constant(mesh, sizes[V.mesh] / sizes[mesh])
        terms.append(weight * sum(trial[i] * test[i] for i in block.components) * measures[mesh])
    return sum(terms[1:], terms[0])


def _pattern(forms: list[fem.Form], test: Block, trial: Block) -> csr_array:
    """Return a block's pattern, with a row and a column for each local dof. Collective."""
    found = fem.create_sparsity_pattern(forms[0])
    for form in forms[1:]:
        fem.build_sparsity_pattern(found, form)
    found.finalize()
    nodes, starts = found.graph
    sizes = [block.space.dofmap.index_map_bs for block in (test, trial)]
    # Columns beyond the local dofs are there for other ranks' entries.
    width = max(len(trial.dofs), (nodes.max(initial=-1) + 1) * sizes[1])
    ones = np.ones((len(nodes), *sizes), dtype=np.int8)
    pattern = bsr_array((ones, nodes, starts), (len(test.dofs), width)).tocsr()
    return pattern[:, : len(trial.dofs)].sorted_indices()


def _matrix_on(pattern: csr_array, test: Block, trial: Block) -> PETSc.Mat:
    """Return a matrix of this rank alone, which takes entries by DOLFINx's local numbers."""
    sizes = [block.space.dofmap.index_map_bs for block in (test, trial)]
    graph = tuple(part.astype(PETSc.IntType) for part in (pattern.indptr, pattern.indices))
    matrix = PETSc.Mat().createAIJ(pattern.shape, sizes, csr=graph, comm=PETSc.COMM_SELF)
    numbers = [
        PETSc.LGMap().create(np.arange(count // size, dtype=PETSc.IntType), size, PETSc.COMM_SELF)
        for count, size in zip(pattern.shape, sizes, strict=True)
    ]
    matrix.setLGMap(*numbers)
    return matrix
