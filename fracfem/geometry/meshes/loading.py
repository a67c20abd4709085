"""Reading a mesh file on rank 0, and spreading it over the ranks."""

import math
import os
from numbers import Real
from pathlib import Path

from mpi4py import MPI

import basix.ufl
import numpy as np
from dolfinx.mesh import Mesh

from fracfem.errors import InputError, suggest, warn
from fracfem.geometry.domain import Domain, Group
from fracfem.geometry.meshes.mesh_checks import check_cells, check_facets
from fracfem.geometry.meshes.partitions import file_partitioner, spread_mesh
from fracfem.geometry.meshes.raw_mesh import Label, RawMesh
from fracfem.geometry.meshes.refinement import bisect
from fracfem.geometry.meshes.shapes import refinement_factor, require_cells
from fracfem.parallel import together
from fracfem.stack import check_stack

SUFFIXES = (".msh", ".geo", ".xdmf")
MOST_HINTS = 30  # files that a message lists


def read_mesh(
    path: str | os.PathLike,
    comm: MPI.Comm = MPI.COMM_WORLD,
    *,
    size: float | None = None,
    refine: int = 0,
    facets: str | os.PathLike | None = None,
    legacy: bool = False,
) -> Domain:
    """Read a mesh file with its named regions and boundaries. Call it on every rank.

    Parameters
    ----------
    path : str or os.PathLike
        A gmsh mesh (`.msh`), a gmsh script (`.geo`) or an `.xdmf` file. Only rank 0 reads it.
    comm : mpi4py.MPI.Comm, optional
        The ranks over which the cells are spread.
    size : float, optional
        The size of the largest cells of a `.geo`, in the script's own unit. By default the script
        decides.
    refine : int, optional
        How many times to halve every edge. For a `.geo`, new nodes go onto the true geometry.
    facets : str or os.PathLike, optional
        An `.xdmf` file of facet tags, for an `.xdmf` mesh.
    legacy : bool, optional
        Make the mesh as release 0.1.0 did, to resume from a checkpoint that it wrote. That release
        refined tetrahedra into worse shapes. Where its mesh was wrong, this is refused.

    Returns
    -------
    Domain
        The DOLFINx mesh as `mesh`, with `cells(region)`, `facets(on)`, `regions`, `cell_tags` and
        `facet_tags`. Cells are numbered alike on any number of ranks.

    Raises
    ------
    InputError
        On every rank, if the file is missing or damaged, if its cells overlap or are of a kind
        that DOLFINx lacks, or if the mesh would not fit in memory.

    Warns
    -----
    FracfemWarning
        If the mesh may not be what was meant, as when parts touch but share no nodes.

    Examples
    --------
    >>> from pathlib import Path
    >>> import fracfem
    >>> _ = Path("plate.geo").write_text('''
    ... SetFactory("OpenCASCADE"); Rectangle(1) = {0, 0, 0, 2, 1};
    ... Physical Surface("plate") = {1}; Physical Curve("inlet") = {4};
    ... ''')
    >>> domain = fracfem.read_mesh("plate.geo", size=0.25)
    >>> domain.regions, len(domain.facets("inlet"))
    (('plate',), 4)
    """
    check_stack()
    notes: list[str] = []
    raw = outline = None
    with together(comm):
        if comm.rank == 0:
            tags = None if facets is None else Path(facets)
            raw, strays = _read(Path(path), size, refine, tags, legacy, notes)
            sharing = check_facets(raw, Path(path), notes)
            outline = (raw.cell, raw.degree, raw.points.shape[1], sharing, strays, notes)
    cell, degree, gdim, sharing, strays, notes = comm.bcast(outline)
    for note in dict.fromkeys(notes):
        warn(note)
    element = basix.ufl.element(
        "Lagrange", cell, degree, basix.LagrangeVariant.equispaced, shape=(gdim,)
    )
    cells = raw.cells if raw else np.empty((0, element.dim // gdim), np.int64)
    points = raw.points if raw else np.empty((0, gdim))
    mesh = spread_mesh(comm, element, cells, points, file_partitioner(comm, raw, sharing), sharing)
    return Domain(mesh, _spread_groups(mesh, raw, strays))


def _read(
    path: Path, size: float | None, refine: int, facets: Path | None, legacy: bool, notes: list[str]
) -> tuple[RawMesh, dict[Label, int]]:
    """Read and refine the mesh, and count each group's members that are not part of it."""
    # Imported late, since a run on a built-in shape needs no reader.
    from fracfem.geometry.formats.gmsh_files import read_gmsh
    from fracfem.geometry.formats.isolated.workers import Interrupted
    from fracfem.geometry.formats.xdmf import read_xdmf

    factor, suffix = refinement_factor(refine), path.suffix.lower()
    _check_request(path, size, facets)
    try:
        if suffix == ".xdmf":
            raw = read_xdmf(path, facets, notes)
        else:
            raw = read_gmsh(path, size, refine, legacy, notes)
    except OSError as error:
        raise InputError(f"The mesh '{path}' cannot be read: {error}.") from None
    except Interrupted:
        raise InputError(
            f"A signal ended the run while '{path}' was being read or meshed. Nothing was changed."
        ) from None
    check_cells(raw, path, notes)
    strays = {label: found.strays for label, found in zip(raw.groups, raw.found, strict=True)}
    if suffix != ".geo":  # gmsh has refined that one, and put the new nodes on the true geometry
        count = len(raw.cells) * factor**raw.dim
        require_cells(MPI.COMM_SELF, count, raw.cell, "Use a coarser mesh or a lower `refine`.")
        for _ in range(refine):
            raw = bisect(raw, legacy)
    return raw, strays


def _require_file(path: Path, what: str) -> None:
    if not os.path.isfile(path):
        beside = path.parent.glob("*") if os.path.isdir(path.parent) else ()
        near = sorted(file.name for file in beside if file.suffix.lower() in SUFFIXES)
        hint = suggest(path.name, near[:MOST_HINTS]) if near else "Check the path."
        raise InputError(f"There is no {what} '{path}'. {hint}")


def _check_request(path: Path, size: float | None, facets: Path | None) -> None:
    if path.suffix.lower() not in SUFFIXES:
        raise InputError(
            f"The mesh '{path}' must be a .msh, .geo or .xdmf file. "
            "gmsh and meshio convert other formats to these."
        )
    _require_file(path, "mesh file")
    if facets is not None:
        if {path.suffix.lower(), facets.suffix.lower()} != {".xdmf"}:
            raise InputError(
                f"`facets` takes an .xdmf file beside an .xdmf mesh, not '{facets}' beside "
                f"'{path}'. A .msh or a .geo holds its own groups of facets."
            )
        _require_file(facets, "`facets` file")
    if size is None:
        return
    if path.suffix.lower() != ".geo":
        raise InputError(
            f"`size` applies only to a .geo file, and '{path}' is meshed already. "
            "Remove it, or use `refine`."
        )
    if isinstance(size, bool) or not isinstance(size, Real) or not 0 < size < math.inf:
        raise InputError(f"`size` must be a positive number, not {size!r}.")


def _spread_groups(mesh: Mesh, raw: RawMesh | None, strays: dict[Label, int]) -> tuple[Group, ...]:
    """Tell each rank which of its cells, and which facets of them, are in each group."""
    if not strays:
        return ()
    comm, topology = mesh.comm, mesh.topology
    topology.create_connectivity(topology.dim, topology.dim - 1)
    facets = topology.connectivity(topology.dim, topology.dim - 1).array
    held = comm.gather(np.asarray(topology.original_cell_index))
    shares = [raw.members_among(cells) for cells in held] if raw else None
    groups = []
    for label, (places, count) in zip(strays, comm.scatter(shares), strict=True):
        members = facets[places] if label[0] == topology.dim - 1 else places
        groups.append(Group(*label, np.unique(members).astype(np.int32), count, strays[label]))
    return tuple(groups)
