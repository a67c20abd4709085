"""Vectors and matrices that are assembled again and again, by batches of cells where possible."""

import ctypes
from collections.abc import Callable
from contextlib import suppress
from functools import partial

import numpy as np
import ufl
from dolfinx import fem
from scipy.sparse import csr_array

from fracfem.assembly.batched.libraries import library_of
from fracfem.assembly.batched.loops import Loop
from fracfem.assembly.batched.program import Unsupported
from fracfem.assembly.matrices import GivenVector, LocalMatrix, LocalVector
from fracfem.assembly.nodal import local_length
from fracfem.forms.blocked.joined import JoinedSpace, MappedSpace

# A loop, compiled and bound to its arrays. It takes the addresses of those that it adds to.
type Adder = Callable[..., None]


def repeated_vector(form: ufl.Form, *, plain: bool = False) -> GivenVector:
    """Return the assembler of a linear form whose derivatives are expanded. Collective.

    A `plain` one is DOLFINx's.
    """
    loops, others = ([], []) if plain else _loops_of(form)
    adders = _compiled(form, loops)
    return BatchedVector(form, adders, others) if adders else LocalVector(form)


def repeated_matrix(form: ufl.Form, *, plain: bool = False) -> LocalMatrix:
    """Return the same for a bilinear form. It is DOLFINx's unless all its integrals suit."""
    loops, others = ([], []) if plain else _loops_of(form)
    adders = [] if others else _compiled(form, loops)
    return BatchedMatrix(form, adders, loops) if adders else LocalMatrix(form)


class BatchedVector(GivenVector):
    """Assembles a linear form on this rank's cells. DOLFINx takes the integrals in `others`."""

    def __init__(self, form: ufl.Form, adders: list[Adder], others: list[ufl.Integral]) -> None:
        super().__init__(np.zeros(local_length(_space_of(form))))
        self._adders, self._address = adders, _address(self.array)
        self._others = LocalVector(ufl.Form(others)) if others else None

    def assemble(self) -> np.ndarray:
        self.array[:] = 0.0 if self._others is None else self._others.assemble()
        for add in self._adders:
            add(self._address, None, None)
        return self.array


class BatchedMatrix(LocalMatrix):
    """Assembles a bilinear form on this rank's cells, straight into `csr`."""

    def __init__(self, form: ufl.Form, adders: list[Adder], loops: list[Loop]) -> None:
        super().__init__(form, compiled=[])
        self._adders, self._cells = adders, [loop.cells for loop in loops]
        self._pattern: tuple[np.ndarray, ...] = ()

    def allocate(self) -> None:
        self.csr = _cell_pattern(self._space, self._cells)
        self._pattern = (
            self.csr.indptr.astype(ctypes.c_long),
            self.csr.indices.astype(np.int32, copy=False),
        )

    def assemble(self) -> None:
        if not self._pattern:
            self.allocate()
        self._forget()
        self.csr.data[:] = 0.0
        for add in self._adders:
            add(*map(_address, (self.csr.data, *self._pattern)))


def _loops_of(form: ufl.Form) -> tuple[list[Loop], list[ufl.Integral]]:
    """Return a loop for each rule and part of the mesh, and the integrals that have none."""
    if isinstance(_space_of(form), JoinedSpace | MappedSpace):  # a loop knows one mesh and space
        return [], list(form.integrals())
    groups: dict[tuple[object, ...], list[ufl.Integral]] = {}
    for integral in form.integrals():
        rule = [(key, np.ravel(value).tolist()) for key, value in integral.metadata().items()]
        part = (integral.integral_type(), integral.subdomain_id(), id(integral.subdomain_data()))
        groups.setdefault((integral.ufl_domain(), *part, repr(sorted(rule))), []).append(integral)
    loops, others = [], []
    for first, *rest in groups.values():
        total = sum((integral.integrand() for integral in rest), first.integrand())
        with suppress(Unsupported):
            loops.append(Loop(first.reconstruct(integrand=total), form.arguments()))
            continue
        others += [first, *rest]
    return loops, others


def _compiled(form: ufl.Form, loops: list[Loop]) -> list[Adder]:
    """Return an adder for each of the loops, or none if they cannot be compiled. Collective."""
    if not loops:
        return []
    names = {loop.code: f"loop{place}" for place, loop in enumerate(loops)}  # alike ones share
    source = "\n".join(f"void {name}{code}" for code, name in names.items())
    library = library_of(_space_of(form).mesh.comm, source)
    return [_bound(library[names[loop.code]], loop) for loop in loops] if library else []


def _bound(function: Adder, loop: Loop) -> Adder:
    addresses = np.array([array.ctypes.data for array in loop.arrays], dtype=np.uintp)
    counts = map(ctypes.c_long, (len(loop.cells), loop.points))
    adder = partial(function, _address(addresses), _address(loop.cells), *counts)
    adder.__dict__["arrays"] = loop.arrays  # they must live as long as their addresses
    return adder


def _address(array: np.ndarray) -> ctypes.c_void_p:
    """Return a pointer to an array, which keeps it alive."""
    return array.ctypes.data_as(ctypes.c_void_p)


def _space_of(form: ufl.Form) -> fem.FunctionSpace:
    return form.arguments()[0].ufl_function_space()


def _cell_pattern(V: fem.FunctionSpace, cells: list[np.ndarray]) -> csr_array:
    """Return a matrix of zeros that joins all the dofs of each of these cells."""
    block, nodes = V.dofmap.bs, V.dofmap.list
    chosen = np.zeros(len(nodes), dtype=bool)
    for some in cells:
        chosen[some] = True
    dofs = (block * nodes[chosen][:, :, None] + np.arange(block, dtype=np.int32)).ravel()
    size = block * nodes.shape[1]
    starts = np.arange(0, len(dofs) + 1, size, dtype=np.int32 if len(dofs) < 2**31 else np.int64)
    shape = (len(starts) - 1, local_length(V))
    incidence = csr_array((np.ones(len(dofs), dtype=bool), dofs, starts), shape)
    joined = incidence.T.tocsr() @ incidence
    joined.sort_indices()
    return csr_array((np.zeros(joined.nnz), joined.indices, joined.indptr), joined.shape)
