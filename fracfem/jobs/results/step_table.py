"""A table with a row for each step, which a resumed run cuts back to its checkpoint. On rank 0."""

import os
import zlib
from pathlib import Path
from typing import NamedTuple

import numpy as np

from fracfem.errors import InputError, option

CHUNK = 2**20


class Mark(NamedTuple):
    """How much of the file has been written, and the checksum of that much."""

    size: int = 0
    checksum: int = 0


class Series:
    """Appends rows to a CSV file, which it first cuts back to the mark."""

    def __init__(self, path: Path, columns: list[str], mark: Mark) -> None:
        self.columns, self.mark, self._path = columns, mark, path
        self._file = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_NOFOLLOW, 0o666)
        os.ftruncate(self._file, mark.size)

    def append(self, rows: np.ndarray) -> None:
        """Add whole rows. Where the disk fills, those that fit are kept."""
        header = "" if self.mark.size else ",".join(self.columns) + "\n"
        line = ",".join(["%r"] * len(self.columns)) + "\n"
        text = (header + (line * len(rows)) % tuple(rows.ravel().tolist())).encode()
        done = 0
        try:
            while done < len(text):
                done += os.pwrite(self._file, text[done:], self.mark.size + done)
        except OSError:
            os.ftruncate(self._file, self.mark.size + text.rfind(b"\n", 0, done) + 1)
            raise
        self.mark = Mark(self.mark.size + done, zlib.crc32(text, self.mark.checksum))

    def secure(self) -> Mark:
        """Put the rows on the disk itself, before a checkpoint that counts on them."""
        os.fsync(self._file)
        return self.mark

    def read(self) -> dict[str, np.ndarray]:
        table = np.empty((0, len(self.columns)))
        if self.mark.size > len(",".join(self.columns).encode()) + 1:
            table = np.loadtxt(self._path, delimiter=",", skiprows=1, ndmin=2, encoding="utf-8")
        return dict(zip(self.columns, table.T, strict=True))

    def close(self) -> None:
        os.close(self._file)


def afresh() -> str:
    """Return the cure for a run that cannot be resumed."""
    return f"start afresh with {option('--overwrite')} in place of {option('--resume')}"


def check_series(path: Path, mark: Mark) -> None:
    """Refuse to go on from a file that does not begin with the rows of the checkpoint."""
    checksum = 0
    if path.is_file():
        with path.open("rb") as file:
            for start in range(0, mark.size, CHUNK):
                checksum = zlib.crc32(file.read(min(CHUNK, mark.size - start)), checksum)
    if checksum != mark.checksum:
        raise InputError(
            f"{path} was changed or removed after the checkpoint was written, so the run cannot "
            f"add to it. Put it back, or {afresh()}."
        )
