"""What convolution quadrature adds to its first steps, from the initial data."""

import numpy as np

from fracfem.errors import InputError, warn
from fracfem.schemes.rules import Rule
from fracfem.stepping.posing.equation import Equation

# Initial data count as rough if a node lies this share of their size from what its neighbours
# imply, which smooth data on a fair mesh do not, or this share from its boundary value.
ROUGH_JUMP = 0.15
BOUNDARY_GAP = 1e-3
# The rounding in a boundary value, as a share of the largest.
BOUNDARY_ROUNDING = 1e-14


class FirstForces:
    """The forces on the initial data, with which a scheme corrects its first steps."""

    def __init__(self, equation: Equation, rule: Rule, consistent: np.ndarray) -> None:
        """Evaluate the forces, which overwrites u.

        `consistent` is the initial data, with the fields that have no time derivative made to meet
        their equations.
        """
        self._rule = rule
        self._fixed_start = consistent[equation.fixed]
        self.at_rest: dict[float, np.ndarray] = {}
        self._boundary: dict[float, np.ndarray] = {}
        for time in sorted({time for step in (1, 2) for time, _ in rule.correction(step)}):
            self.at_rest[time] = equation.force(consistent, time)
            self._boundary[time] = equation.boundary_values(time)
            free = self.at_rest[time][equation.numbering.rows >= 0]
            if equation.numbering.anywhere(~np.isfinite(np.append(free, self._boundary[time]))):
                raise InputError(
                    f"The scheme {rule.name} corrects its first steps with the data at "
                    f"t = {time:g}, which are not finite. Give starting weights as `corrections`, "
                    "or use a scheme for graded steps: l1, l2 or alikhanov."
                )
        if not rule.damps and _is_rough(equation, consistent, rule.timeline.end):
            warn(
                "The initial data are rough, or disagree with the boundary values, and the "
                f"{rule.name} scheme cannot damp that: the solution will ring and lose its order. "
                "Use crank-nicolson or bdf2."
            )

    def force(self, step: int) -> np.ndarray | None:
        """Return what the correction adds to the residual of this step, if anything."""
        terms = [weight * self.at_rest[time] for time, weight in self._rule.correction(step)]
        return np.sum(terms, axis=0) if terms else None

    def boundary_shift(self, step: int) -> np.ndarray | None:
        """Return by how much the history's boundary values differ from this step's true ones."""
        terms = self._rule.correction(step) if step else ()
        if not terms or not self._rule.corrects_boundary:
            return None
        return np.sum([w * (self._boundary[time] - self._fixed_start) for time, w in terms], axis=0)


def _is_rough(equation: Equation, initial: np.ndarray, end: float) -> bool:
    """Tell whether some node is far from the value that its neighbours and the boundary imply."""
    numbering, pattern, fixed = equation.numbering, equation.system.pattern, equation.fixed
    mismatch = np.zeros_like(initial)
    mismatch[fixed] = equation.boundary_values(0.0) - initial[fixed]
    force = numbering.gather(equation.force(initial, 0.0) - equation.force(0 * initial, 0.0))
    entries = np.zeros(len(pattern.columns))
    equation.system.assemble_tangents()
    equation.system.jacobian(entries)
    subfields = equation.subfields
    diagonal = np.abs(numbering.gather(entries[pattern.diagonal]))
    own = subfields.labels[pattern.rows] == subfields.labels[pattern.columns]
    own[pattern.diagonal] = False
    # With no stiffness beside the reaction, every node would seem far from its neighbours.
    coupling = numbering.gather(pattern.matrix(np.minimum(entries, 0) * own).sum(axis=1))
    distances = np.divide(force, diagonal, out=np.zeros_like(force), where=-coupling > diagonal / 2)
    jumps, gaps, sizes = subfields.largest(distances, mismatch, initial)
    # Beside data of 0, only the later boundary values say what rounding is.
    later = np.zeros_like(initial)
    later[fixed] = equation.boundary_values(end)
    noise = BOUNDARY_ROUNDING * subfields.largest(np.nan_to_num(later, posinf=0, neginf=0))[0]
    jumping = (jumps > ROUGH_JUMP * sizes) & (sizes > 0)
    return bool((jumping | (gaps > BOUNDARY_GAP * sizes + noise)).any())
