"""Time grids."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Real

import numpy as np

from fracfem.errors import InputError
from fracfem.frozen import store
from fracfem.schemes.checks import require_count, require_positive

# Weights grow like 1/step, and must leave room below the largest float.
SHORTEST_STEP = 1e-290
# A bound that a grid may meet exactly is raised by this factor, lest the rounding of the times,
# and so their unit, decide on which side it falls.
TIE_MARGIN = 1 + 1e-9
# What is assumed of steps that are not yet known: see `Timeline.span`.
OPEN_SPAN = 1e8
# Times that lie within this share of a step from those of equal steps count as equal steps.
UNEVENNESS = 1e-9
# Times that differ by this share count as one.
SAME_TIME = 1e-12
# The finest and the coarsest accuracy that may be asked for, and the one that is taken otherwise.
ACCURACIES, DEFAULT_ACCURACY = (1e-9, 0.1), 1e-4


@dataclass(frozen=True)
class Uniform:
    """A grid of equal steps, with the times t_j = end·j/steps.

    Convolution quadrature, such as `BDF`, needs it. Other schemes do better on `Graded` steps.

    Parameters
    ----------
    end : float
        The last time, above 0.
    steps : int
        The number of steps, at least 1.

    Raises
    ------
    InputError
        If an argument is out of range.

    Examples
    --------
    >>> import fracfem
    >>> fracfem.Uniform(end=2.0, steps=4).times.tolist()
    [0.0, 0.5, 1.0, 1.5, 2.0]
    """

    end: float
    steps: int

    def __post_init__(self) -> None:
        require_positive("end", self.end)
        require_count("steps", self.steps)

    @property
    def times(self) -> np.ndarray:
        """All the times, starting with 0."""
        return self.end * (np.arange(self.steps + 1) / self.steps)


@dataclass(frozen=True)
class Graded:
    """A grid with the times t_j = end·(j/steps)^exponent, which crowd at the singular start.

    Solutions start like tᵅ, which on equal steps costs a scheme its order.

    Parameters
    ----------
    end : float
        The last time, above 0.
    steps : int
        The number of steps, at least 1.
    exponent : float
        The grading, above 0. `scheme.grading(alpha)` gives the least one with which a scheme has
        its order at all times: (2 − α)/α for `L1`.

    Raises
    ------
    InputError
        If an argument is out of range, or the first step would underflow.

    Examples
    --------
    >>> import fracfem
    >>> fracfem.Graded(end=64.0, steps=4, exponent=fracfem.L1().grading(0.5)).times.tolist()
    [0.0, 1.0, 8.0, 27.0, 64.0]
    """

    end: float
    steps: int
    exponent: float

    def __post_init__(self) -> None:
        require_positive("end", self.end)
        require_count("steps", self.steps)
        require_positive("exponent", self.exponent)
        room = math.log(self.end) - math.log(SHORTEST_STEP)
        if self.steps > 1 and self.exponent * math.log(self.steps) > room:
            raise InputError(
                f"A grading of {self.exponent:g} over {self.steps} steps makes the first step "
                f"underflow. Use a grading of at most {math.floor(room / math.log(self.steps))}."
            )

    @property
    def times(self) -> np.ndarray:
        """All the times, starting with 0."""
        return self.end * (np.arange(self.steps + 1) / self.steps) ** self.exponent


@dataclass(frozen=True)
class Open:
    """A grid from 0 to `end` whose times are chosen during the run, by a control of its own."""

    end: float


@dataclass(frozen=True)
class Adaptive(Open):
    """A grid whose steps are chosen during the run, to keep the time error below a tolerance.

    The aim is ‖e(t)‖ / √|Ω| ≤ tolerance at all times, where e is the error in time alone. That is
    a bound for linear, symmetric, dissipative problems, and an estimate for others. It takes `L1`
    only, and neither waves nor `RiemannLiouville`.

    Parameters
    ----------
    end : float
        The last time, above 0.
    tolerance : float
        The root-mean-square error allowed, in the units of u. The steps number about
        tolerance^(−1/(2 − α)).

    Raises
    ------
    InputError
        If an argument is not a finite number above 0.

    References
    ----------
    Kopteva, "Pointwise-in-time a posteriori error control for time-fractional parabolic
    equations".

    Examples
    --------
    With α = 1/2, the solution of Dᵅu + u = 0 from u = 1 is exp(t) erfc(√t): 0.42758 at t = 1.

    >>> import fracfem, ufl
    >>> from dolfinx import fem, mesh
    >>> from mpi4py import MPI
    >>> V = fem.functionspace(mesh.create_unit_interval(MPI.COMM_WORLD, 4), ("Lagrange", 1))
    >>> u, v = fem.Function(V), ufl.TestFunction(V)
    >>> u.x.array[:] = 1
    >>> problem = fracfem.Problem((fracfem.Caputo(u, 0.5) + u) * v * ufl.dx, u)
    >>> run = fracfem.solve(problem, fracfem.Adaptive(end=1.0, tolerance=1e-3))
    >>> print(abs(u.x.array[0] - 0.42758) < 1e-3)
    True
    """

    tolerance: float

    def __post_init__(self) -> None:
        require_positive("end", self.end)
        require_positive("tolerance", self.tolerance)


@dataclass(frozen=True)
class Automatic(Open):
    """A grid whose steps, and their order, are chosen during the run to meet an accuracy.

    At `end` and at each of `times`, the error in time at every node is at most `accuracy` times the
    spread of u: its greatest value less its least, over the whole run. In a system this holds for
    each field. The run's `estimated_error` is its own estimate of that ratio. It takes no scheme.

    Parameters
    ----------
    end : float
        The last time, above 0.
    accuracy : float, default 1e-4
        From 1e-9 to 0.1. A hundred times finer takes about twice the steps.
    times : list of float, optional
        Further times at which u is wanted, from 0 to `end`. A step ends on each. Other steps may be
        less accurate, above all just after the start and after a jump in the data.

    Raises
    ------
    InputError
        If an argument is out of range.

    Warns
    -----
    FracfemWarning
        From the run, if its estimate ends above `accuracy`, as it may in a chaotic problem.

    Examples
    --------
    With α = 1/2, the solution of Dᵅu + u = 0 from u = 1 is exp(t) erfc(√t): 0.4275836 at t = 1.

    >>> import fracfem, ufl
    >>> from dolfinx import fem, mesh
    >>> from mpi4py import MPI
    >>> V = fem.functionspace(mesh.create_unit_interval(MPI.COMM_WORLD, 4), ("Lagrange", 1))
    >>> u, v = fem.Function(V), ufl.TestFunction(V)
    >>> u.x.array[:] = 1
    >>> problem = fracfem.Problem((fracfem.Caputo(u, 0.5) + u) * v * ufl.dx, u)
    >>> run = fracfem.solve(problem, fracfem.Automatic(end=1.0, accuracy=1e-7))
    >>> print(f"{u.x.array[0]:.6f}", run.estimated_error < 1e-7)
    0.427584 True
    """

    accuracy: float = DEFAULT_ACCURACY
    times: Sequence[float] = ()

    def __post_init__(self) -> None:
        require_positive("end", self.end)
        require_positive("accuracy", self.accuracy)
        if not ACCURACIES[0] * (1 - SAME_TIME) <= self.accuracy <= ACCURACIES[1]:
            raise InputError(
                f"`accuracy` must lie between {ACCURACIES[0]:g} and {ACCURACIES[1]:g}, but is "
                f"{self.accuracy:g}. It is a share of the spread of u."
            )
        times = list(self.times) if np.iterable(self.times) else None
        if times is None or not all(isinstance(time, Real) for time in times):
            raise InputError(f"`times` must be a list of numbers, but is {self.times!r}.")
        for time in times:
            if not 0 <= time <= self.end * (1 + SAME_TIME):
                raise InputError(
                    f"`times` must lie between 0 and the end, {self.end:g}, but one is {time:g}."
                )
        store(self, times=tuple(sorted({float(min(time, self.end)) for time in times})))

    @property
    def landings(self) -> Sequence[float]:
        """Those of the `times` on which a step must end."""
        return self.times

    @property
    def limits(self) -> tuple[float, float] | None:
        """The bounds that u is known to keep, if any."""
        return None


type Grid = Uniform | Graded | Open | Sequence[float] | np.ndarray


class Timeline:
    """The times of a run: all of them for a fixed grid, those tried so far for an adaptive one."""

    def __init__(self, grid: Grid) -> None:
        self.fixed = not isinstance(grid, Open)
        self.times = np.zeros(256) if isinstance(grid, Open) else _times_of(grid)
        self.end = float(grid.end if isinstance(grid, Open) else self.times[-1])
        self.steps = len(self.times) - 1 if self.fixed else 0
        even = np.linspace(0, self.end, len(self.times))
        self.uniform = self.fixed and bool(np.abs(self.times - even).max() < UNEVENNESS * even[1])

    @property
    def span(self) -> float:
        """The largest ratio of a time to the step that ends there."""
        return float((self.times[1:] / np.diff(self.times)).max()) if self.fixed else OPEN_SPAN

    def propose(self, index: int, t: float) -> None:
        """Set the time at which a step of an open grid is to end."""
        if index == len(self.times):
            self.times = np.concatenate([self.times, np.zeros_like(self.times)])
        self.times[index] = t

    def size(self, index: int) -> float:
        """Return the length of the step with this index, counted from 1.

        Equal steps get one size to the last bit, so that their matrices are equal too.
        """
        if self.uniform:
            return self.end / self.steps
        return float(self.times[index] - self.times[index - 1])

    def sizes(self, indices: np.ndarray) -> np.ndarray:
        if self.uniform:
            return np.full(indices.shape, self.end / self.steps)
        return self.times[indices] - self.times[indices - 1]


def _times_of(grid: Grid) -> np.ndarray:
    """Return the checked times of a fixed grid, starting with 0."""
    try:
        times = np.array(grid.times if isinstance(grid, Uniform | Graded) else grid, dtype=float)
    except (TypeError, ValueError):
        times = np.zeros(0)
    if times.ndim != 1 or not times.any():
        raise InputError(
            "The time grid must be Automatic, Uniform, Graded, Adaptive or a list of increasing "
            f"times, but is {grid!r}."
        )
    if times[0] != 0:
        times = np.concatenate([[0.0], times])
    wrong = ~(np.isfinite(times[1:]) & (np.diff(times) >= SHORTEST_STEP))
    if wrong.any():
        before, after = times[wrong.argmax() :][:2]
        raise InputError(
            f"The times must be finite and increase from 0 by at least {SHORTEST_STEP:g} a step, "
            f"but {before:g} is followed by {after:g}."
        )
    return times
