"""Reading a `.msh` file, or meshing a `.geo` script, with gmsh."""

import math
import tempfile
from pathlib import Path

from mpi4py import MPI

import numpy as np

from fracfem.errors import InputError, option
from fracfem.geometry import reference
from fracfem.geometry.formats import gmsh_checks
from fracfem.geometry.formats.blocks import Block, Kind, assemble
from fracfem.geometry.formats.gmsh_inputs import Scratch
from fracfem.geometry.formats.gmsh_scripts import MARK
from fracfem.geometry.formats.isolated import gmsh_worker, workers
from fracfem.geometry.formats.isolated.gmsh_meshing import BYTES_PER_CELL
from fracfem.geometry.formats.isolated.gmsh_session import Request
from fracfem.geometry.formats.isolated.gmsh_worker import Reply
from fracfem.geometry.meshes.raw_mesh import Label, RawMesh
from fracfem.ram import available_memory, require_memory

# Two meshes of one body at one size differ by less than this factor in their number of cells,
# and by less than this share in their extent.
ALIKE, SAME_EXTENT = 1.3, 0.02
LIBRARIES = (
    "Install it with `conda install -c conda-forge python-gmsh`, or with `pip install gmsh` (not "
    "on Linux for ARM) and its system libraries: `apt install libglu1-mesa libgl1 libgomp1 "
    "libxcursor1 libxft2 libxinerama1` or `dnf install mesa-libGLU mesa-libGL libgomp libXcursor "
    "libXft libXinerama`. An .xdmf mesh needs none of these."
)


def read_gmsh(
    path: Path, size: float | None, refine: int, legacy: bool, notes: list[str]
) -> RawMesh:
    """Read a mesh, or make one from a script. Only a script is sized and refined here."""
    raw, reply, scratch = _read(path, size, refine, legacy, notes)
    gmsh_checks.note_holes(raw, path, reply, notes)
    if path.suffix.lower() != ".geo":
        gmsh_checks.check_cells_were_saved(raw, path, reply, scratch.old_format, notes)
        gmsh_checks.note_losses(raw, path, reply, scratch, notes)
        return raw
    if legacy and (fault := _legacy_fault(raw, path, size, refine, reply, scratch)):
        raise InputError(
            f"fracfem 0.1.0 made a wrong mesh from '{path}': {fault}. A run that it began on that "
            f"mesh cannot go on, and was left as it is. "
            f"Start afresh, with {option('--overwrite')} for a case."
        )
    gmsh_checks.review_script(raw, path, reply, size and size / 2**refine, notes)
    return raw


def _read(
    path: Path, size: float | None, refine: int, legacy: bool, notes: list[str]
) -> tuple[RawMesh, Reply, Scratch]:
    with tempfile.TemporaryDirectory(prefix="fracfem-") as folder:
        scratch = Scratch(Path(folder).absolute(), notes, legacy)
        file = scratch.add(path)
        reply = _ask(scratch, file, size, refine)
        while scratch.supply(reply.get("errors", [])):
            reply = _ask(scratch, file, size, refine)
    _refuse_failure(path, reply, scratch)
    return _assemble(path, reply), reply, scratch


def _ask(scratch: Scratch, file: str, size: float | None, refine: int) -> Reply:
    request = Request(
        file=file,
        size=size and float(size),
        refine=int(refine),
        memory=available_memory(),
        old_format=scratch.old_format,
        meshes_itself=scratch.meshes_itself,
        computes_names=bool(scratch.readings),
        legacy=scratch.legacy,
    )
    try:
        return workers.ask(gmsh_worker, request, scratch.folder)
    except workers.Crashed as crash:
        return {"errors": [f"it crashed, with status {crash}"]}


def _refuse_failure(path: Path, reply: Reply, scratch: Scratch) -> None:
    if "missing" in reply:
        raise InputError(
            f"gmsh, which reads '{path}', cannot load: {reply['missing']}. {LIBRARIES}"
        )
    if count := reply.get("too_many"):
        what, cure = f"A mesh of {count:.2g} cells", "Use a larger `size` or a lower `refine`."
        require_memory(MPI.COMM_SELF, count * BYTES_PER_CELL, what, cure)
        raise InputError(f"{what} would take all the memory that is available. {cure}")
    if "errors" in reply:
        scratch.refuse_loops()
        is_script = path.suffix.lower() == ".geo"
        unknown = "met an internal error" if is_script else "the file claims more than it holds"
        cause = scratch.restore_names([*reply["errors"], f"it ran out of memory or {unknown}"][0])
        cure = "Mend the script" if is_script else "Save it again from gmsh"
        raise InputError(f"gmsh cannot read '{path}': {cause}. {cure}.")
    if not reply["dim"]:
        raise InputError(
            f"'{path}' holds no cells. It needs a meshed curve, surface or volume, "
            "which must be in a physical group if anything else is."
        )


def _assemble(path: Path, reply: Reply) -> RawMesh:
    kinds = {}
    for number, description in reply["types"].items():
        kind = Kind(*description)
        spans_two = kind.cell not in reference.SIMPLICES or kind.dim == 1  # from −1 to 1, in gmsh
        kinds[number] = kind._replace(places=(kind.places + 1) / 2) if spans_two else kind
    labels = {
        key: (*key, name.replace(MARK, "") or str(key[1])) for key, name in reply["groups"].items()
    }
    body = []
    groups: dict[Label, list[Block]] = {label: [] for label in labels.values()}
    for dim, type_number, numbers, rows in reply["blocks"]:
        block = Block(kinds[type_number], rows)
        if dim == reply["dim"]:
            body.append(block)
        for number in numbers:
            groups[labels[dim, number]].append(block)
    return assemble(path, reply["points"] * reply["scaling"], body, groups)


def _legacy_fault(
    old: RawMesh, path: Path, size: float | None, refine: int, reply: Reply, scratch: Scratch
) -> str | None:
    """Say why the mesh that release 0.1.0 made from a script is not gmsh's, if it is not."""
    if reply["scaling"] != 1:
        return "it ignored `Mesh.ScalingFactor`"
    if not (scratch.looks_beside or scratch.meshes_itself):
        return None
    if refine:
        old = _read(path, size, 0, True, [])[0]
    new = _read(path, size, 0, False, [])[0]
    same = (old.cell, old.degree, list(old.groups)) == (new.cell, new.degree, list(new.groups))
    if scratch.meshes_itself and size:  # the two ways to set a size need not give the same nodes
        same = same and 1 / ALIKE < len(new.cells) / len(old.cells) < ALIKE
        extents = [np.linalg.norm(np.ptp(raw.points, axis=0)) for raw in (old, new)]
        same = same and math.isclose(*extents, rel_tol=SAME_EXTENT)
    else:
        same = same and np.array_equal(old.points, new.points)
    if same:
        return None
    faults = []
    if scratch.looks_beside:
        faults.append("it hid the files beside the script from `FileExists`, or ignored its .opt")
    if scratch.meshes_itself:
        faults.append("it lost what the script's own meshing commands ask for")
    return ", or ".join(faults)
