"""The mesh of a case, and the method on it."""

from mpi4py import MPI

import basix
from dolfinx import fem

from fracfem.cases.case import Case, Mesh
from fracfem.errors import InputError, warn
from fracfem.geometry.domain import SIDE_SHARE, Domain, bounding_box
from fracfem.geometry.meshes.loading import read_mesh
from fracfem.geometry.meshes.shapes import make_shape
from fracfem.models.methods import FiniteDifference, Galerkin, Lumped, LumpedAdvection
from fracfem.models.symmetry import SYMMETRIES, Symmetry
from fracfem.ram import require_memory

METHODS = {"galerkin": Galerkin, "lumped": Lumped, "finite-difference": FiniteDifference}
# The compiler holds tables of every basis function at every Gauss point. These are sizes of one,
# and a little less than the memory that it takes for each entry.
SLOW_TABLE, LARGEST_TABLE, BYTES_PER_ENTRY = 1e6, 4e6, 250


def domain_of(mesh: Mesh, comm: MPI.Comm, *, legacy: bool = False) -> Domain:
    """Make the mesh. `legacy` is for a run that release 0.1.0 began."""
    if mesh.file is not None:
        return read_mesh(
            mesh.file, comm, size=mesh.size, refine=mesh.refine, facets=mesh.facets, legacy=legacy
        )
    if mesh.shape is None or mesh.cells is None:
        raise InputError("[mesh] needs a `file`, or a `shape` and its `cells`.")
    return make_shape(
        comm,
        mesh.shape,
        lower=mesh.lower or 0.0,
        upper=mesh.upper or 1.0,
        cells=mesh.cells,
        cell=mesh.cell,
        refine=mesh.refine,
        stretch=mesh.stretch or 1.0,
    )


def methods_of(case: Case, domain: Domain) -> tuple[Galerkin, Galerkin]:
    """The case's own method, and the one that integrates exactly, which projections take."""
    mesh, degree = domain.mesh, case.space.degree
    nodes = basix.polynomials.dim(basix.PolynomialType.legendre, mesh.basix_cell(), degree)
    cells = mesh.topology.index_map(mesh.topology.dim).size_global
    table = nodes * (degree + 1) ** mesh.topology.dim
    element = f"`space.degree` = {degree} on a {mesh.topology.cell_name()}"
    if table > LARGEST_TABLE and not case.legacy:
        raise InputError(
            f"{element} is too costly: the compiler would have to hold {nodes:,} basis functions "
            "at thousands of points. Use a lower degree on more cells."
        )
    # The pattern of a matrix is built from an index for every pair of nodes in every cell.
    require_memory(
        mesh.comm,
        4.0 * cells * nodes**2 + BYTES_PER_ENTRY * table * mesh.comm.size,
        f"The matrix of degree {degree} on {cells:,} cells",
        "Use a lower `degree`, fewer cells, or more nodes.",
    )
    if table > SLOW_TABLE:
        warn(f"{element} may take minutes to compile. A lower degree on more cells is far quicker.")
    V, affine = fem.functionspace(mesh, ("Lagrange", degree)), case.mesh.shape is not None
    symmetry = _symmetry(case.mesh.symmetry, domain)
    kind = METHODS[case.space.method]
    if kind is Lumped and case.space.upwind and not mesh.ufl_cell().is_simplex:
        kind = LumpedAdvection
    own = kind(V, affine=affine, symmetry=symmetry)
    return own, Galerkin(V, affine=affine, symmetry=symmetry)


def _symmetry(name: str | None, domain: Domain) -> Symmetry | None:
    if name is None:
        return None
    dim, most = domain.mesh.geometry.dim, 1 if name == "spherical" else 2
    if dim > most:
        meshes = "a 1D mesh" if most == 1 else "a 1D or 2D mesh"
        raise InputError(f"`mesh.symmetry` = '{name}' needs {meshes}, and this one is {dim}D.")
    lower, upper = bounding_box(domain.mesh)
    if lower[0] < -SIDE_SHARE * upper[0]:
        raise InputError(
            f"`mesh.symmetry` makes x the radius, but the mesh reaches x = {lower[0]:.6g}. "
            "Mesh only the part with x ≥ 0."
        )
    return SYMMETRIES[name]
