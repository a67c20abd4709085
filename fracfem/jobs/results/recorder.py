"""Everything that a run writes. The order of the writes lets it be killed between any two."""

import math
import os
from contextlib import suppress
from time import perf_counter

from mpi4py import MPI

import numpy as np

from fracfem.cases.building.builder import Setup
from fracfem.cases.case import Case
from fracfem.cases.measures.instruments import Instruments
from fracfem.cases.measures.track import Track
from fracfem.errors import RunError, option, warn
from fracfem.jobs.results.folder import SUMMARY, SUMMARY_ROOM, Folder, writing
from fracfem.jobs.results.frames import Frames
from fracfem.jobs.results.monitor import Monitor
from fracfem.jobs.results.records import Notes, Summary
from fracfem.jobs.results.run_plots import ERROR_PLOT, MEASURE_PLOT, PANELS, PLOTS, Pictures
from fracfem.jobs.results.step_table import Mark, Series
from fracfem.jobs.resuming import CHECKPOINT, ERRORS, LAST_STATE, SAMPLES, SERIES
from fracfem.parallel import on_root, together
from fracfem.stepping.iterator import Run
from fracfem.storage.checkpoints.vectors import read_vectors, write_checkpoint
from fracfem.storage.field_series import FieldWriter
from fracfem.storage.sharing import ranks_apart

AS_RUN, ROOM = "as_run.toml", "room"
# The checkpoint is removed first, since it counts on the series and the fields.
FILES = (CHECKPOINT, LAST_STATE, SUMMARY, SERIES, AS_RUN, PANELS, *PLOTS)
NAMES = (*FILES, *FieldWriter.names)
ERROR_FILES = (ERRORS, ERROR_PLOT)
# The room that is set aside for the last state: bytes for each unknown, and for each saved field.
ROOM_PER_DOF, ROOM_PER_FRAME = 32, 100

# What is due after a step. Each includes those before it, so that the ranks agree by a maximum.
NOTHING, FLUSH, SAVE, STOP = range(4)
FLUSH_SECONDS = 1.0
SHARING_SECONDS = 1.0  # for a network file system to show a new folder to the other nodes


