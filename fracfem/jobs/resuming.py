"""What the output folder holds, and so whether a run begins, goes on, or is already done."""

import hashlib
import json
from contextlib import suppress
from dataclasses import dataclass, field

from mpi4py import MPI

from fracfem.cases.case import Case
from fracfem.errors import InputError, option
from fracfem.jobs.results.folder import Folder
from fracfem.jobs.results.records import Notes, Summary, is_legacy
from fracfem.jobs.results.step_table import Mark, afresh, check_series
from fracfem.parallel import on_root
from fracfem.storage.checkpoints.vectors import Verified, verify

CHECKPOINT = "checkpoint.bin"
LAST_STATE = ".last_state.bin"  # what the plots need, of a run that failed only in drawing them
SERIES, ERRORS, SAMPLES = "series.csv", "errors.csv", "samples.csv"
INTERPOLATE, AUTO = '"interpolate"', '"auto"'  # as an identity spells them
LISTED, WIDTH = 3, 70  # the most changes that a refusal lists, and the longest value it shows


@dataclass(frozen=True)
class Start:
    """Where a run starts. `notes` and `finished` are both empty if that is at t = 0."""

    identity: dict[str, str]
    notes: Notes = field(default_factory=Notes)  # of the checkpoint to go on from
    finished: Summary = field(default_factory=dict)  # the summary of a run that is done
    checkpoint: Verified | None = None


def find_start(
    comm: MPI.Comm, folder: Folder, case: Case, *, resume: bool, overwrite: bool
) -> Start:
    """Find where a run is to start, or refuse it. It changes nothing in the folder. Collective."""
    identity = on_root(comm, lambda: _identify(case))
    _require_one_case(comm, case)
    summary, present = on_root(comm, lambda: (folder.read_summary(), folder.present()))
    if summary.get("status") == "finished":
        if not resume:
            return Start(identity)
        if "begun_by" in summary or "iterations" not in summary:  # as in release 0.1.0
            identity = _with_released_default(identity, summary.get("case"))
        _require_same(identity, summary.get("case"), f"The finished run in {folder.path}")
        return Start(identity, finished=summary)
    if resume and present & {CHECKPOINT, LAST_STATE}:
        path = verify(comm, folder.path / (LAST_STATE if LAST_STATE in present else CHECKPOINT))
        notes: Notes = path.description["header"].get("notes") or Notes()
        if is_legacy(notes):
            identity = _with_released_default(identity, notes.get("case"))
        _require_same(identity, notes.get("case"), f"The checkpoint {path}")
        on_root(comm, lambda: check_series(folder.path / SERIES, Mark(*notes["series"])))
        if "errors" in notes:
            on_root(comm, lambda: check_series(folder.path / ERRORS, Mark(*notes["errors"])))
        if "samples" in notes:
            on_root(comm, lambda: check_series(folder.path / SAMPLES, Mark(*notes["samples"])))
        return Start(identity, notes=notes, checkpoint=path)
    if not (resume or overwrite) and present & {CHECKPOINT, SERIES}:
        reached = f", {summary['status']} at t = {summary['time']:.6g}" if "time" in summary else ""
        raise InputError(
            f"{folder.path} holds an unfinished run{reached}. Go on with {option('--resume')}, "
            f"replace it with {option('--overwrite')}, or choose another folder with "
            f"{option('--output')}."
        )
    if resume:
        _require_no_run_elsewhere(comm, folder)
    return Start(identity)


def _require_one_case(comm: MPI.Comm, case: Case) -> None:
    """Refuse ranks that have read different cases, as they may if they share no folder."""
    output = case.output
    saved = (output.probes, output.times, output.frames, output.samples, output.plots)
    own = (case.identity(), repr(case.solver), saved)
    differs = comm.allgather(own != comm.bcast(own))
    if any(differs):
        raise InputError(
            f"Rank {differs.index(True)} read another case than rank 0: the ranks do not share the "
            "folder of the case file. Put it in a shared one, or give every node the same copy."
        )


def _require_no_run_elsewhere(comm: MPI.Comm, folder: Folder) -> None:
    """Refuse to start afresh when the checkpoint is on the disk of another rank than 0."""
    found = False
    with suppress(OSError):  # opening it asks a network file system, and not its cache
        (folder.path / CHECKPOINT).open("rb").close()
        found = comm.rank > 0
    hosts = comm.allgather(MPI.Get_processor_name() if found else None)
    if any(hosts):
        rank = next(rank for rank, host in enumerate(hosts) if host)
        raise InputError(
            f"The ranks do not share the folder {folder.path}: rank {rank}, on {hosts[rank]}, has "
            "a checkpoint there, and rank 0 has none. Copy that folder to rank 0's node or to a "
            f"shared place, or {afresh()}."
        )


def _identify(case: Case) -> dict[str, str]:
    """What must not change on a resume, by dotted key. The probes are columns of the series."""
    identity = case.identity() | {"output.probes": json.dumps(case.output.probes)}
    for key, path in {"mesh.file": case.mesh.file, "mesh.facets": case.mesh.facets}.items():
        if path is None:
            continue
        # Reading the mesh will say what is wrong with a file that cannot be opened.
        with suppress(OSError), path.open("rb") as file:
            digest = hashlib.file_digest(file, "sha256").hexdigest()
            identity[key] = f"a file with checksum {digest[:12]}"
    return identity


def _with_released_default(identity: dict[str, str], recorded: object) -> dict[str, str]:
    """Let `auto` stand for `interpolate`, which was the default in release 0.1.0."""
    key = "space.projection"
    if isinstance(recorded, dict) and (recorded.get(key), identity[key]) == (INTERPOLATE, AUTO):
        return identity | {key: INTERPOLATE}
    return identity


def _require_same(identity: dict[str, str], recorded: object, what: str) -> None:
    if not isinstance(recorded, dict):
        raise InputError(f"{what} did not come from a case file. Move it, or {afresh()}.")
    changes = [
        f"{key} was {_shown(recorded.get(key))} and is now {_shown(identity.get(key))}"
        for key in recorded | identity
        if recorded.get(key) != identity.get(key)
    ]
    if changes:
        more = f"; and {len(changes) - LISTED} more" if len(changes) > LISTED else ""
        raise InputError(
            f"{what} belongs to another problem: {'; '.join(changes[:LISTED])}{more}. "
            f"Change that back, choose another folder with {option('--output')}, or {afresh()}."
        )


def _shown(value: str | None) -> str:
    text = "not set" if value is None else str(value)
    return text if len(text) <= WIDTH else f"{text[: WIDTH - 3]}..."
