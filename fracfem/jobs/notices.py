"""Keeping the texts of a run's warnings for its summary."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager

from fracfem.errors import FracfemWarning


@contextmanager
def noting_warnings(*, speaks: bool = True) -> Iterator[list[str]]:
    """List fracfem's warnings, whatever the caller's filters, and pass each on to those once.

    Only the rank that `speaks` shows them, but a filter that makes them errors does so on all.
    """
    texts: list[str] = []
    filters, show = list(warnings.filters), warnings.showwarning

    def note(
        message: Warning | str, category: type[Warning], filename: str, lineno: int, *rest: object
    ) -> None:
        if not issubclass(category, FracfemWarning):
            show(message, category, filename, lineno)
        elif str(message) not in texts:
            texts.append(str(message))
            with warnings.catch_warnings():
                warnings.filters = filters
                warnings.showwarning = show if speaks else lambda *_: None
                warnings.warn_explicit(message, category, filename, lineno)

    with warnings.catch_warnings():
        warnings.simplefilter("always", FracfemWarning)
        warnings.showwarning = note  # type: ignore[assignment]
        yield texts
