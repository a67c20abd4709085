"""Keeping the mass in a closed body, of which an inexact solve and rounding each leak a little."""

from mpi4py import MPI

import numpy as np

from fracfem.assembly.equations.system import System


def restore_mass(system: System, comm: MPI.Comm, increment: np.ndarray, error: float) -> None:
    """Shift a linear step's increment by the constant that makes its equations sum to zero.

    Where the effect of a shift is only partly known, it may be no more than the solve's `error`.
    """
    sums = _balance(system, increment)
    comm.Allreduce(MPI.IN_PLACE, sums)
    leak, response, spread = sums.tolist()
    known = system.steady and abs(response) > spread / 2
    if known or abs(leak) < error * abs(response):
        increment -= leak / response


def _balance(system: System, increment: np.ndarray) -> np.ndarray:
    """Return the sum of the residual, and its growth when every increment grows by 1.

    The growth is that of the stored parts, summed first as it is and then in absolute value.
    """
    total = system.sum_of_unstored(increment)
    response = spread = 0.0
    for part in system.products:
        sums, field = part.operator.column_sums, part.field
        if sums is None:  # by the form, and so on all ranks alike
            continue
        field.update(increment)
        slope = field.nodal_slope()
        growth = part.value * (sums @ slope if np.ndim(slope) else slope * sums.sum())
        total += part.value * (sums @ field.array)
        response += growth
        spread += abs(growth)
    return np.array([total, response, spread])
