"""The table of each cell's geometry nodes."""

import gc
import weakref

from mpi4py import MPI

import numpy as np
from dolfinx.mesh import create_unit_square

from fracfem.geometry.coordinates import cell_nodes


def test_the_nodes_of_cells_are_copied_once_and_go_with_their_mesh():
    mesh, other = (create_unit_square(MPI.COMM_SELF, cells, 2) for cells in (2, 3))
    assert cell_nodes(mesh) is cell_nodes(mesh)
    np.testing.assert_array_equal(cell_nodes(other), other.geometry.dofmaps[0])
    table = weakref.ref(cell_nodes(mesh))
    del mesh
    gc.collect()
    assert table() is None
