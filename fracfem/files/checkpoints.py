"""Vectors and a header in one file, which any number of ranks can read.

Format 1, with numbers little-endian:

    bytes  content
    16     the text "fracfem restart" and a line feed
    4      the format's version, unsigned
    8      the length of the description
    8      the length of the header's arrays
    …      the description, JSON in UTF-8: `header`, `space` (the fingerprint of the mesh and the
           element), `vectors` (how many), `length` (of each) and `ranks` (that wrote it)
    …      the header's NumPy arrays, end to end. In the description each is
           {"__array__": [type, shape, offset]}
    …      the vectors, one after another, as 64-bit floats
    32     the SHA-256 of everything before

Within a vector, nodes are sorted by the first place where they occur when the cells are listed in
their original order, and the components of a node are adjacent. Rank 0 alone touches the file,
and holds one rank's share of one vector at a time. It writes `NAME.partial`, and renames it once
it is on the disk.
"""

import hashlib
import json
import math
import os
import struct
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx.fem import FunctionSpace

from fracfem.errors import InputError, RunError
from fracfem.files.fingerprints import fingerprint
from fracfem.files.numbering import Slabs
from fracfem.parallel import on_root, together

__all__ = ["fingerprint", "read_header", "read_vectors", "write_checkpoint"]

MAGIC = b"fracfem restart\n"
VERSION = 1
PREFIX = struct.Struct("<16sIQQ")
DIGEST = 32
AFRESH = "It was left as it is. Restore a copy of it, or start afresh."


def write_checkpoint(
    path: str | os.PathLike, V: FunctionSpace, vectors: Sequence[np.ndarray], header: dict[str, Any]
) -> None:
    """Save local arrays of V and rank 0's header. If that fails, the old file stays. Collective."""
    comm, path = V.mesh.comm, Path(path)
    slabs = Slabs(V)
    description = {
        "header": header,
        "space": fingerprint(V),
        "vectors": len(vectors),
        "length": sum(slabs.sizes),
        "ranks": comm.size,
    }
    with together(comm):
        _check_lengths(V, vectors)
        start = _encode(description) if comm.rank == 0 else b""

    def blocks() -> Iterator[bytes | memoryview]:
        yield start
        for vector in vectors:
            slab = slabs.collect(vector)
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
            _write_atomically(path, stream)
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


def read_header(comm: MPI.Comm, path: str | os.PathLike) -> dict[str, Any]:
    """The header, once the whole file has passed its checksum. Collective."""
    return on_root(comm, lambda: _describe(Path(path)))["header"]


def read_vectors(path: str | os.PathLike, V: FunctionSpace, into: Sequence[np.ndarray]) -> None:
    """Fill local arrays of V, ghosts too. A refused file leaves them untouched. Collective."""
    comm = V.mesh.comm
    stored = on_root(comm, lambda: _describe(Path(path)))
    slabs = Slabs(V)
    if (stored["space"], stored["length"]) != (fingerprint(V), sum(slabs.sizes)):
        raise InputError(f"The checkpoint '{path}' is for another mesh or element. {AFRESH}")
    if stored["vectors"] != len(into):
        raise InputError(
            f"The checkpoint '{path}' is from another problem: it holds {stored['vectors']} "
            f"vectors, and this one needs {len(into)}. {AFRESH}"
        )
    if V.element.needs_dof_transformations and stored["ranks"] != comm.size:
        raise InputError(
            f"The unknowns of this element depend on how the mesh is divided. Resume '{path}' on "
            f"as many ranks as wrote it: {stored['ranks']}."
        )
    with together(comm):
        _check_lengths(V, into)
    offset, private = stored["start"], comm.Dup()
    try:
        for array in into:
            failure, mine = None, np.empty(slabs.sizes[comm.rank])
            if comm.rank > 0:
                private.Recv(mine, 0)
            for rank, size in enumerate(slabs.sizes if comm.rank == 0 else ()):
                slab = np.empty(size) if rank else mine
                try:
                    slab[:] = np.fromfile(path, "<f8", size, offset=offset)
                except (OSError, ValueError) as error:
                    failure = str(error)
                offset += 8 * size
                if rank > 0:
                    private.Send(slab, rank)
            if failure := comm.bcast(failure):
                raise InputError(f"The checkpoint '{path}' cannot be read: {failure}. {AFRESH}")
            slabs.spread(mine, array)
    finally:
        private.Free()


