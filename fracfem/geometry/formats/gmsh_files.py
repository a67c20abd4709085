"""From a `.msh` or `.geo` file to one kind of cell, with its groups."""

import json
import pickle
import subprocess
import sys
import tempfile
from pathlib import Path

from mpi4py import MPI

import numpy as np

from fracfem.errors import InputError
from fracfem.geometry import reference
from fracfem.geometry.domain import KINDS
from fracfem.geometry.formats import gmsh_worker
from fracfem.geometry.formats.gmsh_inputs import MARK, Scratch
from fracfem.geometry.formats.gmsh_worker import Reply, Request
from fracfem.geometry.meshes.raw_mesh import RawMesh, tidy
from fracfem.geometry.rounding import coordinate_noise
from fracfem.ram import available_memory, require_memory

# By dimension and number of vertices.
CELLS = {(dim, len(reference.vertices(cell))): cell for cell, dim in reference.DIMENSIONS.items()}
LIBRARIES = (
    "Install it with `conda install -c conda-forge python-gmsh`, or with `pip install gmsh` (not "
    "on Linux for ARM) and its system libraries: `apt install libglu1-mesa libgl1 libgomp1 "
    "libxcursor1 libxft2 libxinerama1` or `dnf install mesa-libGLU mesa-libGL libgomp libXcursor "
    "libXft libXinerama`. An .xdmf mesh needs none of these."
)


def read_gmsh(path: Path, size: float | None, refine: int, notes: list[str]) -> RawMesh:
    """Read a mesh, or make one from a script. Only a script is sized and refined here."""
    with tempfile.TemporaryDirectory(prefix="fracfem-") as folder:
        scratch = Scratch(Path(folder), notes)
        reply = _ask_gmsh(scratch, path, size, refine)
    raw = _assemble(path, reply)
    if path.suffix.lower() == ".geo":
        _review_script(raw, path, reply, size and size / 2**refine, notes)
    else:
        _check_cells_were_saved(raw, path, reply, scratch.old_format, notes)
        _note_losses(raw, path, reply, scratch, notes)
    return raw


def _ask_gmsh(scratch: Scratch, path: Path, size: float | None, refine: int) -> Reply:
    request: Request = {
        "file": scratch.add(path),
        "size": size and float(size),
        "refine": int(refine),
        "memory": available_memory(),
        "old_format": scratch.old_format,
        "meshes_itself": scratch.meshes_itself,
    }
    done = subprocess.run(
        [sys.executable, "-P", gmsh_worker.__file__, json.dumps(request)],
        cwd=scratch.folder,
        stdin=subprocess.DEVNULL,
        capture_output=True,
    )
    reply: Reply = {"error": f"it crashed, with status {done.returncode}"}
    if done.returncode == 0 and (scratch.folder / "reply.pickle").exists():
        reply = pickle.loads((scratch.folder / "reply.pickle").read_bytes())
    if "missing" in reply:
        raise InputError(
            f"gmsh, which reads '{path}', cannot load: {reply['missing']}. {LIBRARIES}"
        )
    if count := reply.get("too_many"):
        what, cure = f"A mesh of {count:.2g} cells", "Use a larger `size` or a lower `refine`."
        require_memory(MPI.COMM_SELF, count * gmsh_worker.BYTES_PER_CELL, what, cure)
        raise InputError(f"{what} would take all the memory that is available. {cure}")
    if cause := reply.get("error"):
        for name, original in scratch.originals.items():
            cause = cause.replace(name, original.name)
        cure = "Mend the script" if path.suffix.lower() == ".geo" else "Save it again from gmsh"
        raise InputError(f"gmsh cannot read '{path}': {cause.replace(MARK, '')}. {cure}.")
    if not reply["dim"]:
        raise InputError(
            f"'{path}' holds no cells. It needs a meshed curve, surface or volume, "
            "which must be in a physical group if anything else is."
        )
    return reply


def _assemble(path: Path, reply: Reply) -> RawMesh:
    dim, points = reply["dim"], reply["points"]
    cell, degree = _cell_type(path, reply)
    corners = len(reference.vertices(cell))
    cells = []
    members: dict[tuple[int, int], list[np.ndarray]] = {}
    for own_dim, kind, numbers, rows in reply["blocks"]:
        _, _, count, places = reply["types"][kind]
        if own_dim == dim:
            rows = _reorder(rows, CELLS[dim, count], places, cell, degree, points)
            cells.append(rows)
            rows = rows[:, :corners]
        elif count == reference.facet_vertices(cell).shape[1]:
            rows = rows[:, [0, 1, 3, 2] if count == 4 else slice(count)]
        else:
            continue
        for number in numbers:
            members.setdefault((own_dim, number), []).append(rows)
    groups = {
        (d, number, name.replace(MARK, "") or str(number)): np.concatenate(
            members.get((d, number), [np.empty((0, 1), np.int64)])
        )
        for (d, number), name in reply["groups"].items()
    }
    return tidy(cell, degree, points, np.concatenate(cells), groups)