class Results:
    """Writes the results of a run, from `begin` on. All calls are collective."""

    def __init__(self, folder: Folder, case: Case, setup: Setup, notes: Notes) -> None:
        self._folder, self._case, self._notes = folder, case, notes
        self._u, self._comm = setup.problem.u, setup.domain.mesh.comm
        self.monitor = Monitor(case, setup, notes)
        self._setup = setup
        self._instruments = Instruments(case.measures, setup) if case.measures.named else None
        if self._instruments and case.output.plots:
            on_root(self._comm, lambda: folder.check([MEASURE_PLOT]))
        if case.output.samples:
            on_root(self._comm, lambda: folder.check([SAMPLES]))
        self._sampled = set(case.output.sample_times(case.time.end))
        self._sample_rows: list[np.ndarray] = []
        self._track: Track | None = None
        self._samples: Series | None = None
        self._series: Series | None = None
        self._errors: Series | None = None
        self._keeps_errors, self._reserved = setup.exact is not None, False
        self._pictures: Pictures | None = None
        self._flush_at = self._save_at = math.inf

    def follow(self, run: Run) -> None:
        """Make ready to measure this run, before it takes a step."""
        output, notes = self._case.output, self._notes
        times = [*output.frame_times(self._case.time.end), *self._sampled]
        self._track = Track(self._setup, self._instruments, run, times)
        if notes:
            self._track.restore(notes.get("track"))

    def summary(self, t: float) -> Summary:
        """Return the entries of the summary that are measured, with u at time t."""
        return self.monitor.summary(t, self._track.results if self._track else [])

    def begin(self, t: float) -> None:
        """Clear away an earlier run, or what this one wrote after its checkpoint at time t."""
        folder, notes, output = self._folder, self._notes, self._case.output
        times = output.frame_times(self._case.time.end)
        if self._keeps_errors and on_root(
            self._comm, lambda: any(map(folder.is_foreign, ERROR_FILES))
        ):
            self._keeps_errors = False
            warn(
                f"{ERRORS} and {ERROR_PLOT} are not written, since {folder.path} holds a file of "
                "such a name that fracfem did not write. Move it, or choose another folder."
            )
        foreign = on_root(self._comm, lambda: folder.is_foreign(SAMPLES))
        if foreign and self._sampled:
            self._sampled = set()
            warn(
                f"{SAMPLES} is not written, since {folder.path} holds a file of that name that "
                "fracfem did not write. Move it, or choose another folder."
            )
        with writing(folder):
            on_root(self._comm, lambda: self._open(len(times)))
            self._warn_if_not_shared()
            if output.plots:
                self._pictures = Pictures(folder.path, self._u, t if notes else None)
            self._frames = Frames(
                folder.path, self._u, t, times, notes.get("frames"), self._pictures
            )
        self._save_at = perf_counter() + output.checkpoint_seconds
        self._flush_at = 0.0

    def _open(self, frames: int) -> None:
        """Take over the folder, and open its tables. On rank 0."""
        folder, notes = self._folder, self._notes
        folder.path.mkdir(parents=True, exist_ok=True)
        folder.lock()
        folder.remove((SUMMARY, *PLOTS, ERROR_PLOT) if notes else (*FILES, *ERROR_FILES))
        folder.claim((*NAMES, *ERROR_FILES) if self._keeps_errors else NAMES)
        folder.remove([MEASURE_PLOT] if "samples" in notes else [MEASURE_PLOT, SAMPLES])
        if self._instruments and self._case.output.plots:
            folder.claim([MEASURE_PLOT])
        if self._sampled or "samples" in notes:
            folder.claim([SAMPLES])
            self._samples = Series(
                folder.path / SAMPLES, self.monitor.columns, Mark(*notes.get("samples", ()))
            )
        folder.write(AS_RUN, self._case.to_toml())
        folder.reserve(SUMMARY, SUMMARY_ROOM)
        self._series = Series(
            folder.path / SERIES, self.monitor.columns, Mark(*notes.get("series", ()))
        )
        if self._keeps_errors:
            self._errors = Series(
                folder.path / ERRORS, ["t", "error_max"], Mark(*notes.get("errors", ()))
            )
        if self._case.output.plots:
            dofs, self._reserved = self._u.function_space.dofmap.index_map.size_global, True
            try:
                folder.reserve(ROOM, SUMMARY_ROOM + ROOM_PER_DOF * dofs + ROOM_PER_FRAME * frames)
            except OSError:
                folder.free(ROOM)  # the run may still fit

    def record(self, t: float, now: float, stop: bool) -> int:
        """Take in u at time t, and say what the ranks agree is due. `now` is the clock."""
        due = (
            STOP
            if stop
            else SAVE
            if now >= self._save_at
            else FLUSH
            if now >= self._flush_at
            else NOTHING
        )
        track = self._track
        assert track is not None
        samples = track.advance()
        due = self.monitor.measure(t, track.results, due)
        try:
            for sample in samples:
                if sample.time in self._frames.times:
                    self._frames.save(sample.state, sample.time)
                if sample.time in self._sampled:
                    self._sample_rows.append(self.monitor.row_of(sample))
        except (OSError, RunError):
            with writing(self._folder, t):
                raise
        if due or self.monitor.full:
            self.flush(t)
        return due

    def flush(self, t: float) -> None:
        """Bring the tables up to time t."""
        rows, errors = self.monitor.take_rows(), self.monitor.take_errors()
        samples, self._sample_rows = np.array(self._sample_rows), []
        with writing(self._folder, t), together(self._comm):
            self._folder.confirm_lock()
            if self._series is not None:
                self._series.append(rows)
            if self._errors is not None:
                self._errors.append(errors)
            if self._samples is not None:
                self._samples.append(samples)
        self._flush_at = min(perf_counter() + FLUSH_SECONDS, self._save_at)

    def checkpoint(self, run: Run, notes: Notes) -> None:
        self.flush(run.t)
        with writing(self._folder, run.t):
            notes = notes | self._own_notes()
            if self._track:
                notes["track"] = self._track.state()
            if self._pictures:
                self._pictures.save()
            run.save(self._folder.path / CHECKPOINT, dict(notes))
        self._save_at = perf_counter() + self._case.output.checkpoint_seconds

    def keep_for_plots(self, notes: Notes) -> bool:
        """Store what the plots need, which is far less than a checkpoint. False if that fails."""
        unsaved = self._pictures.unsaved if self._pictures else {}
        for snapshots in (unsaved, {}):
            with suppress(RunError, OSError):
                on_root(self._comm, lambda: self._folder.free(ROOM))
                header = {"notes": notes | self._own_notes() | {"snapshots": list(snapshots)}}
                arrays = [self._u.x.array, *snapshots.values()]
                write_checkpoint(
                    self._folder.path / LAST_STATE, self._u.function_space, arrays, header
                )
                return True
        return False

    def redraw(self, stored: os.PathLike) -> Summary:
        """Finish a run from what `keep_for_plots` stored, and return its summary."""
        summary, times = self._notes["summary"], self._notes["snapshots"]
        snapshots = [self._u.x.array.copy() for _ in times]
        read_vectors(stored, self._u.function_space, [self._u.x.array, *snapshots])
        self.begin(summary["time"])
        if self._pictures:
            for array, time in zip(snapshots, times, strict=True):
                self._pictures.add(array, time)
        self.draw(summary["time"])
        self.conclude(summary)
        return summary

    def _own_notes(self) -> Notes:
        """Put the tables on the disk, and return how far they and the fields have come."""

        def marks() -> Notes:
            notes: Notes = {"series": list(self._series.secure())} if self._series else {}
            if self._errors:
                notes["errors"] = list(self._errors.secure())
            if self._samples:
                notes["samples"] = list(self._samples.secure())
            return notes

        return on_root(self._comm, marks) | {"frames": self._frames.notes()} | self.monitor.notes()

    @property
    def plot_seconds(self) -> float:
        return self._pictures.seconds if self._pictures else 0.0

    def draw(self, t: float) -> None:
        if self._pictures:
            with writing(self._folder, t):
                self._pictures.draw(
                    t, self._case, self._series, self._errors, len(self._frames.saved)
                )

    def conclude(self, summary: Summary) -> None:
        with writing(self._folder, summary["time"]), together(self._comm):
            if self._comm.rank == 0:
                self._folder.confirm_lock()
                self._folder.write_summary(summary)
                if summary["status"] == "finished":
                    self._folder.remove((CHECKPOINT, LAST_STATE, PANELS))
                    self._folder.release_unused()

    def close(self) -> None:
        for table in filter(None, (self._series, self._errors, self._samples)):
            table.close()
        if self._reserved:
            with suppress(OSError):
                self._folder.free(ROOM)

    def _warn_if_not_shared(self) -> None:
        path = self._folder.path
        if ranks_apart(self._comm, path, patience=SHARING_SECONDS):
            host = self._comm.bcast(MPI.Get_processor_name())
            warn(
                f"The ranks do not share the folder {path}. All results and checkpoints go to "
                f"that of rank 0, on {host}, and a run can only be resumed where rank 0 sees them. "
                f"Copy them from there before the job ends, "
                f"or give {option('--output')} a shared folder."
            )
