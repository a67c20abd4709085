"""Cases written as dictionaries, and their solutions, which are alike on every rank."""

import json
import tempfile
import warnings
from pathlib import Path

from mpi4py import MPI

import numpy as np
from geometry.samples import SHAPES

from fracfem.assembly.norms import NodalError, integral_weights, l2_norm
from fracfem.cases.building.builder import build
from fracfem.cases.reading.reader import read_case
from fracfem.errors import FracfemWarning
from fracfem.geometry.probes import Probes
from fracfem.parallel import largest
from fracfem.stepping.march import march

COMM = MPI.COMM_WORLD
ZERO_SIDES = [{"on": "all", "type": "dirichlet"}]


def grid(cell, cells, **more):
    return {"shape": SHAPES[cell], "cell": cell, "cells": cells, **more}


def toml(value):
    if isinstance(value, dict):
        return f"{{{', '.join(f'{key} = {toml(item)}' for key, item in value.items())}}}"
    if isinstance(value, list):
        return f"[{', '.join(map(toml, value))}]"
    return str(value) if isinstance(value, float) else json.dumps(value, ensure_ascii=False)


def orders(errors):
    """Between errors at resolutions that double."""
    return np.log2(np.divide(errors[:-1], errors[1:]))


class Posed:
    """A case that is built, with u at its initial data. `mesh` is a table, or a gmsh script."""

    def __init__(self, mesh, equation, boundary=(), *, space=None, end=1, tolerance=1e-11, **time):
        tables = {
            "mesh": {"file": "mesh.geo", "periodic": time.pop("periodic", [])}
            if isinstance(mesh, str)
            else mesh,
            "equation": equation if "alpha_distribution" in equation else {"alpha": 0.5} | equation,
            "boundary": list(boundary),
            "space": space or {},
            "time": {"end": end, "steps": 2} | time,
            "solver": {"tolerance": tolerance},
        }
        with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(record=True) as said:
            warnings.simplefilter("always", FracfemWarning)
            Path(folder, "mesh.geo").write_text(mesh if isinstance(mesh, str) else "")
            path = Path(folder, "case.toml")
            path.write_text("\n".join(f"{name} = {toml(table)}" for name, table in tables.items()))
            self.setup = build(read_case(path))
        self.warnings = [str(w.message) for w in said if w.category is FracfemWarning]
        self.u, self.t = self.setup.problem.u, 0.0
        self.V = self.u.function_space

    def steps(self):
        setup = self.setup
        with march(setup.problem, setup.grid, setup.scheme, **setup.options) as self.run:
            for step in self.run:
                self.t = step.t
                yield step

    def solve(self):
        for _ in self.steps():
            pass
        return self

    def at(self, *points):
        return COMM.allreduce(Probes(self.V, points).local(self.u.x.array))

    def integral(self):
        return COMM.allreduce(integral_weights(self.V) @ self.u.x.array)

    def l2_error(self):
        return l2_norm(self.V, self.u.x.array, self.setup.exact, self.t)

    def max_error(self):
        return largest(COMM, NodalError(self.V, self.setup.exact)(self.u.x.array, self.t))

    def nodal(self):
        """The values on all ranks, sorted by x, then y, then z."""
        rows = np.column_stack([self.V.tabulate_dof_coordinates().round(9), self.u.x.array])
        rows = np.vstack(COMM.allgather(rows[: self.V.dofmap.index_map.size_local]))
        return rows[np.lexsort(rows.T[2::-1]), 3]
