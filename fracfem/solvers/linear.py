"""The linear solver: chosen to suit the problem, and replaced by a sturdier one if it fails."""

import math
from collections.abc import Mapping
from itertools import count
from typing import Any

import numpy as np
from dolfinx import fem
from petsc4py import PETSc

from fracfem.errors import InputError, warn
from fracfem.solvers.matrices import Pattern
from fracfem.solvers.numbering import Numbering

FACTORISATIONS = ("lu", "cholesky")
# Jacobi gives way to multigrid when it needs more iterations than this to gain a factor e.
SLOWEST_JACOBI = 14
_prefixes = count()


class LinearFailure(ArithmeticError):
    """No solver that may be tried could solve the system."""


def methods_for(V: fem.FunctionSpace, unknowns: int) -> list[str]:
    """The methods in the order in which they are tried."""
    dim, serial = V.mesh.topology.dim, V.mesh.comm.size == 1
    sturdy = ["mumps"] if PETSc.Sys.hasExternalPackage("mumps") else []
    # A parallel solve by MUMPS makes about a hundred collective calls. On a small system it is far
    # quicker for every rank to factorise the whole.
    tiny = not V.value_shape and unknowns < 20_000
    direct = (["petsc"] if serial else ["redundant"] * tiny) + sturdy
    if V.value_shape:  # multigrid would need to know the system's null space or its blocks
        small = dim < 3 or unknowns < 100_000
    else:
        small = unknowns < {1: math.inf, 2: 2e6 if serial else 20_000, 3: 2_000}[dim]
    return direct if small and direct else ["jacobi", "gamg", *sturdy]


