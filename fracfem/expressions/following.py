"""Following an expression through time at fixed points, where its parts free of t are kept."""

import numpy as np

from fracfem.expressions.functions import OPERATIONS
from fracfem.expressions.tree import Node


class Following:
    """Gives what `tree.at` does. It is quicker for the same read-only points, time after time."""

    def __init__(self, tree: Node) -> None:
        self._tree = tree
        self._points: np.ndarray | None = None
        self._kept: dict[Node, np.ndarray] = {}

    def __call__(self, x: np.ndarray, t: float) -> np.ndarray:
        if x.flags.writeable or not self._tree.operands:
            return self._tree.at(x, t)
        if x is not self._points:
            timed = [node for node in self._tree.walk() if "t" in node.names]
            parts = [part for node in timed for part in node.operands] or [self._tree]
            steady = [part for part in parts if "t" not in part.names]
            self._kept = {part: part.evaluate(x=x[0], y=x[1], z=x[2]) for part in steady}
            self._points = x

        def visit(node: Node, operands: list[np.ndarray]) -> np.ndarray:
            if "t" not in node.names:
                return self._kept.get(node, x)  # what lies below a kept part is never read
            return OPERATIONS[node.operation](*operands) if operands else np.asarray(t, dtype=float)

        with np.errstate(all="ignore"):
            return np.broadcast_to(self._tree.fold(visit), x.shape[1:])
