"""Vectors and a header in one file, which any number of ranks can read.

Rank 0 alone touches the file, and holds one rank's share of one vector at a time.
`checkpoint_format.py` has the layout.
"""

import os
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np
from dolfinx.fem import FunctionSpace

from fracfem.errors import InputError, RunError
from fracfem.parallel import on_root, together
from fracfem.storage.checkpoints.checkpoint_format import (
    AFRESH,
    Description,
    describe,
    encode,
    stamp,
    write_atomically,
)
from fracfem.storage.checkpoints.layouts import order_for_reading, order_for_writing


class Part(NamedTuple):
    """One of several spaces that share an array, and the places of its local dofs there."""

    space: FunctionSpace
    dofs: np.ndarray | slice


type Spaces = FunctionSpace | list[Part]


@dataclass(frozen=True, eq=False)
class Verified(os.PathLike[str]):
    """The path of a checkpoint that has passed its checksum, which readers then do not repeat."""

    path: Path
    description: Description

    def __fspath__(self) -> str:
        return str(self.path)

    __str__ = __fspath__


def verify(comm: MPI.Comm, path: str | os.PathLike) -> Verified:
    """Check the whole file, unless that has been done and it has not changed since. Collective."""

    def description() -> Description:
        with suppress(OSError):
            if isinstance(path, Verified) and path.description["stamp"] == stamp(path.path):
                return path.description
        return describe(Path(path))

    return Verified(Path(path), on_root(comm, description))


def write_checkpoint(
    path: str | os.PathLike, V: Spaces, vectors: Sequence[np.ndarray], header: dict[str, Any]
) -> None:
    """Save local arrays of V and rank 0's header. If that fails, the old file stays. Collective."""
    parts = _parts_of(V)
    comm, path = parts[0].space.mesh.comm, Path(path)
    orders, layout = order_for_writing([part.space for part in parts])
    description = {"header": header, "vectors": len(vectors), "ranks": comm.size, **layout}
    with together(comm):
        _check_lengths(parts, vectors)
        start = encode(description) if comm.rank == 0 else b""

    def blocks() -> Iterator[bytes | memoryview]:
        yield start
        for vector, (part, slabs) in product(vectors, zip(parts, orders, strict=True)):
            slab = slabs.collect(np.asarray(vector)[part.dofs])
            if comm.rank > 0:
                private.Ssend(slab, 0)
                continue
            for rank, size in enumerate(slabs.sizes):
                if rank > 0:
                    slab = np.empty(size)
                    private.Recv(slab, rank)
                yield slab.astype("<f8", copy=False).data

    private = comm.Dup()
    stream, failure = blocks(), None
    try:
        if comm.rank == 0:
            write_atomically(path, stream)
    except OSError as error:
        failure = error.strerror or str(error)
    for _ in stream:  # the other ranks send here, and after a failure rank 0 must still receive
        pass
    private.Free()
    if failure := comm.bcast(failure):
        raise RunError(
            f"The checkpoint '{path}' could not be written: {failure}. Any earlier one is kept. "
            "Free some space, or choose a folder that can be written to."
        )


def read_vectors(path: str | os.PathLike, V: Spaces, into: Sequence[np.ndarray]) -> None:
    """Fill local arrays of V, ghosts too. A refused file leaves them untouched. Collective."""
    parts = _parts_of(V)
    comm = parts[0].space.mesh.comm
    stored = verify(comm, path).description
    orders = order_for_reading([part.space for part in parts], stored, path)
    if stored["vectors"] != len(into):
        raise InputError(
            f"The checkpoint '{path}' is from another problem: it holds {stored['vectors']} "
            f"vectors, and this one needs {len(into)}. {AFRESH}"
        )
    with together(comm):
        _check_lengths(parts, into)
    offset, private = stored["start"], comm.Dup()
    try:
        for array, (part, slabs) in product(into, zip(parts, orders, strict=True)):
            failure, mine = None, np.empty(slabs.sizes[comm.rank])
            if comm.rank > 0:
                private.Recv(mine, 0)
            for rank, size in enumerate(slabs.sizes if comm.rank == 0 else ()):
                slab = np.empty(size) if rank else mine
                try:
                    slab[:] = np.fromfile(Path(path), "<f8", size, offset=offset)
                except (OSError, ValueError) as error:
                    failure = str(error)
                offset += 8 * size
                if rank > 0:
                    private.Send(slab, rank)
            if failure := comm.bcast(failure):
                raise InputError(f"The checkpoint '{path}' cannot be read: {failure}. {AFRESH}")
            values = array[part.dofs]
            slabs.spread(mine, values)
            array[part.dofs] = values
    finally:
        private.Free()


def _parts_of(V: Spaces) -> list[Part]:
    return V if isinstance(V, list) else [Part(V, slice(None))]


def _check_lengths(parts: list[Part], arrays: Sequence[np.ndarray]) -> None:
    dofmaps = [part.space.dofmap for part in parts]
    length = sum(
        (d.index_map.size_local + d.index_map.num_ghosts) * d.index_map_bs for d in dofmaps
    )
    if any(np.shape(array) != (length,) or np.iscomplexobj(array) for array in arrays):
        raise InputError("A checkpoint takes real arrays laid out as `u.x.array`, ghosts included.")
