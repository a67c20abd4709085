"""The gradient of an expression, by the chain rule."""

import numpy as np

from fracfem.expressions.functions import COMPARISONS, OPERATIONS, SPECIAL
from fracfem.expressions.lookups import Lookup
from fracfem.expressions.tree import AXES, SPACE, Node

# Special functions take no complex step. They are differenced over this share of their scale.
STEP = 1e-4
IMAGINARY_STEP = 1e-100

type Sloped = tuple[np.ndarray, np.ndarray | None]  # a value and its gradient, if it has one


def gradient(tree: Node, x: np.ndarray, t: float) -> np.ndarray:
    """Return the gradient (3, point) at points x of that shape. A jump adds nothing to it."""

    def visit(node: Node, operands: list[Sloped]) -> Sloped:
        if node.operation in AXES:
            axis = AXES.index(node.operation)
            return x[axis], np.eye(3)[:, axis, None]
        if not operands:
            return np.asarray(t if node.names else node.value), None
        values = [value for value, _ in operands]
        value, total = OPERATIONS[node.operation](*values), None
        if node.names & SPACE and node.operation not in COMPARISONS:
            for index, (_, slope) in enumerate(operands):
                if slope is not None:
                    factor = _partial(node.operation, values, value, index)
                    # A branch that is not taken may have no finite slope.
                    part = np.where((factor == 0) | (slope == 0), 0.0, factor * slope)
                    total = part if total is None else total + part
        return value, total

    with np.errstate(all="ignore"):
        slope = tree.fold(visit)[1]
    return np.broadcast_to(0.0 if slope is None else slope, x.shape)


def _partial(
    operation: str, values: list[np.ndarray], result: np.ndarray, index: int
) -> np.ndarray | float:
    """Return the derivative of an operation by one of its operands."""
    first, own = values[0], values[index]
    match operation:
        case Lookup():
            return operation.function.slope(index, *values)
        case "floor" | "ceil":
            return 0.0
        case "mod":
            return -np.floor_divide(*values) if index else 1.0
        case "atan2":
            return (-first if index else values[1]) / (first**2 + values[1] ** 2)
        case "+":
            return 1.0
        case "*":
            return values[1 - index]
        case "/":
            return -result / own if index else 1 / values[1]
        case "^" if index:
            return np.where(result == 0, 0.0, result * np.log(first))
        case "^":
            return values[1] * own ** (values[1] - 1)
        case "abs":
            return np.sign(own)
        case "min" | "max":
            return 1.0 * ((result != first) if index else (result == first))
        case "where":
            return 1.0 * (first != 0, first == 0)[index - 1] if index else 0.0
    if operation not in SPECIAL:
        return OPERATIONS[operation](own + 1j * IMAGINARY_STEP).imag / IMAGINARY_STEP
    step = STEP * (np.maximum(np.abs(own), 1) if operation == "mittag_leffler" else 1)

    def difference(reach: np.ndarray | float) -> np.ndarray:
        ahead, behind = ([*values[:index], own + s, *values[index + 1 :]] for s in (reach, -reach))
        return (OPERATIONS[operation](*ahead) - OPERATIONS[operation](*behind)) / (2 * reach)

    return (4 * difference(step) - difference(2 * step)) / 3
