"""The bytes of a checkpoint. Nothing here communicates.

With numbers little-endian:

    bytes  content
    16     the text "fracfem restart" and a line feed
    4      the format's version, unsigned
    8      the length of the description
    8      the length of the header's arrays
    …      the description, JSON in UTF-8: `header`, `vectors` (how many), `ranks` (that wrote it)
           and the entries of a `Layout`
    …      the header's NumPy arrays, end to end. In the description each is
           {"__array__": [type, shape, offset]}
    …      the vectors, one after another, as 64-bit floats
    32     the SHA-256 of everything before

Within a vector, the components of a node are adjacent. In format 2, nodes are sorted by the names
of `node_names.py`. In format 1, they are sorted by the first place where they occur when the cells
are listed in their original order. A vector of several unknowns holds each in turn.
"""

import hashlib
import json
import math
import os
import struct
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, TypedDict

import numpy as np

from fracfem.errors import InputError
from fracfem.storage.whole_files import replacing

MAGIC = b"fracfem restart\n"
VERSION = 2
PREFIX = struct.Struct("<16sIQQ")
DIGEST = 32  # bytes of a SHA-256
CHUNK = 2**20  # bytes that are read at a time
AFRESH = "It was left as it is. Restore a copy of it, or start afresh."


class Layout(TypedDict, total=False):
    """What a checkpoint says of its space. Format 1 has only `space` and `length`."""

    space: str  # a hash of the cells and the element
    length: int  # of a vector
    naming: tuple[float, int, bool]
    nodes: int  # the sum of the nodes' names
    shifts: np.ndarray
    blocks: list["Layout"]  # of several unknowns, beside which there is only `length`


class Description(Layout):
    """All that a checkpoint says of itself, and where and when it was read."""

    header: dict[str, Any]  # whatever the writer chose to keep
    vectors: int
    ranks: int
    start: int  # the offset of the vectors in the file
    stamp: tuple[int, int, int]


def write_atomically(path: Path, blocks: Iterator[bytes | memoryview]) -> None:
    """Write the blocks and their checksum as `NAME.partial`, and rename that once it is safe."""
    digest = hashlib.sha256()
    with replacing(path) as file:
        for block in blocks:
            digest.update(block)
            file.write(block)
        file.write(digest.digest())
        file.flush()
        os.fsync(file.fileno())


def encode(description: Mapping[str, object]) -> bytes:
    """Encode the part of the file that comes before the vectors."""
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


def describe(path: Path) -> Description:
    """Read a checkpoint's description, and refuse the file unless all of it is sound."""
    try:
        before = stamp(path)
        text, arrays, size = _verified(path)
    except OSError as error:
        raise InputError(f"The checkpoint '{path}' cannot be read: {error.strerror}.") from None

    def restore(entry: dict[str, list]) -> object:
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
    return description | {"start": start, "stamp": before}


def stamp(path: Path) -> tuple[int, int, int]:
    """Numbers that change when the file is replaced or written to."""
    status = path.stat()
    return status.st_ino, status.st_size, status.st_mtime_ns


def _verified(path: Path) -> tuple[bytes, bytes, int]:
    """Check the checksum, and return the JSON text, the header's arrays and the file's size."""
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
                f"up to {VERSION}. It was left as it is. Resume it with a newer fracfem."
            )
        digest = hashlib.sha256(prefix)
        for left in range(size - PREFIX.size - DIGEST, 0, -CHUNK):
            digest.update(file.read(min(left, CHUNK)))
        if digest.digest() != file.read() or text + arrays > size:
            raise InputError(f"The checkpoint '{path}' is damaged: its checksum is wrong. {AFRESH}")
        file.seek(PREFIX.size)
        return file.read(text), file.read(arrays), size
