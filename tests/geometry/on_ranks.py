"""Checks that `test_ranks.py` starts under MPI, in a folder that it has prepared."""

import sys
from functools import partial
from pathlib import Path

from mpi4py import MPI

import dolfinx.mesh
import numpy as np
import pytest
from dolfinx import fem
from geometry.samples import (
    SHAPES,
    count,
    field,
    measure,
    midpoints,
    mixed,
    polynomial,
    unit,
    vector,
)

from fracfem.errors import InputError, RunError
from fracfem.geometry import reference
from fracfem.geometry.meshes.loading import read_mesh
from fracfem.geometry.meshes.shapes import make_shape
from fracfem.geometry.probes import Probes
from fracfem.geometry.sampling import owned_cells
from fracfem.plots.png_files import Snapshots, plot_field
from fracfem.plots.raster import Raster
from fracfem.plots.views import views
from fracfem.storage.checkpoints.fingerprints import fingerprint
from fracfem.storage.checkpoints.vectors import read_vectors, verify, write_checkpoint
from fracfem.storage.field_series import FieldWriter

comm = MPI.COMM_WORLD


def meshes(folder):
    """Among them some with fewer cells than ranks."""
    found = {f"{cell}{cells}": unit(cell, cells) for cell in SHAPES for cells in (1, 3)}
    found["slab"] = read_mesh(folder / "slab.msh", refine=1).mesh
    found["cube"] = read_mesh(folder / "cube.geo", refine=1).mesh
    found["one"] = read_mesh(folder / "one.geo").mesh
    found["pair"] = read_mesh(folder / "pair.msh").mesh
    return found


def functions(found):
    for name, mesh in found.items():
        for kind, make in {"scalar": partial(field, degree=1), "v": vector, "m": mixed}.items():
            yield f"{name}-{kind}", make(mesh)


def save(folder, found):
    for name, u in functions(found):
        header = {"data": fingerprint(u.function_space, [u.x.array])}
        path = folder / f"{name}.{comm.size}"
        write_checkpoint(path, u.function_space, [u.x.array, 2 * u.x.array], header)


def restore(folder, found, ranks):
    for name, u in functions(found):
        path, into = folder / f"{name}.{ranks}", np.zeros((2, len(u.x.array)))
        header = verify(comm, path).description["header"]
        assert header["data"] == fingerprint(u.function_space, [u.x.array]), name
        read_vectors(path, u.function_space, into)
        np.testing.assert_allclose(into, [u.x.array, 2 * u.x.array], atol=1e-11, err_msg=name)


def check_shapes():
    """Built-in shapes have the cells that DOLFINx gives them, and the same ghosts and boundary."""
    for cell, shape in SHAPES.items():
        dim = reference.DIMENSIONS[cell]
        lower, upper, counts = [-0.3, 0.1, 2][:dim], [0.9, 0.77, 3.1][:dim], [5, 3, 4][:dim]
        mesh = make_shape(comm, shape, lower=lower, upper=upper, cells=counts, cell=cell).mesh
        if dim == 1:
            whole = dolfinx.mesh.create_interval(MPI.COMM_SELF, counts[0], lower + upper)
        else:
            create = dolfinx.mesh.create_rectangle if dim == 2 else dolfinx.mesh.create_box
            whole = create(MPI.COMM_SELF, [lower, upper], counts, dolfinx.mesh.CellType[cell])
        numbers, held = whole.topology.original_cell_index, mesh.topology.original_cell_index
        wanted = whole.geometry.x[whole.geometry.dofmaps[0]][np.argsort(numbers)]
        assert mesh.geometry.x[mesh.geometry.dofmaps[0]] == pytest.approx(wanted[held], abs=1e-14)
        assert count(mesh) == count(whole)

        whole.topology.create_connectivity(dim - 1, dim)
        sides, own = whole.topology.connectivity(dim - 1, dim), set(held[: len(owned_cells(mesh))])
        pairs = [set(numbers[sides.links(facet)]) for facet in range(sides.num_nodes)]
        assert set(held) == own.union(*(pair for pair in pairs if pair & own)), cell
        outer = comm.allreduce(len(dolfinx.mesh.exterior_facet_indices(mesh.topology)))
        assert outer == sum(len(pair) == 1 for pair in pairs), cell


def check_groups(folder):
    for name in ("slab.msh", "slab.xdmf"):
        domain = read_mesh(folder / name)
        mesh = domain.mesh
        assert [measure(mesh, domain.cells(n)) for n in (1, 2)] == pytest.approx([1, 2])
        held = len(mesh.topology.original_cell_index)
        assert len(domain.cell_tags.indices) == held > mesh.topology.index_map(2).size_local
        every = np.arange(mesh.topology.connectivity(1, 2).num_nodes, dtype=np.int32)
        seam = every[np.isclose(midpoints(mesh, every)[:, 0], 1, atol=1e-12, rtol=0)]
        assert np.array_equal(domain.facets(12), seam)
        assert domain.interior(seam) and not domain.interior(domain.facets("all"))
    assert measure(read_mesh(folder / "fork.geo").mesh) == pytest.approx(6)


def check_output(folder, found):
    for name, mesh in found.items():
        u = field(mesh, 2)
        V, points = u.function_space, np.outer([0, 1 / 3, 0.5, 1], np.arange(3) < mesh.geometry.dim)
        values = comm.allreduce(Probes(V, points).local(u.x.array))
        assert values == pytest.approx(polynomial(2)(points.T)), name
        FieldWriter(folder / f"{name}-fields{comm.size}", V).write(u.x.array, 1)
        image = Raster(V, views(mesh, 25)[0]).image(u.x.array)
        if comm.rank == 0:
            np.save(folder / f"{name}-image{comm.size}", image)
    u = field(found["hexahedron1"], 3)
    FieldWriter(folder / f"cubic{comm.size}", u.function_space).write(u.x.array, 1)
    snapshots = Snapshots(u.function_space)
    snapshots.add(u.x.array, 0)
    snapshots.save(folder / "snapshots")
    snapshots.plot(folder / f"plot{comm.size}.png")


def check_failures(folder, found):
    """Every rank gets the error, and can go on to the next."""
    for name in ("absent.msh", "cut.msh", "bad.geo"):
        with pytest.raises(InputError, match=name):
            read_mesh(folder / name)
    u, blocked = field(found["slab"], 1), folder / "bad.geo" / "inside"
    V, array = u.function_space, u.x.array
    with pytest.raises(InputError, match="outside"):
        Probes(V, [[4, 4]])
    with pytest.raises(InputError, match="not a fracfem checkpoint"):
        read_vectors(folder / "slab.msh", V, [array])
    for write in (
        lambda: write_checkpoint(blocked, V, [array, array], {}),
        lambda: FieldWriter(blocked, V).write(array, 0),
        lambda: plot_field(blocked, V, array, title=""),
        lambda: Snapshots(V).save(blocked),
    ):
        with pytest.raises(RunError, match="could not be written"):
            write()
    edges = fem.Function(fem.functionspace(found["triangle3"], ("N1curl", 1)))
    with pytest.raises(InputError, match="as many ranks"):
        read_vectors(folder / "edges", edges.function_space, [edges.x.array])


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    found = meshes(folder)
    restore(folder, found, 1)
    save(folder, found)
    check_shapes()
    check_groups(folder)
    check_output(folder, found)
    check_failures(folder, found)
