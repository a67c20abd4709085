"""The linear methods that a problem, the PETSc at hand and the user's options leave open."""

from fracfem.assembly.numbering import Numbering
from fracfem.solvers.linear.methods.costs import Shape, cost_of, is_trifling
from fracfem.solvers.linear.methods.packages import (
    FACTORISATIONS,
    ITERATIVE,
    has_package,
    pivoting_package,
)
from fracfem.solvers.linear.methods.selection import Selection, Workload
from fracfem.solvers.linear.options import Options

# Multigrid knows nothing of the blocks of a mixed space. It is tried there only in place of a
# factorisation that costs more than this, about a minute.
DAUNTING = 5e10


def sturdiest(ranks: int) -> str:
    """Return the sturdiest factorisation that there is."""
    if pivoting_package(serial=ranks == 1):
        return "pivoting"
    return "petsc" if ranks == 1 else "redundant"


def methods_for(shape: Shape, components: int, *, mixed: bool) -> list[str]:
    """Return the methods that are worth weighing, from the frailest to the sturdiest.

    A `mixed` space is anything but one scalar, vector or tensor field.
    """
    serial, last = shape.ranks == 1, sturdiest(shape.ranks)
    own = ["petsc"] if serial else ["redundant"] if components == 1 else []
    if shape.dim == 1 or is_trifling(shape):
        return list(dict.fromkeys([*own, last]))
    direct = ["cholmod"] if serial and has_package("cholmod") else []
    iterative = ["jacobi", "hypre" if components == 1 and has_package("hypre") else "gamg"]
    if mixed and cost_of(last, shape).set_up < DAUNTING:
        iterative = []
    return list(dict.fromkeys([*iterative, *direct, *own, last]))


def selection_for(
    shape: Shape,
    numbering: Numbering,
    components: int,
    options: Options,
    workload: Workload,
    *,
    plain: bool,
    jacobi_first: bool,
) -> Selection:
    """Return the choice among those methods that the user's options leave open. Collective."""
    comm, last = numbering.comm, sturdiest(shape.ranks)
    methods = methods_for(shape, components, mixed=components != numbering.block)
    if options.given.get("pc_type") in FACTORISATIONS:
        # Only a single field is sure to have no zero on the diagonal.
        own = ["petsc"] if shape.ranks == 1 and components == 1 and not plain else []
        methods = list(dict.fromkeys([*own, last]))
        fixed = options.has("pc_factor_mat_solver_type")
        return Selection(methods[:1] if fixed else methods, shape, comm, None)
    if plain:
        methods = [last]
    if jacobi_first and shape.dim > 1:
        return Selection(list(dict.fromkeys(["jacobi", *methods])), shape, comm, None)
    if not options.steers:
        return Selection(methods, shape, comm, workload)
    # Options are meant for PETSc's usual solvers, and not for one inside another.
    iterates = Selection(methods, shape, comm, workload).method in ITERATIVE
    usual = ["jacobi", "gamg", last] if iterates else ["petsc", last]
    methods = [name for name in dict.fromkeys(usual) if name in (*methods, "gamg")]
    if options.has("ksp_", "pc_", "mat_"):
        methods = [name for name in methods if name != "redundant"] or ["gamg"]
    fixed = options.has("pc_type", "ksp_type")
    return Selection(methods[:1] if fixed else methods, shape, comm, None)
