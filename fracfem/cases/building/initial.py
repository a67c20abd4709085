"""Putting initial data into the finite element space."""

from collections.abc import Sequence

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from fracfem.assembly.constraints import Condition
from fracfem.assembly.norms import integral_weights
from fracfem.cases.building.points import (
    chunks,
    corners,
    describe,
    nodes_of,
    positions,
    summed,
    volumes,
)
from fracfem.cases.building.regions import Field, Piece, at_time, values
from fracfem.cases.building.setting import Setting
from fracfem.cases.building.translation import Coefficients
from fracfem.cases.experiment.capacity import Storage
from fracfem.errors import InputError, warn
from fracfem.expressions.tree import ONE, SPACE
from fracfem.geometry.domain import bounding_box
from fracfem.models.integrand import Term
from fracfem.models.projections import project_fractional_ritz, project_l2, project_ritz
from fracfem.parallel import max_norm, together

NODAL = ("interpolate", "auto")
# As shares of their size: a gap between the data and a Dirichlet value that is more than rounding,
# and a part of the data's total whose loss is warned of.
INLET, LOST = 1e-9, 0.01


def project_initial(setting: Setting) -> None:
    """Set u to the initial data, by the projection that the case names."""
    u, field, boundaries = setting.u, setting.initial, setting.boundaries
    projection, beta = setting.case.space.projection, setting.case.equation.beta
    if projection in NODAL:
        _nodal(u, field, setting)
    elif projection == "l2":
        _l2(u, field, setting, boundaries.bcs, boundaries.held)
    elif beta is not None and projection == "ritz":
        _fractional_ritz(u, field, beta)
    else:
        _ritz(setting)
    if projection in ("ritz", "h1") and setting.resolver.is_missed(
        at_time(field, 0.0), None, only_totals=True
    ):
        _check_mass(setting)
    if not setting.method.nodal:
        setting.checker.projected(setting.diffusion + setting.clipped_source, u)


def initial_rate(setting: Setting) -> fem.Function | None:
    """Return u_t at t = 0, for a wave. It enters as a load, so no boundary value binds it."""
    if (written := setting.case.equation.initial_rate) is None:
        return None
    rate, field = fem.Function(setting.method.V), setting.regions.split(written, "initial_rate")
    if setting.case.space.projection in NODAL:
        _nodal(rate, field, setting)
    else:
        _l2(rate, field, setting, (), ())
    return rate


def reported_state(setting: Setting) -> np.ndarray | None:
    """Return the values to report at t = 0, if they are not those that the steps start from.

    A projection that is held to a boundary value which the data do not have rings beside it. The
    data themselves are then reported, at the nodes, as by `auto`.
    """
    u, fixed, field = setting.u, setting.boundaries.fixed, at_time(setting.initial, 0.0)
    comm = u.function_space.mesh.comm
    if (
        setting.case.space.projection in NODAL
        or setting.case.legacy
        or not comm.allreduce(len(fixed))
    ):
        return None
    data, singular = fem.Function(u.function_space), False
    try:
        interpolate(data, field)
    except InputError:
        singular = True
    size = max_norm(comm, u.x.array)
    if singular:
        setting.resolver.average(data, field)
    elif max_norm(comm, (u.x.array - data.x.array)[fixed]) > INLET * size:
        setting.resolver.mend(data, field)
    else:
        return None
    return data.x.array.copy()


def _nodal(u: fem.Function, field: Field, setting: Setting) -> None:
    interpolate(u, field, _uneven_capacity(setting))
    if setting.case.space.projection == "auto":
        setting.resolver.mend(u, field)


def _uneven_capacity(setting: Setting) -> Field:
    """Return the capacity, if it varies in space alone. By its weight, u keeps its amount."""
    field = setting.capacity
    uneven = len(field) > 1 or any(piece.names & SPACE for piece in field)
    return field if uneven and not any("u" in piece.names for piece in field) else []


def _check_mass(setting: Setting) -> None:
    """Warn if a projection that sees only slopes has lost narrow data."""
    u, comm = setting.u, setting.method.mesh.comm
    load = setting.resolver.load(at_time(setting.initial, 0.0))
    own = [
        load.sum(),
        integral_weights(u.function_space, setting.method.symmetry) @ u.x.array,
        np.abs(load).sum(),
    ]
    wanted, found, size = comm.allreduce(np.array(own))
    if abs(found - wanted) > LOST * size:
        warn(
            f"The mesh does not resolve `equation.initial`, and its projection holds the amount "
            f"{found:.4g} in place of {wanted:.4g}. Set space.projection = 'l2', which keeps it."
        )


