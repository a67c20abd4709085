"""Keeping the texts of a run's warnings for its summary."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager

from fracfem.errors import FracfemWarning


@contextmanager
def noting_warnings() -> Iterator[list[str]]:
    """List fracfem's warnings, whatever the caller's filters, and pass each on to those once."""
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
                warnings.filters, warnings.showwarning = filters, show
                warnings.warn_explicit(message, category, filename, lineno)

    with warnings.catch_warnings():
        warnings.simplefilter("always", FracfemWarning)
        warnings.showwarning = note  # type: ignore[assignment]
        yield texts
