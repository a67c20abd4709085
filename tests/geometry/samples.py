"""Geometries, spaces and measurements that the tests of files share."""

from contextlib import contextmanager

from mpi4py import MPI

import basix
import basix.ufl
import gmsh
import numpy as np
from dolfinx import fem
from dolfinx.mesh import compute_midpoints

from fracfem.geometry.meshes.shapes import make_shape
from fracfem.geometry.sampling import owned_cells, shape_table

SHAPES = {
    "interval": "interval",
    "triangle": "rectangle",
    "quadrilateral": "rectangle",
    "tetrahedron": "box",
    "hexahedron": "box",
}
# The rectangle (0, 3) × (0, 1), cut at x = 1 by curve 7.
SLAB = """
h = 0.3;
Point(1) = {0, 0, 0, h}; Point(2) = {1, 0, 0, h}; Point(3) = {3, 0, 0, h};
Point(4) = {3, 1, 0, h}; Point(5) = {1, 1, 0, h}; Point(6) = {0, 1, 0, h};
For i In {1:6}
  Line(i) = {i, i % 6 + 1};
EndFor
Line(7) = {2, 5};
Curve Loop(1) = {1, 7, 5, 6}; Plane Surface(1) = {1};
Curve Loop(2) = {2, 3, 4, -7}; Plane Surface(2) = {2};
"""
EDGES = """
Physical Curve("inlet", 11) = {6}; Physical Curve("seam", 12) = {7};
Physical Curve("rim", 13) = {1:6};
"""
LAYERS = """
Physical Surface("clay", 1) = {1}; Physical Surface("sand", 2) = {2};
Physical Surface("soil", 3) = {1, 2};
"""
GROUPED = SLAB + EDGES + LAYERS
OCC = 'SetFactory("OpenCASCADE");\n'
DISC = OCC + 'Disk(1) = {0, 0, 0, 1}; Physical Curve("rim") = {1}; Physical Surface(1) = {1};\n'
CUBE = OCC + "Box(1) = {0, 0, 0, 1, 1, 1}; MeshSize{:} = 0.6;\n"
SPHERE = OCC + "Sphere(1) = {0, 0, 0, 1}; Delete{Volume{1};} Mesh.MeshSizeMax = 0.4;\n"


def geo(folder, script, name="model.geo"):
    (folder / name).write_text(script, "utf-8")
    return folder / name


@contextmanager
def gmsh_session():
    gmsh.initialize(readConfigFiles=False, interruptible=False)
    try:
        gmsh.option.setNumber("General.Terminal", 0)
        yield
    finally:
        gmsh.finalize()


def msh(folder, script, name="model.msh", *, version=4.1, binary=False, after=None):
    """Mesh a script and save it as a user of gmsh would."""
    with gmsh_session():
        # gmsh may drop the last statement of a script that does not end its last line.
        gmsh.open(str(geo(folder, script + "\n", "source.geo")))
        gmsh.model.mesh.generate(3)
        if after:
            after(gmsh.model.mesh)
        gmsh.option.setNumber("Mesh.MshFileVersion", version)
        gmsh.option.setNumber("Mesh.Binary", binary)
        gmsh.write(str(folder / name))
    return folder / name


def measure(mesh, cells=None):
    """The length, area or volume of the owned cells among these, over all ranks."""
    nodes = owned_cells(mesh)
    nodes = nodes if cells is None else nodes[cells[cells < len(nodes)]]
    points, weights = basix.make_quadrature(mesh.basix_cell(), 8)
    tangents = np.einsum("dqn,cnx->cqdx", shape_table(mesh, points, 1)[1:], mesh.geometry.x[nodes])
    metric = np.linalg.det(tangents @ tangents.swapaxes(-1, -2))
    return mesh.comm.allreduce(float((np.sqrt(metric) @ weights).sum()))


def count(mesh):
    return mesh.topology.index_map(mesh.topology.dim).size_global


def midpoints(mesh, facets):
    return compute_midpoints(mesh, mesh.topology.dim - 1, facets)


def polynomial(degree):
    return lambda x: (0.5 + x[0] + 2 * x[1] - 0.7 * x[2]) ** degree + x[0]


def field(mesh, degree, formula=None):
    """A function that its element holds exactly on straight cells."""
    u = fem.Function(fem.functionspace(mesh, ("Lagrange", degree)))
    u.interpolate(formula or polynomial(degree))
    return u


def unit(cell, cells=3, comm=MPI.COMM_WORLD):
    return make_shape(comm, SHAPES[cell], cells=cells, cell=cell).mesh


def mixed(mesh):
    """A cubic vector with a discontinuous linear scalar."""
    cell = mesh.topology.cell_name()
    parts = [basix.ufl.element("Lagrange", cell, 3, shape=(2,)), basix.ufl.element("DG", cell, 1)]
    u = fem.Function(fem.functionspace(mesh, basix.ufl.mixed_element(parts)))
    u.sub(0).interpolate(lambda x: np.array([np.sin(polynomial(1)(x)), polynomial(2)(x)]))
    u.sub(1).interpolate(polynomial(3))
    return u


def vector(mesh):
    u = fem.Function(fem.functionspace(mesh, ("Lagrange", 2, (2,))))
    u.interpolate(lambda x: np.array([polynomial(1)(x), polynomial(2)(x)]))
    return u