def _check_lengths(V: FunctionSpace, arrays: Sequence[np.ndarray]) -> None:
    index_map = V.dofmap.index_map
    length = (index_map.size_local + index_map.num_ghosts) * V.dofmap.index_map_bs
    if any(np.shape(array) != (length,) or np.iscomplexobj(array) for array in arrays):
        raise InputError("A checkpoint takes real arrays laid out as `u.x.array`, ghosts included.")


def _write_atomically(path: Path, blocks: Iterator[bytes | memoryview]) -> None:
    partial, digest = path.with_name(path.name + ".partial"), hashlib.sha256()
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with partial.open("wb") as file:
            for block in blocks:
                digest.update(block)
                file.write(block)
            file.write(digest.digest())
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        with suppress(OSError):
            partial.unlink()


def _encode(description: dict[str, Any]) -> bytes:
    arrays = bytearray()

    def plain(value: object) -> object:
        if isinstance(value, np.generic) and value.dtype.kind in "biuf":
            return value.item()
        if not isinstance(value, np.ndarray) or value.dtype.kind not in "biufc":
            raise TypeError(f"it holds a {type(value).__name__}")
        entry = [value.dtype.str, value.shape, len(arrays)]
        arrays.extend(value.tobytes())
        return {"__array__": entry}

    try:
        text = json.dumps(description, default=plain).encode()
    except (TypeError, ValueError) as error:
        raise InputError(
            f"The checkpoint cannot be saved: {error}. "
            "Its notes may hold numbers, text, lists, dicts and NumPy arrays of numbers."
        ) from None
    return PREFIX.pack(MAGIC, VERSION, len(text), len(arrays)) + text + arrays


def _describe(path: Path) -> dict[str, Any]:
    """The description of a sound file, with `start`, the offset of its vectors."""
    try:
        text, arrays, size = _verified(path)
    except OSError as error:
        raise InputError(f"The checkpoint '{path}' cannot be read: {error.strerror}.") from None

    def restore(entry: dict[str, Any]) -> object:
        if list(entry) != ["__array__"]:
            return entry
        kind, shape, offset = entry["__array__"]
        return np.frombuffer(arrays, kind, math.prod(shape), offset).reshape(shape).copy()

    try:
        description = json.loads(text, object_hook=restore)
        start = PREFIX.size + len(text) + len(arrays)
        if start + 8 * description["vectors"] * description["length"] + DIGEST != size:
            raise ValueError("wrong length")
    except (ValueError, TypeError, KeyError):
        raise InputError(f"The checkpoint '{path}' is damaged: it is malformed. {AFRESH}") from None
    return description | {"start": start}


def _verified(path: Path) -> tuple[bytes, bytes, int]:
    with path.open("rb") as file:
        size, prefix = os.fstat(file.fileno()).st_size, file.read(PREFIX.size)
        if not MAGIC.startswith(prefix[: len(MAGIC)]):
            raise InputError(f"'{path}' is damaged, or is not a fracfem checkpoint. {AFRESH}")
        if size < PREFIX.size + DIGEST:
            raise InputError(f"The checkpoint '{path}' is damaged: it is cut short. {AFRESH}")
        _, version, text, arrays = PREFIX.unpack(prefix)
        if version > VERSION:
            raise InputError(
                f"The checkpoint '{path}' has format version {version}, and this fracfem reads "
                f"version {VERSION}. It was left as it is. Resume it with a newer fracfem."
            )
        digest = hashlib.sha256(prefix)
        for left in range(size - PREFIX.size - DIGEST, 0, -(2**20)):
            digest.update(file.read(min(left, 2**20)))
        if digest.digest() != file.read() or text + arrays > size:
            raise InputError(f"The checkpoint '{path}' is damaged: its checksum is wrong. {AFRESH}")
        file.seek(PREFIX.size)
        return file.read(text), file.read(arrays), size
