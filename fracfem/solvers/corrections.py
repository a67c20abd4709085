"""What convolution quadrature adds to its first steps, from the initial data."""

import numpy as np

from fracfem.errors import InputError, warn
from fracfem.schemes.convolution import ConvolutionRule
from fracfem.schemes.rules import Rule
from fracfem.schemes.trapezoidal import Trapezoidal
from fracfem.solvers.equation import Equation


class Corrections:
    def __init__(self, equation: Equation, rule: Rule, initial: np.ndarray) -> None:
        """It overwrites u. Collective."""
        self._rule, self._fixed_start = rule, initial[equation.constraints.fixed]
        self._forces: dict[float, np.ndarray] = {}
        self._boundary: dict[float, np.ndarray] = {}
        if not isinstance(rule, ConvolutionRule):
            return
        # Moving boundary values act as a source, and need the same correction as one.
        self._moves_boundary = rule.scheme.corrections == "auto"
        for time in sorted({time for step in (1, 2) for time, _ in rule.correction(step)}):
            self._forces[time] = equation.force(initial, time)
            self._boundary[time] = equation.constraints.values(time)
            free = self._forces[time][equation.numbering.rows >= 0]
            finite = np.isfinite(free).all() and np.isfinite(self._boundary[time]).all()
            if not all(equation.numbering.comm.allgather(finite)):
                raise InputError(
                    f"The scheme {rule.scheme.name} corrects its first steps with the data at "
                    f"t = {time:g}, which are not finite. Give starting weights as `corrections`, "
                    "or use a scheme for graded steps: l1, l2 or alikhanov."
                )
        if isinstance(rule.scheme, Trapezoidal) and _is_rough(equation, initial):
            warn(
                "The initial data are rough, or disagree with the boundary values, and the "
                "trapezoidal scheme cannot damp that: the solution will ring and lose its order. "
                "Use crank-nicolson or bdf2."
            )

    def force(self, step: int) -> np.ndarray | None:
        terms = [weight * self._forces[time] for time, weight in self._rule.correction(step)]
        return np.sum(terms, axis=0) if terms else None

    def boundary_shift(self, step: int) -> np.ndarray | None:
        """By how much the history's boundary values differ from the true ones at this step."""
        terms = self._rule.correction(step) if step else ()
        if not terms or not self._moves_boundary:
            return None
        return np.sum([w * (self._boundary[time] - self._fixed_start) for time, w in terms], axis=0)


def _is_rough(equation: Equation, initial: np.ndarray) -> bool:
    """Whether some node is far from the value that its neighbours and the boundary imply."""
    numbering, pattern, fixed = equation.numbering, equation.pattern, equation.constraints.fixed
    mismatch = np.abs(equation.constraints.values(0.0) - initial[fixed])
    force = equation.force(initial, 0.0) - equation.force(0 * initial, 0.0)
    entries = np.zeros(len(pattern.rows))
    equation.system.jacobian(entries)
    vector = numbering.new_vector()
    sums = []
    for local in (force, entries[pattern.rows == pattern.columns]):
        numbering.accumulate(local, vector)
        sums.append(np.abs(vector.getArray(True)))
    # With no stiffness beside the reaction, every node would seem far from its neighbours.
    coupling = np.bincount(
        pattern.rows, np.minimum(entries, 0) * (pattern.rows != pattern.columns), len(force)
    )
    numbering.accumulate(coupling, vector)
    stiff = -vector.getArray(True) > sums[1] / 2
    local = [
        np.max(part, initial=0.0)
        for part in (sums[0][stiff] / sums[1][stiff], mismatch, np.abs(initial))
    ]
    jump, gap, size = np.max(numbering.comm.allgather(local), axis=0)
    return bool(jump > 0.15 * size or gap > 1e-3 * size + 1e-14)
