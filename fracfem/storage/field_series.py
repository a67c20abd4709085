"""Fields over time for ParaView: a `.pvd` index, and a folder with a set of files per frame."""

import os
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np
from dolfinx.fem import FunctionSpace

from fracfem.errors import InputError, RunError
from fracfem.geometry.sampling import owned_cells, require_nodal
from fracfem.parallel import together
from fracfem.storage.sharing import ranks_apart
from fracfem.storage.vtu import Piece

FRAME_FILE = re.compile(r"(\d{6,})(_\d+)?\.p?vtu")
PARTIAL = "index.partial"


class FieldWriter:
    """Writes `NAME.pvd` and `NAME_frames/`. Every call is collective.

    The index is replaced only when a frame is whole, so it is valid whenever the job is killed.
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
        kept: Sequence[dict[str, Any]] = (),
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
        self._frames = [dict(frame) for frame in kept]
        with self._writing():
            if self._comm.rank == 0:
                self._drop_others()

    @property
    def frames(self) -> list[dict[str, Any]]:
        """The time `t` and the `file` of each frame so far."""
        return [dict(frame) for frame in self._frames]

    def write(self, array: np.ndarray, t: float) -> None:
        """Add a frame from a local array of V, whose ghosts are current."""
        if self._piece is None:
            self._apart = self._find_ranks_apart()
            self._piece = Piece(self._space, self._name)
        piece, stem, rank = self._piece, f"{len(self._frames):06d}", self._comm.rank
        shared = len(self._writers) > 1
        pieces = {r: f"{stem}_{r}.vtu" if shared else f"{stem}.vtu" for r in self._writers}
        parts = piece.encode(array, t) if rank in pieces else []
        with self._writing():
            if rank in pieces and rank not in self._apart:
                self._write_piece(pieces[rank], parts)
        self._relay({r: pieces[r] for r in self._apart if r in pieces}, parts)
        frame = {"t": float(t), "file": f"{stem}.pvtu" if shared else f"{stem}.vtu"}
        with self._writing():
            if rank == 0:
                if shared:
                    summary = piece.summary(list(pieces.values()))
                    (self._folder / f"{stem}.pvtu").write_text(summary, "utf-8")
                self._write_index([*self._frames, frame])
        self._frames.append(frame)

    def _find_ranks_apart(self) -> list[int]:
        try:
            return ranks_apart(self._comm, self._folder)
        except OSError as error:
            raise self._failure(error) from None

    def _write_piece(self, name: str, parts: list[bytes]) -> None:
        self._folder.mkdir(parents=True, exist_ok=True)
        with (self._folder / name).open("wb") as file:
            file.writelines(parts)

    def _relay(self, names: dict[int, str], parts: list[bytes]) -> None:
        """Have rank 0 write, one at a time, the pieces of the ranks that cannot see its folder."""
        if not names:
            return
        private, failure = self._comm.Dup(), None
        if private.rank in names:
            private.ssend(parts, 0)
        for rank in names if private.rank == 0 else ():
            received = private.recv(source=rank)  # even after a failure, or that rank would wait
            try:
                self._write_piece(names[rank], received)
            except OSError as error:
                failure = error
        private.Free()
        with self._writing():
            if failure:
                raise failure

    def _drop_others(self) -> None:
        if self._frames:
            self._write_index(self._frames)
        else:
            self._index.unlink(missing_ok=True)
        for file in self._folder.glob("*"):
            match = FRAME_FILE.fullmatch(file.name)
            if match and int(match[1]) >= len(self._frames):
                file.unlink()
        (self._folder / PARTIAL).unlink(missing_ok=True)
        with suppress(OSError):  # it stays unless it is empty
            self._folder.rmdir()

    def _write_index(self, frames: list[dict[str, Any]]) -> None:
        folder = self._folder.name  # it was checked, and needs no escaping
        entries = (
            f'<DataSet timestep="{f["t"]!r}" file="{folder}/{f["file"]}"/>\n' for f in frames
        )
        self._folder.mkdir(parents=True, exist_ok=True)
        partial = self._folder / PARTIAL
        partial.write_text(
            '<?xml version="1.0"?>\n<VTKFile type="Collection" version="1.0">\n<Collection>\n'
            f"{''.join(entries)}</Collection>\n</VTKFile>\n",
            "utf-8",
        )
        partial.replace(self._index)

    @contextmanager
    def _writing(self) -> Iterator[None]:
        try:
            with together(self._comm):
                yield
        except OSError as error:
            raise self._failure(error) from None

    def _failure(self, error: OSError) -> RunError:
        return RunError(
            f"A field could not be written to '{self._folder}': {error.strerror}. "
            "Free some space, save fewer `frames`, or choose another folder."
        )
