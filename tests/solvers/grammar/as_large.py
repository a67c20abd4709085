"""Treating a small problem as a large one, which alone would get the shortcuts that pay there."""

from contextlib import ExitStack, contextmanager
from unittest.mock import patch

from fracfem.solvers import recycling, renewal
from fracfem.solvers.linear import subspace
from fracfem.solvers.linear.methods import candidates
from fracfem.solvers.linear.methods.packages import has_package
from fracfem.solvers.linear.methods.selection import Selection

# Each is tried first, and gives way to the sturdiest factorisation.
METHODS = ("factor", "cholmod", "jacobi", "hypre", "gamg")


@contextmanager
def as_large(method="factor", capacity=8):
    """Recycle corrections in a span that soon fills, keep old matrices long, and take a method."""

    def methods_for(shape, components, *, mixed):
        usual = usual_methods(shape, components, mixed=mixed)
        lacking = method in ("cholmod", "hypre") and not has_package(method)
        unsuited = {"factor": True, "cholmod": shape.ranks > 1, "hypre": components > 1}
        if lacking or unsuited.get(method) or (mixed and method != "cholmod"):
            return usual
        return [method, *usual]

    usual_methods = candidates.methods_for
    changes = [
        (recycling, "WORTHWHILE", 0),
        (renewal, "DEAR", 0),
        (subspace, "CAPACITY", capacity),
        (subspace, "KEPT", capacity // 2 + 1),
        (candidates, "methods_for", methods_for),
        (Selection, "reconsider", lambda _: False),
    ]
    with ExitStack() as stack:
        for change in changes:
            stack.enter_context(patch.object(*change))
        yield