class LinearSolver:
    """After a solve, `error` estimates its relative error, or is None if that is not known."""

    def __init__(
        self,
        V: fem.FunctionSpace,
        numbering: Numbering,
        options: Mapping[str, Any] | None = None,
        methods: list[str] | None = None,
    ) -> None:
        self._numbering, self._dim = numbering, V.mesh.topology.dim
        self._methods = methods or methods_for(V, numbering.total)
        if options:  # they are meant for the solver itself, and not for one inside it
            self._methods = [name for name in self._methods if name != "redundant"] or ["gamg"]
        self._options = {str(key).lstrip("-"): value for key, value in (options or {}).items()}
        self._prefix, self._unreported = f"fracfem{next(_prefixes)}_", bool(self._options)
        self._rhs, self._solution = numbering.new_vector(), numbering.new_vector()
        self._symmetric, self._magnification, self._slow_solves = True, 10.0, 0
        self._ksp: Any = None
        self._inner: set[str] = set()
        self.error: float | None = 0.0
        self.direct = True
        sizes = (numbering.owned, numbering.total)
        self._matrix = PETSc.Mat().create(numbering.comm)
        self._matrix.setSizes((sizes, sizes), numbering.block)
        self._matrix.setType("aij")
        for key, value in self._options.items():
            PETSc.Options(self._prefix).setValue(key, value)
        try:
            self._configure()
        except PETSc.Error as error:
            self.close()
            raise InputError(f"PETSc refused the solver options: {_cause(error)}") from None

    @property
    def update_cost(self) -> float:
        """Roughly what a new matrix costs, in solves."""
        if not self.direct:
            return 2 if self._methods[0] == "jacobi" else 6
        separator = self._numbering.total ** ((self._dim - 1) / self._dim)
        return max(3, separator / (16 if self._symmetric else 8))

    def set_pattern(self, pattern: Pattern) -> None:
        rows, idle = self._numbering.rows, self._numbering.idle
        self._matrix.setPreallocationCOO(
            np.concatenate([rows[pattern.rows], idle]),
            np.concatenate([rows[pattern.columns], idle]),
        )
        self._values = np.ones(len(pattern.rows) + len(idle))
        self.entries = self._values[: len(pattern.rows)]

    def update(self) -> None:
        """Take up the matrix that has been written to `entries`."""
        self._matrix.setValuesCOO(self._values)
        if self._symmetric and not self._looks_symmetric():
            self._symmetric = False
            self._configure()

    def solve(self, rhs: np.ndarray, into: np.ndarray, accuracy: float) -> None:
        """`rhs` is not yet summed between ranks. Iterations aim at a relative accuracy."""
        with self._numbering.as_rows(rhs, self._rhs, into, self._solution):
            self._solve_somehow(accuracy)
        if self._unreported:
            self._report_unused()

    def _solve_somehow(self, accuracy: float) -> None:
        while not self._attempt(accuracy):
            if not math.isfinite(self._rhs.norm(PETSc.NormType.INFINITY)):
                raise LinearFailure("the residual is not finite")
            if len(self._methods) == 1 or "pc_type" in self._options or "ksp_type" in self._options:
                reasons = {code: name for name, code in vars(PETSc.KSP.ConvergedReason).items()}
                reason = reasons[self._ksp.getConvergedReason()]
                self._configure()  # a failed factorisation would taint the next one
                if "PC" in reason:
                    raise LinearFailure(
                        "the matrix is singular, as when a field lacks an equation or a boundary "
                        "condition, or it is not finite"
                    )
                raise LinearFailure(f"the linear solver ended with {reason}")
            self._give_way()

    def close(self) -> None:
        for made in (self._ksp, self._matrix):
            made.destroy()
        for key in (*self._options, *self._inner):
            PETSc.Options(self._prefix).delValue(key)

    def _attempt(self, accuracy: float) -> bool:
        ksp = self._ksp
        if self._tuned:
            ksp.setTolerances(rtol=max(min(accuracy / self._magnification, 0.1), 1e-14))
        try:
            ksp.solve(self._rhs, self._solution)
        except PETSc.Error as error:
            if not self._options:
                raise
            raise InputError(
                f"PETSc cannot solve with the given options: {_cause(error)}"
            ) from None
        if ksp.getConvergedReason() < 0:
            return False
        if self.direct:
            return True
        iterations = ksp.getIterationNumber()
        if self._tuned:
            rtol = ksp.getTolerances()[0]
            slowness = iterations / math.log(2 / rtol)  # half the root of the condition number
            self._magnification = max(3.0, 2 * slowness, 0.9 * self._magnification)
            self.error = rtol * self._magnification
            self._slow_solves += slowness > SLOWEST_JACOBI
            if (
                self._methods[:2] == ["jacobi", "gamg"]
                and self._slow_solves > 2
                and not self._options
            ):
                self._give_way()
        return True

    def _give_way(self) -> None:
        self._methods = self._methods[1:]
        self._configure()

    def _configure(self) -> None:
        if self._ksp is not None:
            self._ksp.destroy()
        ksp = self._ksp = PETSc.KSP().create(self._numbering.comm)
        ksp.setOptionsPrefix(self._prefix)
        ksp.setOperators(self._matrix)
        method, pc, chosen = self._methods[0], ksp.getPC(), self._options.get("pc_type")
        factorises = method in ("petsc", "mumps") if chosen is None else chosen in FACTORISATIONS
        if method == "redundant" and chosen is None:
            ksp.setType("preonly")
            pc.setType("redundant")
            self._set_inner("pc_type", "cholesky" if self._symmetric else "lu")
            self._set_inner("pc_factor_mat_ordering_type", "nd" if self._dim > 1 else "rcm")
        elif factorises:
            ksp.setType("preonly")
            pc.setType(chosen or ("cholesky" if self._symmetric else "lu"))
            if method == "mumps" or (chosen and self._numbering.comm.size > 1):
                pc.setFactorSolverType("mumps")
            elif "pc_factor_mat_solver_type" not in self._options:
                pc.setFactorOrdering("nd" if self._dim > 1 else "rcm")
        else:
            ksp.setType("cg" if self._symmetric and chosen in (None, "jacobi", "gamg") else "gmres")
            pc.setType(chosen or method)
            ksp.setTolerances(atol=0.0, max_it=2000 if chosen or method == "gamg" else 500)
        ksp.setFromOptions()
        self.direct = ksp.getType() == "preonly" and pc.getType() in (*FACTORISATIONS, "redundant")
        self.direct &= chosen != "redundant"
        self._tuned = not self.direct and ksp.getType() in ("cg", "gmres")
        self._tuned &= not any(key.startswith(("ksp_rtol", "ksp_atol")) for key in self._options)
        self._tuned &= pc.getType() != "none"
        self.error = 0.0 if self.direct else None
        self._magnification, self._slow_solves = 10.0, 0

    def _set_inner(self, key: str, value: str) -> None:
        """petsc4py reaches the solver inside a redundant one only through options."""
        self._inner.add(f"redundant_{key}")
        PETSc.Options(self._prefix).setValue(f"redundant_{key}", value)

    def _looks_symmetric(self) -> bool:
        probe, image = self._solution, self._rhs
        probe.getArray()[:] = np.cos(np.arange(*probe.getOwnershipRange()) ** 1.5)
        self._matrix.mult(probe, image)
        size = image.norm(PETSc.NormType.INFINITY)
        image.scale(-1.0)
        self._matrix.multTransposeAdd(probe, image, image)
        return not image.norm(PETSc.NormType.INFINITY) > 1e-13 * size

    def _report_unused(self) -> None:
        self._unreported = False
        unused = [key for key in self._options if not PETSc.Options().used(self._prefix + key)]
        if unused:
            warn(
                f"PETSc did not use the option{'s' * (len(unused) > 1)} {', '.join(unused)}. Check "
                "the spelling, and that each suits the chosen ksp_type and pc_type."
            )


def _cause(error: PETSc.Error) -> str:
    return str(error).splitlines()[-1].split("] ", 1)[-1]
