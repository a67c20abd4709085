"""The errors and the warning that fracfem raises, always on every rank alike."""

import difflib
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

# The options that take no value on the command line.
SWITCHES = ("resume", "overwrite", "quiet")
_command_line = ContextVar("command_line", default=False)


class InputError(ValueError):
    """The problem cannot be run as it was posed. The message names the cause and the cure.

    It is a `ValueError`, and is raised on every rank alike, so a script may catch it under MPI.

    Examples
    --------
    >>> import fracfem
    >>> fracfem.Uniform(end=1.0, steps=0)
    Traceback (most recent call last):
    fracfem.errors.InputError: `steps` must be a whole number of at least 1, but is 0.
    """


class RunError(RuntimeError):
    """A run could not go on: a solve diverged, the solution blew up or a write failed.

    It is a `RuntimeError`, and is raised on every rank alike. u is left at the last good step,
    and the run can still be saved.

    Examples
    --------
    The solution of u_t = u² from u = 1 is 1/(1 − t), so no step can reach t = 2.

    >>> import fracfem, ufl
    >>> from dolfinx import fem, mesh
    >>> from mpi4py import MPI
    >>> V = fem.functionspace(mesh.create_unit_interval(MPI.COMM_WORLD, 4), ("Lagrange", 1))
    >>> u, v = fem.Function(V), ufl.TestFunction(V)
    >>> u.x.array[:] = 1
    >>> F = (fracfem.Caputo(u, 1) - fracfem.Interpolated(u**2)) * v * ufl.dx
    >>> try:
    ...     fracfem.solve(fracfem.Problem(F, u), [2.0])
    ... except fracfem.RunError:
    ...     print("u is still", u.x.array[0])
    u is still 1.0
    """


class FracfemWarning(UserWarning):
    """The run goes on, but its result may be less accurate than expected.

    It is a `UserWarning`, and is given on every rank alike. Of a case's, only rank 0's are shown.

    Examples
    --------
    BDF6 corrects its first five steps, so eight are too few. A filter makes that an error.

    >>> import warnings
    >>> import fracfem, ufl
    >>> from dolfinx import fem, mesh
    >>> from mpi4py import MPI
    >>> V = fem.functionspace(mesh.create_unit_interval(MPI.COMM_WORLD, 4), ("Lagrange", 1))
    >>> u, v = fem.Function(V), ufl.TestFunction(V)
    >>> u.x.array[:] = 1
    >>> problem = fracfem.Problem((fracfem.Caputo(u, 0.5) + u) * v * ufl.dx, u)
    >>> with warnings.catch_warnings(action="error", category=fracfem.FracfemWarning):
    ...     fracfem.solve(problem, fracfem.Uniform(1.0, 8), fracfem.BDF(6))
    Traceback (most recent call last):
    fracfem.errors.FracfemWarning: The first 5 steps of bdf6 carry its correction, ...
    """


def warn(message: str) -> None:
    warnings.warn(message, FracfemWarning, stacklevel=3)


@contextmanager
def on_command_line() -> Iterator[None]:
    """Have the messages of this block name flags, and not Python's keywords."""
    token = _command_line.set(True)
    try:
        yield
    finally:
        _command_line.reset(token)


def option(flag: str) -> str:
    """Spell an option, such as "--refine both", as this caller would write it."""
    if _command_line.get():
        return flag
    name, _, value = flag.removeprefix("--").partition(" ")
    keyword = "overrides" if name == "set" else name.replace("-", "_")
    if name in SWITCHES:
        return f"`{keyword}=True`"
    if not value:
        return f"`{keyword}`"
    return f'`{keyword}=["{value}"]`' if name == "set" else f'`{keyword}="{value}"`'


def command(name: str) -> str:
    """Spell a command, such as "study", as this caller would write it."""
    return f"`fracfem {name}`" if _command_line.get() else f"`fracfem.{name}`"


def suggest(word: str, choices: Iterable[str]) -> str:
    """Return the end of a message about an unknown word: the nearest choice, then all of them."""
    known = {choice.lower(): choice for choice in choices}
    if not known:
        return "There is none to choose from."
    nearest = difflib.get_close_matches(word.lower(), known, n=1, cutoff=0.5)
    guess = f"Did you mean '{known[nearest[0]]}'? " if nearest else ""
    return f"{guess}The choices are: {', '.join(known.values())}."
