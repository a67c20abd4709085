"""Everything that a run writes. The order of the writes lets it be killed between any two."""

from fracfem.jobs.results.records import Notes, Summary, FrameNotes
import math
from time import perf_counter
from typing import Any

from mpi4py import MPI

from fracfem.cases.building.builder import Setup
from fracfem.cases.case import Case
from fracfem.jobs.results.folder import SUMMARY, Folder, writing
from fracfem.jobs.results.frames import Frames, frame_times
from fracfem.jobs.results.monitor import Monitor
from fracfem.jobs.results.run_plots import PANELS, PLOTS, Pictures
from fracfem.jobs.resuming import CHECKPOINT, SERIES
from fracfem.jobs.results.step_table import Mark, Series
from fracfem.errors import RunError, warn
from fracfem.storage.field_series import FieldWriter
from fracfem.geometry.probes import Probes
from fracfem.storage.sharing import ranks_apart
from fracfem.parallel import together
from fracfem.stepping.iterator import Run

AS_RUN = "as_run.toml"
# The checkpoint is removed first, since it counts on the series and the fields.
FILES = (CHECKPOINT, SUMMARY, SERIES, AS_RUN, PANELS, *PLOTS)
NAMES = (*FILES, *FieldWriter.names)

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
        self._series: Series | None = None
        self._pictures: Pictures | None = None
        self._flush_at = self._save_at = math.inf

    def begin(self, t: float) -> None:
        """Clear away an earlier run, or what this one wrote after its checkpoint at time t."""
        folder, notes, output = self._folder, self._notes, self._case.output
        with writing(folder):
            with together(self._comm):
                if self._comm.rank == 0:
                    folder.path.mkdir(parents=True, exist_ok=True)
                    folder.lock()
                    folder.remove((SUMMARY, *PLOTS) if notes else FILES)
                    folder.claim(NAMES)
                    folder.write(AS_RUN, self._case.to_toml())
                    folder.reserve_summary()
                    mark = Mark(*notes.get("series", ()))
                    self._series = Series(folder.path / SERIES, self.monitor.columns, mark)
            self._warn_if_not_shared()
            if output.plots:
                self._pictures = Pictures(folder.path, self._u, t if notes else None)
            times = frame_times(output.times, output.frames, self._case.time.end)
            self._frames = Frames(
                folder.path, self._u, t, times, notes.get("frames"), self._pictures
            )
        self._save_at = perf_counter() + output.checkpoint_seconds
        self._flush_at = 0.0

    def record(self, t: float, now: float, stop: bool) -> int:
        """Take in u at time t, and say what the ranks agree is due. `now` is the clock."""
        due = STOP if stop else SAVE if now >= self._save_at else FLUSH if now >= self._flush_at else NOTHING
        due = self.monitor.measure(t, due)
        try:
            self._frames.advance(t)
        except (OSError, RunError):
            with writing(self._folder, t):
                raise
        if due or self.monitor.full:
            self.flush(t)
        return due

    def flush(self, t: float) -> None:
        rows = self.monitor.take_rows()
        with writing(self._folder, t), together(self._comm):
            self._folder.confirm_lock()
            if self._series is not None:
                self._series.append(rows)
        self._flush_at = min(perf_counter() + FLUSH_SECONDS, self._save_at)

    def checkpoint(self, run: Run, notes: Notes) -> None:
        self.flush(run.t)
        with writing(self._folder, run.t):
            with together(self._comm):
                mark = None if self._series is None else list(self._series.secure())
            if self._pictures:
                self._pictures.save()
            own: Notes = {"series": self._comm.bcast(mark), "frames": self._frames.notes()}
            run.save(self._folder.path / CHECKPOINT, dict(notes | own | self.monitor.notes()))
        self._save_at = perf_counter() + self._case.output.checkpoint_seconds

    @property
    def plot_seconds(self) -> float:
        return self._pictures.seconds if self._pictures else 0.0

    def draw(self, t: float) -> None:
        if self._pictures:
            with writing(self._folder, t):
                self._pictures.draw(t, self._case, self._series, len(self._frames.saved))

    def conclude(self, summary: Summary) -> None:
        with writing(self._folder, summary["time"]), together(self._comm):
            if self._comm.rank == 0:
                self._folder.confirm_lock()
                self._folder.write_summary(summary)
                if summary["status"] == "finished":
                    self._folder.remove((CHECKPOINT, PANELS))
                    self._folder.release_unused()

    def close(self) -> None:
        if self._series is not None:
            self._series.close()

    def _warn_if_not_shared(self) -> None:
        path = self._folder.path
        if ranks_apart(self._comm, path, patience=SHARING_SECONDS):
            host = self._comm.bcast(MPI.Get_processor_name())
            warn(
                f"The ranks do not share the folder {path}. All results and checkpoints go to "
                f"that of rank 0, on {host}, and a run can only be resumed where rank 0 sees them. "
                "Copy them from there before the job ends, or give --output a shared folder."
            )
