"""Writing a file so that it is either whole or not there."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from fracfem.errors import RunError

PARTIAL = ".partial"


@contextmanager
def replacing(path: Path, draft: Path | None = None) -> Iterator[BinaryIO]:
    """Open a draft, by default `NAME.partial`, which becomes `path` if the block ends well."""
    draft = draft or path.with_name(path.name + PARTIAL)
    try:
        draft.parent.mkdir(parents=True, exist_ok=True)
        with draft.open("wb") as file:
            yield file
        draft.replace(path)
    finally:
        with suppress(OSError):
            draft.unlink()


@contextmanager
def reporting(failure: str, cure: str = "Free some space") -> Iterator[None]:
    """Turn an OSError into a RunError that says what failed, why, and what to do."""
    try:
        yield
    except OSError as error:
        raise RunError(f"{failure}: {error.strerror}. {cure}, or choose another folder.") from None
