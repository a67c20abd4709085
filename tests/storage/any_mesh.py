"""Checkpoints of meshes that DOLFINx numbers differently on each number of ranks.

`python any_mesh.py FOLDER [RANKS …]` reads what those numbers of ranks wrote, and writes its own.
"""

import sys
from pathlib import Path

from mpi4py import MPI

import basix.ufl
import numpy as np
from dolfinx import fem
from dolfinx import mesh as meshes
from geometry.samples import field, mixed, polynomial, unit, vector

from fracfem.storage.checkpoints.vectors import read_vectors, write_checkpoint

comm = MPI.COMM_WORLD


def refined(mesh, where=None):
    mesh.topology.create_entities(1)
    return meshes.refine(mesh, where and meshes.locate_entities(mesh, 1, where))[0]


def part(mesh, dim, where):
    return meshes.create_submesh(mesh, dim, meshes.locate_entities(mesh, dim, where))[0]


def from_arrays(cells, points):
    element = basix.ufl.element("Lagrange", "interval", 1, shape=(1,))
    rows = slice(None if comm.rank == 0 else 0)
    points = np.array(points, float)[rows, None]
    return meshes.create_mesh(comm, np.array(cells)[rows], element, points)


def chain(start, count):
    return [[k, k + 1] for k in range(start, start + count)]


def all_meshes():
    square, x = meshes.create_unit_square(comm, 5, 4), np.linspace(0, 1, 41)
    return {
        "refined twice": refined(refined(square)),
        "refined in part": refined(square, lambda x: x[0] < 0.5),
        "refined line": refined(unit("interval", 40)),
        "submesh": part(square, 2, lambda x: x[0] < 0.5),
        "submesh of refined": part(refined(square), 2, lambda x: x[1] < 0.3),
        "face of tetrahedra": part(unit("tetrahedron"), 2, lambda x: x[2] > 0.99),
        "face of hexahedra": part(unit("hexahedron"), 2, lambda x: x[0] < 0.01),
        "graded": from_arrays(chain(0, 40), np.sign(x - 0.5) * abs(2 * x - 1) ** 20),
        "cracked": from_arrays(chain(0, 40) + chain(41, 40), [*x, *(1 + x)]),
        "two layers": from_arrays(chain(0, 40) + chain(41, 40), [*x, *x]),
    }


def jumping(mesh, name):
    """A function that differs between cells at the nodes that they share."""
    u = fem.Function(fem.functionspace(mesh, ("DG", 2)))
    middles = mesh.geometry.x[mesh.geometry.dofmaps[0]].mean(axis=1)
    steps = np.sin(7 * polynomial(1)(middles.T))
    if name == "two layers":
        steps = mesh.topology.original_cell_index
    u.interpolate(polynomial(2))
    u.x.array[u.function_space.dofmap.list] += steps[:, None]
    return u


def functions():
    for name, mesh in all_meshes().items():
        kinds = [field(mesh, 1), field(mesh, 4), vector(mesh), mixed(mesh), jumping(mesh, name)]
        yield from ((f"{name} {number}", u) for number, u in enumerate(kinds))


def exchange(folder, writers):
    for name, u in functions():
        for ranks in writers:
            read = np.full_like(u.x.array, np.nan)
            read_vectors(folder / f"{name}.{ranks}", u.function_space, [read])
            np.testing.assert_allclose(read, u.x.array, atol=1e-11, err_msg=name)
        write_checkpoint(folder / f"{name}.{comm.size}", u.function_space, [u.x.array], {})


if __name__ == "__main__":
    exchange(Path(sys.argv[1]), sys.argv[2:])
