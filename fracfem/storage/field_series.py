"""Fields over time for ParaView: a `.pvd` index, and a folder with a set of files per frame."""

import os
import re
from collections.abc import Sequence
from contextlib import AbstractContextManager, suppress
from pathlib import Path
from typing import TypedDict

import numpy as np
from dolfinx.fem import FunctionSpace

from fracfem.errors import InputError
from fracfem.geometry.sampling import owned_cells, require_nodal
from fracfem.parallel import together
from fracfem.storage.sharing import ranks_apart
from fracfem.storage.vtu import Piece
from fracfem.storage.whole_files import replacing, reporting

FRAME_FILE = re.compile(r"(\d{6,})(_\d+)?\.p?vtu(\.partial)?")
PARTIAL = "index.partial"
OPENING = b'<?xml version="1.0"?>\n<VTKFile type="Collection" version="1.0">\n<Collection>\n'
CLOSING = b"</Collection>\n</VTKFile>\n"


class Frame(TypedDict):
    """A saved field: its time, and the name of its file in the folder of frames."""

    t: float
    file: str


class FieldWriter:
    """Writes `NAME.pvd` and `NAME_frames/`. Every call is collective.

    A frame enters the index only when it is whole, so that is valid whenever the job is killed.
    Each frame has its own copy of the mesh, so a resumed run may have any number of ranks: pass
    the earlier writer's `frames` as `kept`, and any others in the folder are dropped. All files
    end up in the folder that rank 0 sees.
    """

    names: tuple[str, ...] = ("u.pvd", "u_frames")

    def __init__(
        self,
        directory: str | os.PathLike,
        V: FunctionSpace,
        *,
        name: str = "u",
        kept: Sequence[Frame] = (),
    ) -> None:
        if not re.fullmatch(r"\w[\w .-]*", name):
            raise InputError(f"A field's name takes letters, digits and ' ._-', not {name!r}.")
        self.names = (f"{name}.pvd", f"{name}_frames")
        self._index, self._folder = (Path(directory, entry) for entry in self.names)
        require_nodal(V)
        self._comm, self._space, self._name = V.mesh.comm, V, name
        self._piece: Piece | None = None  # made with the first frame: a run may save none
        filled = self._comm.allgather(len(owned_cells(V.mesh)) > 0)
        self._writers = [rank for rank, has_cells in enumerate(filled) if has_cells]
        self._apart: list[int] = []  # the ranks that do not see rank 0's folder
        self._frames = list(kept)
        self._length = 0  # of the index, as rank 0 last left it
        with self._reporting(), together(self._comm):
            if self._comm.rank == 0:
                self._drop_others()

    @property
    def frames(self) -> list[Frame]:
        """The time `t` and the `file` of each frame so far."""
        return list(self._frames)

    def write(self, array: np.ndarray, t: float) -> None:
        """Add a frame from a local array of V, whose ghosts are current."""
        with self._reporting():
            if self._piece is None:
                self._apart = ranks_apart(self._comm, self._folder)
                self._piece = Piece(self._space, self._name)
            stem, rank, shared = f"{len(self._frames):06d}", self._comm.rank, len(self._writers) > 1
            pieces = {r: f"{stem}_{r}.vtu" if shared else f"{stem}.vtu" for r in self._writers}
            parts = self._piece.encode(array, t) if rank in pieces else []
            with together(self._comm):
                if rank in pieces and rank not in self._apart:
                    self._write_file(pieces[rank], parts)
            for sender in sorted(pieces.keys() & self._apart):
                self._relay(sender, pieces[sender], parts)
            frame = Frame(t=float(t), file=f"{stem}.pvtu" if shared else f"{stem}.vtu")
            with together(self._comm):
                if rank == 0:
                    if shared:
                        self._write_file(frame["file"], [self._piece.summary(pieces.values())])
                    self._extend_index(frame)
        self._frames.append(frame)

    def _write_file(self, name: str, parts: list[bytes]) -> None:
        with replacing(self._folder / name) as file:
            file.writelines(parts)

    def _relay(self, sender: int, name: str, parts: list[bytes]) -> None:
        """Have rank 0 write the piece of a rank that cannot see its folder."""
        received = self._comm.gather(parts if self._comm.rank == sender else [])
        with together(self._comm):
            if received:
                self._write_file(name, received[sender])

    def _drop_others(self) -> None:
        """Remove from the index and the folder every frame that is not kept."""
        if self._frames:
            self._write_index(self._frames)
        else:
            self._index.unlink(missing_ok=True)
        for file in self._folder.glob("*"):
            match = FRAME_FILE.fullmatch(file.name)
            if match and (match[3] or int(match[1]) >= len(self._frames)):
                file.unlink()
        (self._folder / PARTIAL).unlink(missing_ok=True)
        with suppress(OSError):  # it stays unless it is empty
            self._folder.rmdir()

    def _write_index(self, frames: list[Frame]) -> None:
        text = b"".join([OPENING, *map(self._entry, frames), CLOSING])
        with replacing(self._index, self._folder / PARTIAL) as file:
            file.write(text)
        self._length = len(text)

    def _extend_index(self, frame: Frame) -> None:
        """Write one entry over the index's closing lines, at a cost that does not grow with it."""
        if not (
            self._frames and self._index.exists() and self._index.stat().st_size == self._length
        ):
            return self._write_index([*self._frames, frame])
        entry = self._entry(frame)
        with self._index.open("r+b", buffering=0) as file:
            try:
                # Blank space first, so that a full disk shows while the index is still valid.
                file.seek(self._length)
                blank = b" " * len(entry)
                while blank:
                    blank = blank[file.write(blank) :]
            except OSError:
                file.truncate(self._length)
                raise
            file.seek(self._length - len(CLOSING))
            file.write(entry + CLOSING)
        self._length += len(entry)

    def _entry(self, frame: Frame) -> bytes:
        file = f"{self._folder.name}/{frame['file']}"  # the name was checked, and needs no escaping
        return f'<DataSet timestep="{frame["t"]!r}" file="{file}"/>\n'.encode()

    def _reporting(self) -> AbstractContextManager[None]:
        failure = f"A field could not be written to '{self._folder}'"
        return reporting(failure, "Free some space, save fewer `frames`")
