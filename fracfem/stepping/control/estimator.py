"""How large an error the residual of the piecewise linear solution can cause.

Let J be the operator in space plus the mass times the barrier's rate μ, and ν its least eigenvalue.
Where the error first reaches the barrier, testing its equation with itself gives
‖e‖² ≤ (R, J⁻¹R) / ν. This dual norm, unlike ‖R‖, stays small for rough data. It is a bound for
linear, symmetric, dissipative problems, and an estimate for others.
"""

import math
from dataclasses import asdict, dataclass

import numpy as np
import ufl
from dolfinx import fem, la
from scipy.sparse import csr_array
from scipy.special import rgamma

from fracfem.assembly.block_storage import mass_form
from fracfem.assembly.compiling import compile_form
from fracfem.assembly.matrices import LocalMatrix
from fracfem.history.readings import Terms
from fracfem.parallel import max_norm
from fracfem.schemes.l1 import LinearRule
from fracfem.solvers.linear.options import PetscOptions
from fracfem.stepping.control.allowance import Barrier
from fracfem.stepping.control.fixed import Saved
from fracfem.stepping.histories import Histories
from fracfem.stepping.posing.equation import Equation

# A growing solution magnifies early errors. The steps allow for up to so much of that.
MOST_GROWTH = 20.0
# J is only a yardstick, so it is kept until it has drifted far: for so many uses if the Jacobian
# changes, while each factor in time stays within this share, and while the barrier's rates stay
# within this range of their old values and this factor of each other.
MOST_USES = 30
FACTOR_DRIFT = 0.05
RATE_DRIFT, RATE_SPREAD = (0.5, 3), 1.2


@dataclass
class Operator:
    """How J was made and what was found of it: enough, with two vectors, to make it again."""

    time: float
    leads: list[list[float]]
    references: list[float]
    gauges: list[float]
    factors: list[float]
    age: int = 0
    boost: float = 1.0
    least: float = 1.0
    inertia: float = 0.0
    allowance: float = 1.0


