"""Putting initial data into the finite element space."""

from collections.abc import Sequence

from mpi4py import MPI

import numpy as np
from dolfinx import fem, la

from fracfem.assembly.constraints import Condition
from fracfem.cases.building.load import load_vector
from fracfem.cases.building.points import chunks, corners, describe, nodes_of, volumes
from fracfem.cases.building.regions import Field, Piece, at_time
from fracfem.cases.building.setting import Setting
from fracfem.cases.building.translation import Coefficients
from fracfem.errors import InputError
from fracfem.expressions.tree import ONE
from fracfem.geometry.domain import bounding_box
from fracfem.models.projections import project_fractional_ritz, project_l2, project_ritz
from fracfem.parallel import together


def project_initial(setting: Setting) -> None:
    """Set u to the initial data, by the projection that the case names."""
    u, field, boundaries = setting.u, setting.initial, setting.boundaries
    projection, beta = setting.case.space.projection, setting.case.equation.beta
    if projection == "interpolate":
        interpolate(u, field)
    elif projection == "l2":
        _l2(u, field, setting, boundaries.bcs, boundaries.held)
    elif beta is not None:
        _fractional_ritz(u, field, beta)
    else:
        _ritz(setting)
    if not setting.method.nodal:
        setting.checker.projected(setting.diffusion + setting.clipped_source, u)


def initial_rate(setting: Setting) -> fem.Function | None:
    """Return u_t at t = 0, for a wave. It enters as a load, so no boundary value binds it."""
    if (written := setting.case.equation.initial_rate) is None:
        return None
    rate, field = fem.Function(setting.method.V), setting.regions.split(written, "initial_rate")
    if setting.case.space.projection == "interpolate":
        interpolate(rate, field)
    else:
        _l2(rate, field, setting, (), ())
    return rate


def interpolate(u: fem.Function, field: Field) -> None:
    """Set u to the data at its nodes. A node between regions takes their mean by volume."""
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
                np.add.at(u.x.array, nodes, sizes * _finite(piece, x[:, nodes]))
                np.add.at(shares.x.array, nodes, sizes)
    for function in (u, shares):
        function.x.scatter_reverse(la.InsertMode.add)
        function.x.scatter_forward()
    u.x.array[:] /= shares.x.array


def _l2(
    u: fem.Function, field: Field, setting: Setting, bcs: Sequence[Condition], held: Sequence[float]
) -> None:
    """Set u to the L2 projection. `held` are the extremes of the Dirichlet values."""
    constant = field[0].tree.value
    if len(field) == 1 and not field[0].names and all(value == constant for value in held):
        interpolate(u, field)
    else:
        project_l2(u, setting.exact, load_vector(u.function_space, field), bcs, setting.t)


def _ritz(setting: Setting) -> None:
    """Set u to the Ritz projection.

    The data's gradient is that of a much finer interpolant, which has one even at a jump.
    """
    u, t, field, method = setting.u, setting.t, setting.initial, setting.exact
    mesh, bcs, fixed = method.mesh, setting.boundaries.bcs, setting.boundaries.fixed
    degree = method.degree + (2 if mesh.topology.dim == 3 else 3)
    data = fem.Function(fem.functionspace(mesh, ("Lagrange", degree)))
    interpolate(data, field)
    load = load_vector(method.V, field)
    project_l2(u, method, load, bcs, t)
    closed = not mesh.comm.allreduce(len(fixed))
    if not closed:
        _meet_boundary(data, u, fixed)
    lower, upper = bounding_box(mesh)
    term = Coefficients(method, data, t, 0.0).matrix(at_time(setting.diffusion, 0.0))
    project_ritz(
        u, method, data, term, setting.least_diffusion / np.sum((upper - lower) ** 2), bcs, t
    )
    if closed:
        # The mean is the mode that the solves determine least well.
        masses = load_vector(method.V, [p.with_tree(ONE) for p in field])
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
    values = piece.tree.at(x)
    for index in np.argwhere(~np.isfinite(values))[:1]:
        raise InputError(
            f"`{piece.key}` is not finite at {describe(piece.region.mesh, x[:, *index])}: it is "
            f"{values[*index]}. Guard it with where(test, value, 0), or, for a mild singularity "
            "at a node, set space.projection = 'l2'."
        )
    return values
