"""Time-fractional PDEs for FEniCSx: write `Caputo(u, alpha)` in a UFL form, and `solve` it."""

from contextlib import suppress
from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from fracfem.assembly.constraints import Dirichlet, Periodic
    from fracfem.errors import FracfemWarning, InputError, RunError
    from fracfem.forms.operators import Caputo, Extrapolated, Interpolated, Lagged, RiemannLiouville
    from fracfem.geometry.meshes.loading import read_mesh
    from fracfem.jobs.fitting.fit import fit
    from fracfem.jobs.run import run_case
    from fracfem.jobs.study import study
    from fracfem.schemes import BDF, GNGF2, L1, L2, Alikhanov, BNTheta, CrankNicolson, Trapezoidal
    from fracfem.schemes.grids import Adaptive, Automatic, Graded, Uniform
    from fracfem.schemes.kernels import Orders
    from fracfem.stepping.march import march, solve
    from fracfem.stepping.posing.point_sources import PointSource
    from fracfem.stepping.posing.problem import Problem

__version__ = "0.2.0"  # pyproject.toml reads it from here

__all__ = [
    "BDF", "GNGF2", "L1", "L2", "Adaptive", "Alikhanov", "Automatic", "BNTheta", "Caputo",
    "CrankNicolson", "Dirichlet", "Extrapolated", "FracfemWarning", "Graded", "InputError",
    "Interpolated", "Lagged", "Orders", "Periodic", "PointSource", "Problem", "RiemannLiouville",
    "RunError", "Trapezoidal", "Uniform", "fit", "march", "read_mesh", "run_case", "solve",
    "study",
]  # fmt: skip

# MPI must be loaded before DOLFINx is. Where it is missing, the command line says what to install.
with suppress(ImportError, RuntimeError):
    import_module("mpi4py.MPI")

# Names load at first use, so that the command line answers, and catches signals, before DOLFINx
# is imported.
_HOMES = {
    "jobs.fitting.fit": "fit",
    "jobs.run": "run_case",
    "jobs.study": "study",
    "errors": "FracfemWarning InputError RunError",
    "geometry.meshes.loading": "read_mesh",
    "forms.operators": "Caputo Extrapolated Interpolated Lagged RiemannLiouville",
    "schemes": "BDF GNGF2 L1 L2 Alikhanov BNTheta CrankNicolson Trapezoidal",
    "schemes.grids": "Adaptive Automatic Graded Uniform",
    "schemes.kernels": "Orders",
    "assembly.constraints": "Dirichlet Periodic",
    "stepping.march": "march solve",
    "stepping.posing.point_sources": "PointSource",
    "stepping.posing.problem": "Problem",
}


def __getattr__(name: str) -> Any:
    for home, names in _HOMES.items():
        if name in names.split():
            globals()[name] = getattr(import_module(f"fracfem.{home}"), name)
            return globals()[name]
    raise AttributeError(f"module 'fracfem' has no attribute '{name}'")


def __dir__() -> list[str]:
    return sorted([*__all__, "__version__"])