def _cell_type(path: Path, reply: Reply) -> tuple[str, int]:
    dim = reply["dim"]
    types = [reply["types"][t] for t in {kind for d, kind, *_ in reply["blocks"] if d == dim}]
    names = " and ".join(sorted(f"'{name}'" for name, *_ in types))
    cells = {CELLS.get((dim, corners), "") for _, _, corners, _ in types}
    if "" in cells or (dim == 3 and len(cells) > 1):
        raise InputError(
            f"The mesh '{path}' has cells of type {names}, and a solid must be all tetrahedra or "
            "all hexahedra. In gmsh, remove `Recombine`, or set `Mesh.SubdivisionAlgorithm = 2;`."
        )
    degree = types[0][1]
    for _, own, corners, places in types:
        if own != degree or len(places) != reference.lagrange(CELLS[dim, corners], own).dim:
            raise InputError(
                f"The mesh '{path}' has cells of type {names}, which lack inner nodes or differ "
                "in order. Mesh it again in gmsh with `Mesh.SecondOrderIncomplete = 0;`."
            )
    return "triangle" if len(cells) > 1 else cells.pop(), degree


def _reorder(
    rows: np.ndarray, own: str, places: np.ndarray, cell: str, degree: int, points: np.ndarray
) -> np.ndarray:
    """Put nodes in Basix's order, and cut quadrilaterals in two if the mesh is of triangles."""
    if own not in ("triangle", "tetrahedron"):
        places = (places + 1) / 2  # gmsh's tensor cells span [-1, 1]
    nodes = reference.lagrange(cell, degree).points
    if own == cell:
        return rows[:, reference.nearest(nodes, places)]
    shape = reference.basis(cell, 1, nodes)
    cuts, scores = [], []
    for halves in ([[0, 1, 2], [0, 2, 3]], [[0, 1, 3], [1, 2, 3]]):
        cuts.append(rows[:, [reference.nearest(shape @ places[half], places) for half in halves]])
        a, b, c = np.moveaxis(points[rows[:, halves]], 2, 0)
        # Largest for equal halves, and negative for the cut outside a dented quadrilateral.
        scores.append(np.cross(b - a, c - a).prod(axis=1).sum(axis=1))
    second = scores[1] > scores[0] + 1e-6 * abs(scores[0])
    return np.where(second[:, None, None], cuts[1], cuts[0]).reshape(-1, len(nodes))


def _check_cells_were_saved(
    raw: RawMesh, path: Path, reply: Reply, old_format: bool, notes: list[str]
) -> None:
    """Once a model has groups, gmsh saves only their elements, which may be just the boundary."""
    if raw.dim == 3 or not any(dim == raw.dim for dim, _, _ in raw.groups):
        return
    if old_format:  # it keeps no trace of what was left out, so judge by the shape
        spread = np.linalg.svd(raw.points - raw.points[0], compute_uv=False)
        noise = 1e-9 * spread[0] + coordinate_noise(raw.points) * len(raw.points) ** 0.5
        bent = (spread[raw.dim :] > noise).any()
        suspect, sure = bent or (raw.dim == 1 and raw.points.shape[1] > 1), raw.dim == 1
    else:  # a sphere or torus comes with a volume even when only its surface is wanted
        suspect, sure = reply["unmeshed"] > raw.dim, raw.dim == 1 or reply["surfaces"] > 1
    body = "Surface" if raw.dim == 1 else "Volume"
    message = (
        f"The mesh '{path}' has only {KINDS[raw.dim]}, which look like the boundary of a "
        f"{body.lower()} that has no cells: gmsh saves only what is in a physical group. "
        f"Add a `Physical {body}`, or set `Mesh.SaveAll = 1;` in format 4.1. To solve on the "
        f"{KINDS[raw.dim]} themselves, save them in format 4.1 from a model with no {body.lower()}."
    )
    if suspect and sure:
        raise InputError(message)
    if suspect:
        notes.append(message)


def _note_losses(
    raw: RawMesh, path: Path, reply: Reply, scratch: Scratch, notes: list[str]
) -> None:
    """Say what gmsh dropped when it saved the file: the groups, or a part of the body."""
    if scratch.old_format:
        if scratch.names_groups and not raw.groups:
            notes.append(
                f"The mesh '{path}' names groups, but no element is in one: format 2.2 loses them "
                "under `Mesh.SaveAll = 1;`. Save it in format 4.1, or without that setting."
            )
    elif reply["left_out"] and any(dim == raw.dim for dim, _, _ in raw.groups):
        notes.append(
            f"The mesh '{path}' has {KINDS[raw.dim]} with no cells (such as number "
            f"{reply['left_out'][0]}), which are not part of the body: gmsh saves only what is in "
            "a physical group. Give them a group if they belong, or else `Delete` them."
        )


def _review_script(
    raw: RawMesh, path: Path, reply: Reply, size: float | None, notes: list[str]
) -> None:
    tagged = {bool(numbers) for dim, _, numbers, _ in reply["blocks"] if dim == raw.dim}
    if len(tagged) > 1 and not reply["save_all"]:
        notes.append(
            f"Some {KINDS[raw.dim]} of '{path}' are in no physical group, and are meshed too. "
            "`Delete` any that are not part of the body, or give them a group."
        )
    if reply["scaling"] != 1:
        notes.append(
            f"'{path}' keeps the script's own lengths: gmsh applies `Mesh.ScalingFactor` only when "
            "it saves a mesh. To scale it, save a .msh with gmsh and use that."
        )
    if size:
        edges = raw.points[raw.cells[:, 1]] - raw.points[raw.cells[:, 0]]
        longest = np.linalg.norm(edges, axis=1).max()
        if not size / 3 < longest < size * 4:
            notes.append(
                f"The largest cells of '{path}' measure {longest:.2g}, and `size` asks for "
                f"{size:.2g}: the script's own settings (`Transfinite`, `Layers`, fields) or its "
                "shape decide. Change those, or use `refine`."
            )