def interpolate(u: fem.Function, field: Field, capacity: Field | None = None) -> None:
    """Set u to the data at its nodes. A node between regions takes their mean by what they hold."""
    V = u.function_space
    mesh, x = V.mesh, nodes_of(V)
    if len(field) == 1:
        with together(mesh.comm):
            u.x.array[:] = _finite(field[0], x)
        u.x.scatter_forward()
        return
    shares = fem.Function(V)
    u.x.array[:] = 0
    with together(mesh.comm):
        for piece in field:
            for chunk in chunks(len(piece.region.cells), V.dofmap.list.shape[1]):
                cells = piece.region.cells[chunk]
                nodes, sizes = V.dofmap.list[cells], volumes(mesh, cells, corners(mesh, 1)[:1])
                if capacity:
                    sizes = sizes * values(
                        capacity, cells, positions(mesh, cells, corners(mesh, 1)[:1])
                    )
                np.add.at(u.x.array, nodes, sizes * _finite(piece, x[:, nodes]))
                np.add.at(shares.x.array, nodes, sizes)
    u.x.array[:] = summed(u) / summed(shares)


def _l2(
    u: fem.Function, field: Field, setting: Setting, bcs: Sequence[Condition], held: Sequence[float]
) -> None:
    """Set u to the L2 projection. `held` are the extremes of the Dirichlet values."""
    constant = field[0].tree.value
    if len(field) == 1 and not field[0].names and all(value == constant for value in held):
        interpolate(u, field)
    elif capacity := _uneven_capacity(setting):
        load = setting.resolver.load(setting.regions.product(at_time(field, 0.0), capacity))
        project_l2(u, setting.exact, load, bcs, setting.t, Storage(setting).factor(capacity))
    else:
        project_l2(u, setting.exact, setting.resolver.load(at_time(field, 0.0)), bcs, setting.t)


def _ritz(setting: Setting) -> None:
    """Set u to the Ritz projection, by the diffusion term or, for `h1`, by the plain Laplacian.

    The data's gradient is that of a much finer interpolant, which has one even at a jump.
    """
    u, t, field, method = setting.u, setting.t, setting.initial, setting.exact
    mesh, bcs, fixed = method.mesh, setting.boundaries.bcs, setting.boundaries.fixed
    degree = method.degree + (2 if mesh.topology.dim == 3 else 3)
    data = fem.Function(fem.functionspace(mesh, ("Lagrange", degree)))
    interpolate(data, field)
    load = setting.resolver.load(at_time(field, 0.0))
    project_l2(u, method, load, bcs, t)
    closed = not mesh.comm.allreduce(len(fixed))
    if not closed:
        _meet_boundary(data, u, fixed)
    lower, upper = bounding_box(mesh)
    term, least = Term(1.0), 1.0
    if setting.case.space.projection == "ritz":
        term = Coefficients(method, data, t, 0.0).matrix(at_time(setting.diffusion, 0.0))
        least = setting.least_diffusion
    project_ritz(u, method, data, term, least / np.sum((upper - lower) ** 2), bcs, t)
    if closed:
        # The mean is the mode that the solves determine least well.
        masses = setting.resolver.load([p.with_tree(ONE) for p in field])
        sums = np.array([load.sum() - masses @ u.x.array, masses.sum()])
        mesh.comm.Allreduce(MPI.IN_PLACE, sums)
        u.x.array[:] += sums[0] / sums[1]


def _meet_boundary(data: fem.Function, held: fem.Function, fixed: np.ndarray) -> None:
    """Bend the data to the boundary values within one cell.

    The projection sees only slopes, so it would spread a mismatch over the whole body.
    """
    gap, bend = fem.Function(held.function_space), fem.Function(data.function_space)
    gap.interpolate(data)
    mismatch = (held.x.array - gap.x.array)[fixed]
    gap.x.array[:] = 0
    gap.x.array[fixed] = mismatch
    gap.x.scatter_forward()
    bend.interpolate(gap)
    data.x.array[:] += bend.x.array
    data.x.scatter_forward()


def _fractional_ritz(u: fem.Function, field: Field, beta: float) -> None:
    mesh = u.function_space.mesh
    if len(field) > 1:
        raise InputError(f"`{field[0].key}` cannot go by region under 'ritz' here. Use 'l2'.")
    height = mesh.geometry.x[0, 1:, None]
    project_fractional_ritz(
        u, lambda x: _finite(field[0], np.vstack([x, height * np.ones_like(x)])), beta
    )


def _finite(piece: Piece, x: np.ndarray) -> np.ndarray:
    found = piece.tree.at(x)
    for index in np.argwhere(~np.isfinite(found))[:1]:
        raise InputError(
            f"`{piece.key}` is not finite at {describe(piece.region.mesh, x[:, *index])}: it is "
            f"{found[*index]}. Guard it with where(test, value, 0), or, for a mild singularity "
            "at a node, set space.projection = 'l2'."
        )
    return found
