"""The times at which an expression jumps or bends, found before any step is taken."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from fracfem.errors import InputError
from fracfem.expressions.functions import COMPARISONS, OPERATIONS
from fracfem.expressions.lookups import Lookup
from fracfem.expressions.tree import ZERO, Node

MAX_JUMPS = 20_000
# Of a table with more bends than this, those count that take it off a line by that share.
FEW_BENDS, STRAIGHT = 1000, 1e-3
EVEN_SAMPLES, EARLY_SAMPLES, EARLIEST = 4096, 500, 1e-12
CORNERS = ("abs", "min", "max")

# Numbers the piece of a function in which each of some times lies.
type Label = Callable[[np.ndarray], np.ndarray]


def may_break(tree: Node) -> bool:
    """Tell whether an expression holds anything that jumps or bends."""
    return tree.pieced or tree.jumps or any(node.operation in CORNERS for node in tree.walk())


def breaks(tree: Node, end: float, straight: float | None = None) -> tuple[np.ndarray, np.ndarray]:
    """Return the last time before each jump, and before each bend of a table, up to `end`.

    Only those are found that are the same at every place. A caller that weighs the rows of tables
    itself gives `straight` in place of STRAIGHT, and gets any number of their jumps, and the
    corners of abs, min and max too.
    """
    early = np.geomspace(EARLIEST, 1, EARLY_SAMPLES)
    times = end * np.union1d(np.linspace(0, 1, EVEN_SAMPLES + 1)[1:], early)
    found = {True: np.empty(0), False: np.empty(0)}
    for node in tree.walk():
        for label, is_jump in _labels(node, straight):
            weighed = straight is not None and isinstance(node.operation, Lookup)
            before = _changes(label, times, MAX_JUMPS if is_jump and not weighed else np.inf)
            found[is_jump] = np.union1d(found[is_jump], before)
            # What is made of this part is then tried in each of its pieces, however short.
            times = np.union1d(times, np.append(before, np.nextafter(before, np.inf)))
    return found[True], found[False]


def _labels(node: Node, straight: float | None) -> Iterator[tuple[Label, bool]]:
    """Yield a label for each way in which a node breaks, and whether it jumps there."""
    operation, operands = node.operation, node.operands
    if isinstance(operation, Lookup) and (grid := operation.grid):
        for axis, operand in enumerate(operands):
            if operand.names == {"t"}:
                knots = grid.changes(axis)
                if len(knots) > FEW_BENDS and not grid.steps:
                    knots = grid.outline(axis, straight or STRAIGHT)
                piece = partial(_piece, knots)
                yield partial(_applied, piece, (operand,)), grid.steps
    elif node.names == {"t"} and operation in (*COMPARISONS, "floor", "ceil", "mod"):
        function = np.floor_divide if operation == "mod" else OPERATIONS[operation]
        yield partial(_applied, function, operands), True
    elif node.names == {"t"} and operation in CORNERS and straight is not None:
        yield partial(_applied, np.less, (*operands, ZERO)[:2]), False


def _piece(knots: np.ndarray, arguments: np.ndarray) -> np.ndarray:
    return knots.searchsorted(arguments, "right")


def _applied(
    function: Callable[..., np.ndarray], operands: tuple[Node, ...], t: np.ndarray
) -> np.ndarray:
    with np.errstate(all="ignore"):
        return np.nan_to_num(function(*(operand.evaluate(t=t) for operand in operands)))


def _changes(label: Label, times: np.ndarray, limit: float) -> np.ndarray:
    """Halve each interval whose ends differ in their label, until they are neighbouring floats."""
    ends, found = np.array([times[:-1], times[1:]]), [np.empty(0)]
    labels = np.array([label(row) for row in ends])
    while (differs := labels[0] != labels[1]).any():
        if differs.sum() + sum(map(len, found)) > limit:
            raise InputError(
                f"The data jump more than {MAX_JUMPS:,} times, and steps that are chosen must "
                'stop at each. Give `time.steps`, or read a table as "linear".'
            )
        middle = ends.mean(axis=0)
        wide = differs & (ends[0] < middle) & (middle < ends[1])
        found.append(ends[0, differs & ~wide])
        ends, labels = _halved(ends[:, wide], middle[wide]), labels[:, wide]
        labels = _halved(labels, label(middle[wide]))
    return np.concatenate(found)


def _halved(ends: np.ndarray, middle: np.ndarray) -> np.ndarray:
    return np.hstack([[ends[0], middle], [middle, ends[1]]])