class Estimator:
    """Estimates the error that a step's residual stands for, by solving with J. Collective."""

    def __init__(
        self,
        equation: Equation,
        histories: Histories,
        petsc_options: PetscOptions | None,
    ) -> None:
        self._equation, self._histories = equation, histories
        self._timeline = histories.rule.timeline
        self._comm, self._nullspace = equation.comm, equation.nullspace
        V = equation.space
        dx = ufl.Measure("dx", V.mesh)
        self._mass = LocalMatrix(mass_form(V), final=True)
        self._mass.assemble()
        self._volume = self._comm.allreduce(fem.assemble_scalar(compile_form(1 * dx)))
        options = {k: v for k, v in (petsc_options or {}).items() if "snes_" not in k}
        self._solver = equation.linear_solver(equation.numbering, options)
        # Uneven, since a constraint such as incompressibility may remove a constant altogether.
        rows = equation.numbering.rows
        ripple = 0.1 * np.cos(np.abs(rows) ** 1.5) if V.value_shape else 0.0
        self._slowest = np.where(rows >= 0, 1 + ripple, 0.0)
        # The result of the last solve with J, and the u at which J was made.
        self._image, self._state = np.zeros_like(self._slowest), np.zeros_like(self._slowest)
        self._matrix = csr_array((0, 0))
        self._made: Operator | None = None
        self._evolving: np.ndarray | None = None
        self._surveyed = False

    @property
    def amplifies(self) -> bool:
        """Whether some perturbation of the present state would grow."""
        return self._made is not None and self._made.allowance > 1

    def forget(self) -> None:
        """Have J made anew at its next use."""
        self._made = None

    def recover(self) -> None:
        """Drop J and its solver's set-up, which an interruption may have left half made."""
        self.forget()
        self._solver.reset()

    def vectors(self) -> list[np.ndarray]:
        return [self._state, self._slowest]

    def state(self) -> Saved | None:
        return asdict(self._made) if self._made else None

    def restore(self, state: Saved | None) -> None:
        """Make J again from a saved `state`, once the `vectors` have been filled.

        The same J leads a resumed run to the same steps.
        """
        if state is not None:
            self._made = Operator(**state)
            kept = self._equation.u.copy()
            spatial, inertial = self._parts(self._made)
            self._install(spatial + self._made.boost * inertial)
            self._equation.u[:] = kept

    def error(self, step: int, increment: np.ndarray, place: float, barrier: Barrier) -> float:
        """Return the root-mean-square error that the residual at this `place` stands for."""
        equation = self._equation
        rule = LinearRule(self._timeline, place)
        with equation.timers.history:
            self._histories.load(step, rule)
        residual = equation.residual_inside(rule, step, increment)
        with equation.timers.solves:
            made, shift = self._follow(step, place, barrier)
            self._solve(residual, 0.02)
            pairing, square = self._sums(residual @ self._image, self._square(self._image))
        # J was made for another μ. By convexity this corrects for that, and errs on the safe side.
        least = made.least + shift
        kept = made.least / least
        bound = square * kept**2
        if self._evolving is None:  # the pairing means nothing for a saddle point
            bound = max((abs(pairing) - shift * kept * square) / least, bound)
        return made.allowance * math.sqrt(bound / self._volume)

    def lifted(self, defect: np.ndarray) -> float:
        """Return the root-mean-square error that this defect in the boundary values causes."""
        lift = np.zeros_like(self._image)
        lift[self._equation.fixed] = defect
        self._solve(self._matrix @ lift + self._equation.system.beyond_pattern(lift), 0.05)
        return math.sqrt(self._sums(self._square(lift - self._image))[0] / self._volume)

    def _follow(self, step: int, place: float, barrier: Barrier) -> tuple[Operator, float]:
        """Return J, renewed if it has drifted far, and by how much its eigenvalues fall short."""
        equation, timeline = self._equation, self._timeline
        system = equation.system
        start, size = timeline.times[step - 1], timeline.size(step)
        terms, gauges = [], []
        for field in equation.derivatives:
            reading = field.reading
            rates = reading.summed(barrier.rate(reading.kernel, start, size, place)[:, None, None])
            terms.append(reading.terms(rates[:, 0], self._image[:0, None], timeline, step))
            gauges += rates.ravel().tolist()  # for an order that varies, one for each of its values
        if (made := self._made) and made.age < MOST_USES and len(gauges) == len(made.gauges):
            if not system.steady or system.follows_update:
                made.age += 1
            ratios = [new / (old or 1e-300) for new, old in zip(gauges, made.gauges, strict=True)]
            factors = system.factors()  # another release may have split the form otherwise
            alike = len(factors) == len(made.factors) and all(
                abs(new - old) <= FACTOR_DRIFT * abs(old)
                for new, old in zip(factors, made.factors, strict=True)
            )
            low, high = min(ratios), max(ratios)
            if alike and low > RATE_DRIFT[0] and high < min(RATE_DRIFT[1], RATE_SPREAD * low):
                return made, made.inertia * (low - 1)
        self._made = None
        self._state[:] = equation.u
        leads, references = [t.lead.tolist() for t in terms], [t.reference for t in terms]
        made = Operator(float(start + place * size), leads, references, gauges, system.factors())
        self._renew(made)
        self._made = made
        return made, 0.0

    def _parts(self, made: Operator) -> tuple[np.ndarray, np.ndarray]:
        """Return the entries of J that belong to space, and those of the time derivatives."""
        equation = self._equation
        spatial, whole = np.zeros((2, len(equation.system.pattern.columns)))
        for field in equation.derivatives:
            field.move_to(made.time)
        equation.force(self._state, made.time)
        equation.system.assemble_tangents()
        equation.system.jacobian(spatial)
        for field, lead, reference in zip(
            equation.derivatives, made.leads, made.references, strict=True
        ):
            field.scale_by(Terms(self._image[:0], self._image[:0], np.array(lead), reference))
        equation.system.jacobian(whole)
        if not self._surveyed:
            self._find_evolving(whole - spatial)
        return spatial, whole - spatial

    def _install(self, entries: np.ndarray) -> None:
        """Make these the entries of J, and give them to its solver."""
        pattern = self._equation.system.pattern
        self._matrix = pattern.matrix(entries)
        self._solver.update(self._nullspace.pin(entries, pattern) if self._nullspace else entries)

    def _solve(self, load: np.ndarray, accuracy: float) -> None:
        """Solve J·`_image` = load, for a load that is not yet summed between ranks."""
        load = self._equation.numbering.gather(load.copy())
        if self._nullspace:
            self._nullspace.project(load)
        self._solver.solve(load, self._image, accuracy / 10)

    def _find_evolving(self, inertial: np.ndarray) -> None:
        """Find the dofs that have a time derivative, since only their error is measured.

        A field with no time derivative may jump, as a flux or a pressure does at the start.
        """
        equation = self._equation
        dofmap = equation.space.dofmap
        touched = la.vector(dofmap.index_map, dofmap.index_map_bs)
        touched.array[equation.system.pattern.columns[inertial != 0]] = 1.0
        touched.scatter_reverse(la.InsertMode.add)
        touched.scatter_forward()
        if equation.space.value_shape and self._sums(np.sum(touched.array == 0))[0]:
            self._evolving = touched.array > 0
        self._surveyed = True

    def _renew(self, made: Operator) -> None:
        """Assemble J, and find its least eigenvalue and slowest mode by inverse iteration."""
        spatial, inertial = self._parts(made)
        pattern, system = self._equation.system.pattern, self._equation.system

        def quotients() -> tuple[float, float]:
            mode = self._slowest
            products = mode[pattern.rows] * mode[pattern.columns]
            stiff = spatial @ products + mode @ system.beyond_pattern(mode)
            stiff, inert, square = self._sums(stiff, inertial @ products, self._square(mode))
            return (stiff / square, inert / square) if square and inert else (0.0, 1.0)

        for _ in range(3):
            least, inertia = quotients()
            # Where the problem amplifies, more inertia keeps J positive.
            boost = max(1.0, -3 * least / inertia) if inertia > 0 else 1.0
            self._install(spatial + boost * inertial)
            for _ in range(4):
                self._solve(self._weighed(self._slowest), 0.01)
                self._slowest[:] = self._image / (max_norm(self._comm, self._image) or 1.0)
            least, inertia = quotients()
            if least + boost * inertia > boost * inertia / 2:
                break
        made.boost, made.least = boost, abs(least + boost * inertia) or 1.0
        made.inertia = min(max(inertia, 0.0), made.least)
        if least < -1e-3 * inertia < 0:
            alpha = self._equation.derivatives[0].reading.mean_order_over(self._timeline.end)
            growth = -least / inertia * made.gauges[0] * self._timeline.end**alpha
            made.allowance = max(made.least / inertia, 1) * _magnification(alpha, growth)

    def _square(self, vector: np.ndarray) -> float:
        """Return this rank's part of the squared L2 norm of the fields that evolve."""
        return vector @ self._weighed(vector)

    def _weighed(self, vector: np.ndarray) -> np.ndarray:
        """Multiply by the mass matrix of the fields that evolve."""
        if self._evolving is None:
            return self._mass @ vector
        return self._evolving * (self._mass @ (self._evolving * vector))

    def _sums(self, *values: float) -> list[float]:
        """Return the sum of each number over the ranks."""
        return (
            self._comm.allreduce(np.array(values)) if self._comm.size > 1 else np.array(values)
        ).tolist()


def _magnification(alpha: float, growth: float) -> float:
    """Return the Mittag-Leffler function of `growth`, up to the limit."""
    powers = np.arange(200)
    return float(min((min(growth, 3.0) ** powers * rgamma(alpha * powers + 1)).sum(), MOST_GROWTH))
