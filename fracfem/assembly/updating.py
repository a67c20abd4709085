"""Calling the user's `update`, which sets data that UFL cannot express."""

import pickle
import sys
import time
import traceback
from collections.abc import Callable, Iterable, Sequence

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from ufl.core.expr import Expr

from fracfem.assembly.watching import Watch
from fracfem.errors import InputError, RunError
from fracfem.parallel import completes, lasting
from fracfem.threads import ThreadLimit

# The seconds for which a rank whose `update` has raised waits for the others to leave theirs.
PATIENCE = 10.0


class UpdateFailure(RunError):
    """Carries the user's exception out of a step, on every rank, past fracfem's own handlers."""

    def __init__(self, error: BaseException) -> None:
        super().__init__(f"`update` raised {error!r}")
        self.error = error


class Update:
    """Calls the user's function as their own loop would. Its methods are collective.

    The function sees the user's threads and NumPy settings, and u as it was before the step.
    """

    def __init__(
        self,
        function: Callable[[float], object],
        unknowns: Sequence[fem.Function],
        threads: ThreadLimit,
        reference: float,
    ) -> None:
        """Call the function for the time `reference`, so that no placeholder is taken for data."""
        if not callable(function):
            raise InputError(
                "`update` must be a function of the time, such as `lambda t: g.interpolate(...)`, "
                f"but is {function!r}."
            )
        self._function, self._threads, self.reference = function, threads, reference
        self._vectors = [u.x for u in unknowns]
        # The function may leave messages under way on the mesh's own communicator.
        self._comm = lasting(unknowns[0].function_space.mesh.comm)
        self._steady = Watch(self._comm, ())
        # The time for which the data stand, if that is known.
        self._time: float | None = None
        # These are told after each call, and so know its changes from those made in the loop.
        self.listeners: list[Callable[[], object]] = []
        self.begin()
        self(reference)

    def keep_steady(self, coefficients: Iterable[Expr]) -> None:
        """Refuse from now on any call that changes one of these."""
        self._steady = Watch(self._comm, coefficients)

    def begin(self) -> None:
        """Take over from the user's code, which may have changed u, the data or the function."""
        self._time = None
        self._errors = np.geterr()
        self._steady.changed()
        for vector in self._vectors:
            vector.scatter_forward()
        self._shown = [vector.array.copy() for vector in self._vectors]

    def __call__(self, t: float) -> None:
        """Bring the data to this time, unless they are there."""
        if t == self._time:
            return
        self._time = None
        failure = self._attempt(float(t))
        if self._comm.size > 1:
            failure = self._agreed(failure)
        for listener in self.listeners:
            listener()
        if failure is not None:
            raise UpdateFailure(failure)
        if self._steady.changed():
            raise InputError(
                f"At t = {t:.6g}, `update` changed a coefficient under a time derivative, or in "
                "the term of one that is not linear in u. These must be free of t, since there is "
                "no product rule. Move it out of there, or make the argument an unknown."
            )
        self._time = t

    def _attempt(self, t: float) -> BaseException | None:
        """Call the function on this rank, and return what it raised."""
        arrays = [vector.array for vector in self._vectors]
        working = [array.copy() for array in arrays]
        try:
            for array, shown in zip(arrays, self._shown, strict=True):
                array[:] = shown
            self._threads.release()
            with np.errstate(**self._errors):
                self._function(t)
        except StopIteration as error:  # it would end the user's loop as if the run had finished
            return _in_place_of(error, t)
        except (Exception, SystemExit) as error:
            where = f" on rank {self._comm.rank}" if self._comm.size > 1 else ""
            error.add_note(f"`update` raised this{where} for t = {t:.6g}.")
            return error
        else:
            if any(a.tobytes() != b.tobytes() for a, b in zip(arrays, self._shown, strict=True)):
                return InputError(
                    "`update` changed u, and may set only data. Change u in the loop over `march`."
                )
            return None
        finally:
            self._threads.hold()
            for array, values in zip(arrays, working, strict=True):
                array[:] = values

    def _agreed(self, failure: BaseException | None) -> BaseException | None:
        """Return on every rank the failure of the first that had one."""
        comm = self._comm
        first = np.array([comm.size if failure is None else comm.rank])
        request = comm.Iallreduce(MPI.IN_PLACE, first, MPI.MIN)
        if failure is None:
            request.Wait()
        elif not completes(request, PATIENCE):
            failure.add_note("Other ranks still wait for this one in `update`, so the job ends.")
            traceback.print_exception(failure)
            sys.stderr.flush()
            time.sleep(0.2)  # mpiexec drops the output that it has not yet passed on
            comm.Abort(1)
        if first[0] == comm.size:
            return None
        own = _portable(failure) if failure is not None and comm.rank == first[0] else None
        shared = comm.bcast(own, root=int(first[0]))
        return own or shared


def _portable(error: BaseException) -> BaseException:
    """Return the error if another rank can make a copy of it, and else one that tells of it."""
    try:
        pickle.loads(pickle.dumps(error))
    except Exception:  # the user's class may raise anything
        return _in_place_of(error, None)
    return error


def _in_place_of(error: BaseException, t: float | None) -> RunError:
    when = "" if t is None else f" for t = {t:.6g}"
    replacement = RunError(f"`update` raised {error!r}{when}.")
    replacement.__cause__ = error
    return replacement
