"""The errors and the warning that fracfem raises, always on every rank alike."""

import difflib
import warnings
from collections.abc import Iterable


class InputError(ValueError):
    """The problem cannot be run as it was posed. The message names the cause and the cure."""


class RunError(RuntimeError):
    """A run could not go on: a solve diverged, the solution blew up or a write failed."""


class FracfemWarning(UserWarning):
    """The run goes on, but its result may be less accurate than expected."""


def warn(message: str) -> None:
    warnings.warn(message, FracfemWarning, stacklevel=3)


def suggest(word: str, choices: Iterable[str]) -> str:
    """The end of a message about an unknown word: the nearest valid choice, then all of them."""
    known = {choice.lower(): choice for choice in choices}
    if not known:
        return "There is none to choose from."
    nearest = difflib.get_close_matches(word.lower(), known, n=1, cutoff=0.5)
    guess = f"Did you mean '{known[nearest[0]]}'? " if nearest else ""
    return f"{guess}The choices are: {', '.join(known.values())}."
