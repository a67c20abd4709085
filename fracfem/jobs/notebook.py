"""What a job shows in the cell of a notebook: a bar, and its plots.

IPython is never imported here. Where a kernel runs, it has been already.
"""

import sys
from base64 import b64encode
from collections.abc import Iterable
from contextlib import suppress
from html import escape
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from fracfem.jobs.results.folder import Folder


def in_notebook() -> bool:
    """Tell whether this process is a Jupyter kernel. IPython in a terminal is none."""
    ipython = sys.modules.get("IPython")
    return ipython is not None and hasattr(ipython.get_ipython(), "kernel")


def is_quiet(quiet: bool | None) -> bool:
    """Settle a job's keyword `quiet`, whose default is to speak in a notebook alone."""
    return not in_notebook() if quiet is None else quiet


class CellBar:
    """A progress bar that is drawn once in the cell, and then changed in place."""

    def __init__(self) -> None:
        self._handle = sys.modules["IPython"].display.DisplayHandle()
        self._drawn = False

    def show(self, share: float, line: str, plain: str) -> None:
        """Show the bar with a line of text. `plain` stands for both where HTML is not shown."""
        html = f'<progress value="{share:.4f}" max="1"></progress> <samp>{escape(line)}</samp>'
        draw = self._handle.update if self._drawn else self._handle.display
        draw({"text/html": html, "text/plain": plain}, raw=True)
        self._drawn = True


def show_plots(folder: "Folder", names: Iterable[str]) -> None:
    """In a notebook, put into the cell those of these PNG files that fracfem has written."""
    if not in_notebook():
        return
    written = folder.present()
    for path in (folder.path / name for name in names if name in written):
        with suppress(OSError):  # the results are no worse for it
            picture = {"image/png": b64encode(path.read_bytes()).decode(), "text/plain": str(path)}
            sys.modules["IPython"].display.display(picture, raw=True)
