"""The output folder: which of its files fracfem wrote, and writing them whole or not at all.

Nothing here communicates. Rank 0 does the work, through `parallel.on_root`.
"""

import errno
import fcntl
import json
import math
import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from fracfem.errors import InputError, RunError, option
from fracfem.jobs.results.records import Summary
from fracfem.storage.leases import Lease, Taken, is_local

LEDGER = ".fracfem"  # lists the names that fracfem has taken, one to a line
LEASE = ".fracfem.lock"  # marks a folder on a network file system while a run writes in it
SUMMARY = "summary.json"
SUMMARY_ROOM = 16384


@dataclass
class Folder:
    """A folder of results, with its lock and its ledger of the names that fracfem has taken."""

    path: Path
    _lock: int | None = None
    _lease: Lease | None = None

    def lock(self) -> None:
        """Keep a second run out, if the folder exists. The lock dies with the process."""
        if self._lock is not None or not self.path.is_dir():
            return
        try:
            self._lock = os.open(self.path, os.O_RDONLY)
            fcntl.flock(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            if is_local(self.path) and not os.path.lexists(self.path / LEASE):
                return
        except BlockingIOError:
            self.unlock()
            raise self._occupied("") from None
        except OSError:
            pass  # many cluster file systems have no locks, and a lease needs none
        try:
            self._lease = self._lease or Lease(self.path / LEASE)
        except Taken as holder:
            self.unlock()
            raise self._occupied(f", from {holder}") from None
        except OSError:
            pass  # a finished run may still be read, and any write will say what is wrong

    def confirm_lock(self) -> None:
        """End a run that stood still for so long that another took it for dead."""
        try:
            if self._lease is not None:
                self._lease.confirm()
        except Taken as holder:
            raise RunError(
                f"Another run, from {holder}, took over {self.path} while this one was suspended "
                "or cut off from it. Let that one end."
            ) from None

    def unlock(self) -> None:
        if self._lease is not None:
            self._lease.release()
            self._lease = None
        if self._lock is not None:
            os.close(self._lock)
            self._lock = None

    def owned(self) -> set[str]:
        try:
            return set((self.path / LEDGER).read_text(errors="replace").splitlines())
        except OSError:
            return set()

    def present(self) -> set[str]:
        return {name for name in self.owned() if name and os.path.lexists(self.path / name)}

    def check(self, names: Iterable[str]) -> None:
        """Refuse a folder that cannot be written, or where someone else's file is in the way."""
        nearest = next(path for path in (self.path, *self.path.parents) if os.path.lexists(path))
        if not nearest.is_dir() or not os.access(nearest, os.W_OK | os.X_OK):
            raise InputError(
                f"Results cannot go in {self.path}: {nearest} is not a folder that you may write "
                f"in. Choose another with {option('--output')} or output.directory."
            )
        for name in sorted(names):
            if self.is_foreign(name):
                raise InputError(
                    f"{self.path / name} is in the way, and fracfem did not write it. "
                    f"Move it, or choose another folder with {option('--output')}."
                )

    def claim(self, names: Iterable[str]) -> None:
        self.path.mkdir(parents=True, exist_ok=True)
        self._keep_ledger(self.owned() | set(names))

    def remove(self, names: Iterable[str]) -> None:
        """Delete, in this order, those of the files that fracfem wrote."""
        owned = self.owned()
        for name in names:
            if name in owned:
                (self.path / name).unlink(missing_ok=True)

    def release_unused(self) -> None:
        """Give up the names that have no file, so that a user may safely take them."""
        with suppress(OSError):
            self._keep_ledger(self.present())

    def write(self, name: str, text: str) -> None:
        draft = self._draft(name)
        with open(os.open(draft, os.O_WRONLY | os.O_CREAT | os.O_NOFOLLOW, 0o666), "wb") as file:
            file.write(text.encode())
            file.truncate()
        draft.replace(self.path / name)

    def reserve(self, name: str, size: int) -> None:
        """Set room aside for a file that will be needed if the disk fills."""
        self.free(name)
        self._draft(name).write_bytes(b" " * size)

    def free(self, name: str) -> None:
        """Give back the room that was set aside for a file."""
        self._draft(name).unlink(missing_ok=True)

    def is_foreign(self, name: str) -> bool:
        """Tell whether something of this name is here that fracfem did not write."""
        return name not in self.owned() and os.path.lexists(self.path / name)

    def write_summary(self, summary: Summary) -> None:
        self.write(SUMMARY, as_json(summary))

    def read_summary(self) -> Summary:
        """The last run's summary, which is empty if that run was killed or there was none."""
        try:
            summary = json.loads((self.path / SUMMARY).read_bytes())
        except (OSError, ValueError):
            return {}
        return summary if isinstance(summary, dict) else {}

    def _occupied(self, whence: str) -> InputError:
        return InputError(
            f"Another run is writing in {self.path}{whence}. Wait for it, or choose another "
            f"folder with {option('--output')}."
        )

    def _keep_ledger(self, names: set[str]) -> None:
        self.write(LEDGER, "".join(f"{name}\n" for name in sorted(names)))

    def _draft(self, name: str) -> Path:
        return self.path / f".{name.lstrip('.')}.draft"


@contextmanager
def writing(folder: Folder, t: float | None = None) -> Iterator[None]:
    """Turn a failed write into a RunError that gives the time and the cure."""
    try:
        yield
    except OSError as error:
        full = error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
        cure = "Free some disk space" if full else "Check that the folder can be written"
        when, then = (
            ("", "try again")
            if t is None
            else (f" at t = {t:.6g}", f"go on with {option('--resume')}")
        )
        raise RunError(
            f"Results could not be written in {folder.path}{when}: {error.strerror or error}. "
            f"{cure}, then {then}."
        ) from error
    except RunError as error:  # from a writer that knows the cure, but not the time
        if t is None:
            raise
        raise RunError(
            f"The run ended at t = {t:.6g}. {error} Then go on with {option('--resume')}."
        ) from error


def as_json(summary: Summary) -> str:
    """Return the text of a file of results."""
    return json.dumps(_strict(summary), indent=2, allow_nan=False) + "\n"


def _strict(value: object) -> object:
    """JSON has no NaN or infinity: they become null."""
    if isinstance(value, dict):
        return {key: _strict(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_strict(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
